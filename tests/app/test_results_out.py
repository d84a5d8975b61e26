"""The report and the exports, each read back by what it is meant for."""

import json
import shlex
import shutil
import sys
from pathlib import Path

import gsd.hoomd
import numpy as np
import pandas as pd
import pytest
import tifffile
import trackpy
from lxml import html
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import acqlive
from acqlive import FileError, Microscope, Simulation, cli
from acqlive.remedies import for_the_terminal
from acqlive.results.chart_files import write_charts
from acqlive.results.charts import stack_charts
from acqlive_analysis.table import covariances
from acqlive_devices.scanner import Scanner
from scenes import render

NOTE = '<script>alert("&")</script> µ'
FADING = Simulation(
    "dilute", volume_fraction=0.1, pixels=(112, 112), depth_um=14, diffusion_um2_s=0.004, bleaching_per_s=0.7
)


@pytest.fixture(scope="module")
def acquired(scheduler, tmp_path_factory):
    """A session of diffusing, fading spheres, and where they were at the end of each stack."""
    folder, truths = tmp_path_factory.mktemp("results") / "прогон 1 & 2", []
    with Microscope(FADING) as microscope, pytest.MonkeyPatch.context() as patch:
        real = Scanner.take

        def take(*given):
            stack = real(*given)
            truths.append(microscope.simulator.truth(2))
            return stack

        patch.setattr(Scanner, "take", take)
        acqlive.acquire(
            microscope, shallow=2, deep=10, step=0.2, diameter=2, stacks=4, out=folder, scheduler=scheduler, note=NOTE
        )
    return folder, truths


@pytest.fixture
def session(acquired, tmp_path):
    return Path(shutil.copytree(acquired[0], tmp_path / acquired[0].name))


@pytest.fixture
def tables(session):
    return [stack.result.table for stack in acqlive.open_session(session).stacks]


def test_each_stacks_json_has_its_quality_and_the_series_shows_its_bleaching(session):
    first, last = (json.loads((session / f"particles/000{index}.json").read_text()) for index in (0, 3))
    assert "bleaching" not in [each["kind"] for each in first["findings"]]
    assert "faded by" in last["verdict"]
    result = acqlive.open_session(session).stacks[3].result
    assert result.verdict == last["verdict"]
    assert result.quality.depth.snr == last["quality"]["depth"]["snr"]


def test_the_report_is_one_page_that_needs_nothing_else_and_keeps_text_as_text(session):
    page = html.parse(acqlive.report(session)).getroot()
    text = page.text_content()
    for words in (NOTE, session.name, "faded by", "Calibration", "0.16 µm", "joint"):
        assert words in text
    assert not page.xpath("//script | //link | //iframe | //*[@href]")
    assert {source[:11] for source in page.xpath("//@src")} == {"data:image/"}
    assert {"Pair correlation", "Pixel bias", "Error against depth", "Bleaching", "Reconstruction"} < set(
        page.xpath("//@alt")
    )


def test_a_report_compares_sessions_and_says_what_is_missing(session, tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "empty.tif", np.zeros((12, 30, 30), np.uint8))
    monkeypatch.setattr(
        sys,
        "argv",
        shlex.split(f"acqlive locate '{tmp_path}/empty.tif' --diameter 2 --voxel .2 .2 .2 --out '{tmp_path}/other'"),
    )
    with pytest.raises(SystemExit):
        cli.main()
    shutil.rmtree(session / "stacks")
    (session / "particles/0001.json").write_text("")
    (session / "report.html").write_text("mine")
    path = acqlive.report(session, tmp_path / "other")
    text = html.parse(path).getroot().text_content()
    for words in ("B: other", "No particles were found", "cannot be shown", "results are missing. (Stack 1)"):
        assert words in text
    assert path.name == "report-2.html"
    assert (session / "report.html").read_text() == "mine"


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_one_table_holds_the_whole_session(session, tables, format):
    path = acqlive.export(session, format)
    read = acqlive.read_table(path) if format == "csv" else pd.read_parquet(path)
    pd.testing.assert_frame_equal(read, pd.concat(tables, ignore_index=True))
    with pytest.raises(FileError, match="exists already"):
        acqlive.export(session, format)


def covariance_of(quaternions_xyzw, semi_axes):
    """As (z, y, x), from a 68.3 % ellipsoid in (x, y, z)."""
    axes = Rotation.from_quat(quaternions_xyzw).as_matrix() * semi_axes[:, None] / np.sqrt(3.5268)
    return (axes @ axes.transpose(0, 2, 1))[:, ::-1, ::-1]


def test_extended_xyz_has_the_ellipsoids_as_ovito_takes_them(session, tables, tmp_path):
    lines = acqlive.export(session, out=tmp_path / "a.xyz", magnify=50).read_text().splitlines()
    for table in tables:
        count, comment, *lines = lines
        rows, lines = np.array([line.split()[2:] for line in lines[: int(count)]], float), lines[int(count) :]
        assert 'pos:R:3:radius:R:1:aspherical_shape:R:3:orientation:R:4 pbc="F F F"' in comment
        assert rows[:, :4] == pytest.approx(table[["x", "y", "z", "radius"]].to_numpy())
        assert covariance_of(rows[:, 7:], rows[:, 4:7] / 50) == pytest.approx(covariances(table), rel=1e-3, abs=1e-9)
    assert lines == []


