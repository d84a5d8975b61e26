"""The installed command, run as a user runs it."""

import json
import os
import re
import signal
import subprocess
import sys

import gsd.hoomd
import numpy as np
import pytest
import tifffile
import typer

import acqlive
from acqlive import cli, read_table
from acqlive.cli.commands import app
from acqlive.files.stack_reader import open_stack
from acqlive.runs import demo
from acqlive_analysis.table import COLUMNS
from acqlive_devices.configuration import demo_folder
from acqlive_devices.sim import SimulatedConfocal
from scenes import render, score
from waiting import LONGEST_WAIT_S, wait_for

COMMAND = [sys.executable, "-m", "acqlive"]
LOCATE = ("--diameter", 2, "--voxel", 0.2, 0.16, 0.16)


def run_process(*arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=LONGEST_WAIT_S)


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run the command in this process, in a folder that holds `a.tif`."""
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", render("dilute", (36, 80, 80)).stack)

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["acqlive", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return run


COMMANDS = typer.main.get_command(app).commands


def help_of(run, *command):
    code, out, _ = run(*command, "--help")
    assert code == 0
    return " ".join(re.sub("[│|]", " ", out).split())


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_help_shows_no_python_types_or_ranges(run, command):
    text = help_of(run, *command.split())
    assert text.startswith(f"Usage: acqlive {command}")
    assert not re.search(r"<\S+>|x[<>]=|\[default|\[required|\b(None|True|False|BOOLEAN|FLOAT|INTEGER)\b", text)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_explains_each_option_in_a_sentence_and_names_its_value(run, command):
    text = help_of(run, command)
    for parameter in COMMANDS[command].params:
        assert parameter.metavar or parameter.is_flag, parameter.name
        assert re.fullmatch(r"(?!Or )[A-Z].*\.", parameter.help), parameter.name
        assert " ".join(parameter.help.replace("|", " ").split()[-2:]) in text
        assert parameter.param_type_name == "argument" or parameter.opts[0] in text


def test_the_help_gives_defaults_and_choices_in_words_and_groups_the_options(run):
    text = help_of(run, "acquire")
    assert "--config CONFIG --out DIR --diameter [CHANNEL=]UM [OPTIONS]" in text
    for words in ("is required.", "The default is 1.", "The default is joint.", "gaussian, ssf", "─ Time points ─"):
        assert words in text
    assert "The default is 0.7." in help_of(run, "structure")


@pytest.mark.parametrize(
    ("arguments", "least"), [("track . --interval 0", "0.000001"), ("watch . --diameter 2 --settle 0.01", "0.1")]
)
def test_too_short_a_time_is_refused_in_words(run, arguments, least):
    code, _, err = run(*arguments.split())
    assert code == 2
    assert f"at least {least} seconds" in " ".join(err.replace("│", " ").split())


@pytest.mark.thorough
def test_the_demo_leaves_its_stacks_and_tables_that_match_the_truth(tmp_path, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)  # on Linux, that alone sends it to the terminal
    done = run_process("demo", *["--headless"] * (sys.platform != "linux"), "--stacks", 2, "--out", tmp_path)
    assert done.returncode == 0
    assert done.stderr == ""
    assert done.stdout.count("No fault found.") == done.stdout.count("Corrected: a drift during the scan of 1") == 2
    confocal, plan = SimulatedConfocal(demo.SIMULATION), demo.plan(2)
    planes = len(plan.positions_um)
    for index in range(2):
        confocal.stack(plan.positions_um[:1])  # the spheres diffuse before each stack but the first
        truth = confocal.truth(plan.shallow_um, (index * planes + (planes - 1) / 2) * confocal.exposure_ms / 1000)
        file, table = (
            open_stack(tmp_path / f"stacks/000{index}.ome.tif"),
            read_table(tmp_path / f"particles/000{index}.csv"),
        )
        assert f"stack {index}: {len(table)} particles" in done.stdout
        found = score(table, truth, file.shape_zyx, file.voxel_um())
        assert found["spheres"] >= 500
        assert found["recall"] >= 0.998
        assert found["false"] <= 0.002
        assert max(found["rms_xy"], found["rms_z"], found["offset_xy"], abs(found["radius_bias"])) < 5
        assert abs(found["offset_z"]) < 40
        assert found["shear"] < 0.002
        assert 0.58 < found["inside_68"] < 0.78


@pytest.mark.skipif(demo_folder() is None, reason="no demo adapters for this platform")
@pytest.mark.thorough
def test_the_demo_configuration_takes_31_planes(scheduler, tmp_path):
    plan = ("--shallow", 0, "--deep", 6, "--step", 0.2, "--diameter", 2, "--pitch", 0.16)
    done = run_process("acquire", "--config", "demo", *plan, "--out", tmp_path, "--scheduler", scheduler)
    assert done.returncode == 0
    assert done.stderr == ""
    file = open_stack(tmp_path / "stacks/0000.ome.tif")
    assert file.shape_zyx == (31, 512, 512)
    assert file.metadata.voxel_um == (0.2, 0.16, 0.16)
    assert read_table(tmp_path / "particles/0000.csv").empty


@pytest.mark.skipif(sys.platform == "win32", reason="signals to a process group are POSIX")
@pytest.mark.thorough
def test_ctrl_c_keeps_what_was_taken(tmp_path):
    plan = ["--config=sim:dilute", "--shallow=2", "--deep=8", "--step=0.2", "--diameter=2", "--stacks=900"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, "acquire", *plan, "--out", tmp_path], start_new_session=True, **pipes) as process:
        wait_for(lambda: any(tmp_path.glob("stacks/0001.*")) or process.poll() is not None)
        os.killpg(process.pid, signal.SIGINT)  # as the terminal does
        _, errors = process.communicate(timeout=LONGEST_WAIT_S)
    assert process.returncode == 130
    assert "Traceback" not in errors
    for path in (tmp_path / "stacks").iterdir():
        whole = len(open_stack(path).read(0)) == 31
        assert whole == ("partial" not in path.name) == (tmp_path / f"particles/{path.name[:4]}.csv").exists()


@pytest.mark.thorough
def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "analysis.py").write_text("raise RuntimeError('shadowed')")
    (tmp_path / "script.py").write_text(
        "import acqlive\nprint('began')\nsample = acqlive.Simulation(pixels=(48, 48), depth_um=9)\n"
        "(result,) = acqlive.acquire(sample, shallow=1, deep=6, step=0.2, diameter=2, out='run', method='centroid')\n"
        "print(len(result.table) > 20)\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=LONGEST_WAIT_S
    )
    assert done.stdout == "began\nTrue\n"
    assert done.stderr == ""


def test_locate_joins_files_into_one_table_and_does_not_overwrite_it(run, tmp_path):
    tifffile.imwrite("[red] пусто.tif", np.zeros((20, 40, 40), np.uint8))
    command = ("locate", "[red] пусто.tif", "a.tif", "a.tif", *LOCATE, "--out", "new/t.csv")
    code, out, _ = run(*command)
    assert code == 0
    assert read_table("new/t.csv")["frame"].unique().tolist() == [1, 2]
    assert "stack 0 ([red] пусто.tif): 0 particles" in out
    before = (tmp_path / "new/t.csv").read_bytes()
    code, _, errors = run(*command, "--method", "centroid")
    assert code == 1
    assert (tmp_path / "new/t.csv").read_bytes() == before
    assert "--overwrite" in errors
    assert run(*command, "--method", "centroid", "--overwrite")[0] == 0
    assert read_table("new/t.csv")["cov_xx"].isna().all()


def test_an_empty_stack_gives_a_table_with_only_its_header(run, tmp_path):
    tifffile.imwrite("noise.tif", np.random.default_rng(0).poisson(3, (20, 64, 64)).astype(np.uint8))
    assert run("locate", "noise.tif", *LOCATE, "--out", "t.csv")[0] == 0
    assert (tmp_path / "t.csv").read_text() == ",".join(COLUMNS) + "\n"


def test_locate_into_a_folder_goes_on_past_a_bad_stack(run, tmp_path):
    tifffile.imwrite("nan.tif", np.full((20, 40, 40), np.nan, np.float32))
    code, _, errors = run("locate", "nan.tif", "a.tif", *LOCATE, "--separation", 4, 5, 5, "--out", "run")
    assert code == 1
    assert "NaN" in errors
    assert set(read_table("run/particles/0001.csv")["frame"]) == {1}
    assert json.loads((tmp_path / "run/session.json").read_text())["analysis"]["separation"] == [4, 5, 5]


def test_an_ssf_is_read_from_a_file_and_kept_with_the_session(run):
    ssf = acqlive.analyse("a.tif", 2, (0.2, 0.16, 0.16), method="ssf").ssf
    tifffile.imwrite("ssf.tif", ssf)
    assert run("locate", "a.tif", *LOCATE, "--method", "ssf", "--ssf", "ssf.tif", "--out", "run")[0] == 0
    assert np.array_equal(tifffile.imread("run/ssf.tif"), ssf)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("locate missing.tif --diameter 2 --out t.csv", "missing.tif"),
        ("locate a.tif --diameter 2 --out t.csv", "--voxel"),
        ("locate a.tif --diameter 2000 --voxel .2 .16 .16 --out t.csv", "in µm"),
        ("locate a.tif --diameter 2 --diameter 2 --voxel .2 .16 .16 --out t.csv", "Give each size only once"),
        ("locate a.tif --diameter 2 --hard-diameter 1 --voxel .2 .16 .16 --out t.csv", "Swap them"),
        ("suggest a.tif", "--voxel"),
        ("locate a.tif --diameter 2 --voxel .2 .16 .16 --out a.tif", "is the name of a file"),
        ("locate a.tif --diameter 2 --voxel .2 .16 .16 --out a.tif/run", "Cannot start a session"),
        ("acquire --config none.cfg --shallow 0 --deep 1 --step .2 --diameter 2 --out run", "none.cfg"),
        ("acquire --config sim --shallow 0 --deep 1 --step 0 --diameter 2 --out run", "step"),
        ("acquire --config sim:foam --shallow 0 --deep 1 --step .2 --diameter 2 --out run", "glass"),
        (
            "acquire --config sim --shallow 0 --deep 1 --step .2 --diameter 2 --ramp-gain 1 2 --ramp-laser 1 2 --out r",
            "both",
        ),
        ("calibrate --config none.cfg --period 10", "none.cfg"),
        ("resume .", "not a session"),
        ("report .", "not a session"),
        ("export .", "not a session"),
        ("watch nowhere --diameter 2", "no folder"),
        ("info missing.nd2", "missing.nd2"),
        ("demo --headless --stacks 0", "number of stacks"),
    ],
)
def test_a_mistake_gets_one_line_on_stderr_and_writes_nothing(run, tmp_path, arguments, message):
    code, out, errors = run(*arguments.split())
    assert code == 1
    assert out == ""
    assert len(errors.splitlines()) == 1
    assert message in errors
    assert [file.name for file in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.thorough
def test_a_mixture_goes_from_the_suggestion_to_the_report_and_the_exports(run, tmp_path):
    tifffile.imwrite("mixed.tif", render("binary").stack[:36, :96, :96])
    code, out, _ = run("suggest", "mixed.tif", *LOCATE[2:])
    options = out.splitlines()[1].split()
    assert code == 0
    assert list(map(float, options[1::2])) == pytest.approx([1.7, 2.5], rel=0.04)
    more = "--hard-diameter", 1.8, "--hard-diameter", 2.6, "--detector", "hough", "--median", 3, "--hollow", 0
    code, out, _ = run("locate", "mixed.tif", *options, *more, *LOCATE[2:], "--out", "run")
    session = acqlive.open_session("run")
    table, quality = session.stacks[0].result.table, session.stacks[0].result.quality
    assert code == 0
    assert session.settings.hard_diameter == (1.8, 2.6)
    assert quality.detector == "hough"
    page = acqlive.report("run").read_text("utf-8")
    for count in np.bincount(table["species"]):
        assert f"{count} with diameter " in out
        assert f"{count} with diameter " in page
    assert "Partial pair correlations" in page
    rows = [line.split() for line in acqlive.export("run", "xyz").read_text().splitlines()[2:]]
    assert [row[1] for row in rows] == ["AB"[species] for species in table["species"]]
    assert [float(row[5]) for row in rows] == pytest.approx(table["hard_radius"].tolist())
    with gsd.hoomd.open(acqlive.export("run", "gsd")) as trajectory:
        assert trajectory[0].particles.typeid.tolist() == table["species"].tolist()