def test_gsd_reads_its_file_with_a_centred_box_and_diameters(session, tables):
    with gsd.hoomd.open(shutil.copy(acqlive.export(session, "gsd"), session.parent)) as trajectory:
        for frame, table in zip(trajectory, tables, strict=True):
            particles = frame.particles
            assert (np.abs(particles.position) < frame.configuration.box[:3] / 2).all()
            assert particles.position + frame.log["origin_um"] == pytest.approx(
                table[["x", "y", "z"]].to_numpy(), abs=1e-5
            )
            assert particles.diameter == pytest.approx(2 * table["radius"].to_numpy())
            found = covariance_of(np.roll(particles.orientation, -1, axis=1), frame.log["particles/error_semi_axes_um"])
            assert found == pytest.approx(covariances(table), rel=1e-3, abs=1e-9)


def test_napari_points_are_z_y_x_and_a_lost_table_is_named(session, tables):
    (session / "particles/0002.csv").write_bytes((session / "particles/0002.csv").read_bytes()[:900])
    with pytest.warns(UserWarning, match=r"0002\.csv"):
        folder = acqlive.export(session, "napari")
    assert sorted(path.name for path in folder.iterdir()) == ["0000.csv", "0001.csv", "0003.csv"]
    points = pd.read_csv(folder / "0003.csv")
    assert list(points) == ["index", "axis-0", "axis-1", "axis-2"]
    assert points.to_numpy()[:, 1:] == pytest.approx(tables[3][["z", "y", "x"]].to_numpy())


@pytest.mark.parametrize(
    ("missing", "words"),
    [
        ([3], "Only 3 of 4 stacks are analysed, so stack 3 is missing from this export."),
        ([1, 2, 3], "Only 1 of 4 stacks is analysed, so stacks 1-3 are missing from this export."),
    ],
)
def test_an_export_says_once_which_stacks_are_not_analysed(session, missing, words):
    for index in missing:
        for path in (session / "particles").glob(f"{index:04d}.*"):
            path.unlink()
    told = []
    table = pd.read_csv(acqlive.export(session, warn=told.append))
    assert set(table["frame"]) == {0, 1, 2, 3} - {*missing}
    assert [for_the_terminal(text) for text in told if "export" in text] == [
        f"{words} Finish the analysis with `acqlive resume`, and export again."
    ]


def test_the_files_of_a_chart_keep_their_names_when_it_is_reworded(session, tmp_path):
    result = acqlive.open_session(session).stacks[0].result
    write_charts([each for each in stack_charts(result.quality, result.table) if "Size" in each.title], tmp_path / "c")
    assert sorted(path.name for path in (tmp_path / "c").iterdir()) == ["sizes.csv", "sizes.png", "sizes.svg"]


def test_a_format_that_is_unknown_or_not_installed_is_refused(session, monkeypatch):
    with pytest.raises(FileError, match="no format 'xlsx'"):
        acqlive.export(session, out=session / "a.xlsx")
    monkeypatch.setitem(sys.modules, "gsd.hoomd", None)
    with pytest.raises(FileError, match=r"needs extra packages.*\[export\]"):
        acqlive.export(session, "gsd")
    assert list((session / "export").iterdir()) == []


def test_trackpy_follows_the_diffusing_particles_from_the_exported_table(session, acquired):
    trackpy.quiet()
    table = pd.read_csv(acqlive.export(session))
    tracks = trackpy.link(table[table["flags"].isna()], search_range=0.6, pos_columns=["x", "y", "z"])
    for frame, truth in enumerate(acquired[1]):
        own = tracks["frame"] == frame
        tracks.loc[own, "true"] = cKDTree(truth[["x", "y", "z"]]).query(tracks.loc[own, ["x", "y", "z"]])[1]
    assert tracks.groupby("particle")["true"].nunique().max() == 1
    whole = tracks.groupby("true").filter(lambda each: len(each) == 4)
    assert whole["particle"].nunique() == whole["true"].nunique() > 25


@pytest.mark.thorough
def test_a_time_series_is_spread_over_a_cluster(scheduler, tmp_path, monkeypatch, capsys):
    stacks = np.array([render("dilute").stack[:, :64, 16 * index : 16 * index + 64] for index in range(4)])
    tifffile.imwrite(tmp_path / "a.tif", stacks, imagej=True, metadata={"axes": "TZYX"})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("acqlive.runs.batch.ThisProcess", None)  # not in this process
    monkeypatch.setattr(
        sys,
        "argv",
        f"- locate a.tif --diameter=2 --voxel .2 .16 .16 --method ssf --out t.csv --scheduler={scheduler}".split(),
    )
    with pytest.raises(SystemExit) as ended:
        cli.main()
    counts = [len(acqlive.locate(stack, 2, (0.2, 0.16, 0.16), method="ssf")) for stack in stacks]
    assert ended.value.code == 0
    assert acqlive.read_table("t.csv").groupby("frame").size().tolist() == counts
    assert capsys.readouterr().out.count("No fault found.") == 4
