"""`acqlive structure`, on sessions and on other programs' tables; and the structure in the report and the exports."""

import json
import shutil
from pathlib import Path

import gsd.hoomd
import numpy as np
import pandas as pd
import pytest

import acqlive
from acqlive import AnalysisError, FileError, Region, Remedy, Simulation
from acqlive.results.structure.choices import Choices
from acqlive_analysis.table import COLUMNS, STRUCTURE_COLUMNS, positions
from motions import FLUID, Experiment, run
from structures import lattice
from tracks import NOISE_UM, session_of, table_of

FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"
SIZE = np.array([24.0, 26, 26])
RADII_UM = (0, 5, 7)  # of the crystallite, in each stack


def growing(radius_um):
    centres = 2.2 * lattice("fcc", 16) - 2
    in_the_crystal = np.linalg.norm(centres - SIZE / 2, axis=1) < radius_um
    rng = np.random.default_rng(radius_um)
    centres += np.where(in_the_crystal, 0.03, 0.7)[:, None] * rng.standard_normal(centres.shape)
    return table_of(centres, np.full(len(centres), 0.3), SIZE, NOISE_UM, rng)


@pytest.fixture
def session(tmp_path):
    return session_of(list(map(growing, RADII_UM)), [0, 10, 30], Simulation(diameter_um=0.6), tmp_path)


def structure(source, **choices):
    return acqlive.structure(source, warn=lambda _: None, **choices)


def test_a_crystallite_is_seen_to_grow(session, tmp_path):
    found = structure(session, charts=tmp_path / "charts")
    assert [stack.time_s for stack in found.stacks] == [0, 10, 30]
    none, small, large = (stack.largest_crystallite for stack in found.stacks)
    assert none < 3
    assert 10 < small < 0.5 * large
    table = found.table
    assert list(table) == [*COLUMNS, "row", *STRUCTURE_COLUMNS]
    last = table[table["frame"] == 2]
    assert np.array_equal(positions(last), positions(acqlive.read_table(session / "particles/0002.csv")))
    assert found.stacks[2].crystalline_fraction == pytest.approx(last["crystalline"].mean(), abs=1e-4)
    assert (np.linalg.norm(positions(last[last["lattice"] == "fcc"]) - SIZE / 2, axis=1) < 7).all()
    assert set(pd.read_csv(session / "structure.csv", dtype=str, keep_default_na=False)["crystalline"]) == {
        "0",
        "1",
        "",
    }

    pairs = found.pairs.query("frame == 2")
    first, second = (last.set_index("row").loc[pairs[end]] for end in ("first", "second"))
    gaps = np.linalg.norm(positions(first) - positions(second), axis=1) - first["radius"].array - second["radius"].array
    assert len(pairs) > 5
    assert pairs["gap"].to_numpy() == pytest.approx(gaps, abs=1e-5)
    growth = pd.read_csv(tmp_path / "charts/largest-crystallite.csv")
    assert growth["Particles in the crystallite"].tolist() == [none, small, large]
    assert (tmp_path / "charts/structure-factor.svg").exists()


def test_the_command_prints_the_series_and_takes_a_region(session, command, capsys):
    assert command("structure session --z-range 8 16 --x-range 0 13 --least-bonds 8") == 0
    said = capsys.readouterr().out
    assert "Region: z from 8 to 16 µm, x from 0 to 13 µm" in said
    assert "Largest crystallite: at least" in said
    table = pd.read_csv(session / "structure.csv")
    assert table["z"].between(8, 16).all()
    assert table["x"].between(0, 13).all()
    assert command("structure session --json") == 0
    record = json.loads(capsys.readouterr().out)
    assert record["region"] == {"z": None, "y": None, "x": None}
    assert [stack["spheres"] for stack in record["stacks"]] == [len(growing(radius)) for radius in RADII_UM]
    assert command("structure session --z-range 9 3") == 1
    assert "the smaller one first" in capsys.readouterr().err


def test_an_edited_table_is_not_replaced_unasked(session):
    structure(session)
    structure(session, least_bonds=9)
    with (session / "structure.csv").open("a") as file:
        file.write("my own note\n")
    with pytest.raises(FileError, match="exists already") as refusal:
        structure(session)
    assert refusal.value.remedy == Remedy("overwrite", True)
    assert (session / "structure.csv").read_text().endswith("my own note\n")
    assert structure(session, out=session / "elsewhere").table_path == session / "elsewhere/structure.csv"
    assert len(structure(session, overwrite=True).table) > 1000


def test_a_damaged_table_is_left_out_and_named(session):
    (session / "particles/0001.csv").write_text("nothing")
    found = structure(session)
    assert [stack.index for stack in found.stacks] == [0, 2]
    assert "left_out" in [finding.kind for finding in found.findings]
    for index in (0, 2):
        (session / f"particles/000{index}.csv").write_text("nothing")
    with pytest.raises(FileError, match="No table"):
        structure(session)
    assert set(found.table["frame"]) == {0, 2}


def test_a_region_without_spheres_says_so(session):
    found = structure(session, region={"z": (100, 200)})
    assert [finding.kind for finding in found.findings] == ["empty_region"]
    assert found.table.empty
    assert "No particle lies in the region" in acqlive.report(session).read_text("utf-8")


@pytest.mark.parametrize(
    "choices",
    [
        {"region": {"depth": (1, 2)}},
        {"region": (1, 2)},
        {"region": {"z": "12"}},
        {"region": {"z": (1, np.nan)}},
        {"hard_diameter": -1},
        {"hard_diameter": "wide"},
        {"hard_diameter": [1, 2]},
        {"hard_diameter": {"green": 2}},
        {"neighbours": 6},
        {"interval": 0},
    ],
)
def test_a_bad_choice_is_refused_and_nothing_is_written(session, choices):
    with pytest.raises(AnalysisError):
        structure(session, **choices)
    assert list(session.glob("*structure*")) == []


def test_the_exports_and_the_report_have_the_structure_with_the_last_choices(session, tmp_path, monkeypatch):
    assert list(pd.read_csv(acqlive.export(session, out=tmp_path / "before.csv"))) == list(COLUMNS)
    found = structure(session, least_bonds=10)
    wanted = found.table[list(STRUCTURE_COLUMNS)]
    for name, read in (("csv", acqlive.read_table), ("parquet", pd.read_parquet)):
        pd.testing.assert_frame_equal(read(acqlive.export(session, name))[list(STRUCTURE_COLUMNS)], wanted)
    last = wanted[found.table["frame"] == 2]
    with gsd.hoomd.open(acqlive.export(session, "gsd")) as frames:
        assert np.array_equal(frames[2].log["particles/q6"], last["q6"], equal_nan=True)
        assert np.array_equal(frames[2].log["particles/lattice"] == 0, last["lattice"] == "fcc")
    lines = acqlive.export(session, "xyz").read_text().splitlines()[-len(last) - 1 :]
    assert ":crystalline:R:1:" in lines[0]
    assert np.array_equal([float(line.split()[-1]) for line in lines[1:]], last["w6_averaged"], equal_nan=True)
    assert pd.read_csv(acqlive.export(session, "napari") / "0002.csv")["crystalline"].sum() == last["crystalline"].sum()

    measured = []
    measure = Choices.measure
    monkeypatch.setattr(Choices, "measure", lambda *given: measured.append(1) or measure(*given))
    page = acqlive.report(session).read_text("utf-8")
    assert f"{found.stacks[2].largest_crystallite} particles" in page
    assert all(f'alt="{title}"' in page for title in ("Crystalline fraction", "Bond order", "Structure factor"))
    assert len(measured) == 1  # for the last stack's charts: the figures of the others are kept
    shutil.copy(session / "particles/0002.csv", session / "particles/0000.csv")
    acqlive.report(session)
    assert len(measured) == 3


def test_a_table_in_pixels_without_frames_or_radii_gives_the_same_order(session, tmp_path, command, capsys):
    own = structure(session).table.query("frame == 2").reset_index(drop=True)
    theirs = pd.DataFrame({"X": own["x"] / 0.1, "Y": own["y"] / 0.1, "Z": own["z"] / 0.25, "q6": "=mine"})
    theirs.to_csv(tmp_path / "theirs.csv", sep=";", decimal=",", index=False)
    assert command("structure theirs.csv") == 1
    assert "--voxel" in capsys.readouterr().err
    assert command("structure theirs.csv --voxel 0.25 0.1 0.1 --out found.csv") == 0
    assert "no radii" in capsys.readouterr().err
    found = pd.read_csv(tmp_path / "found.csv")
    both = own["q6"].notna()
    assert found["q6"][both].to_numpy() == pytest.approx(own["q6"][both], abs=2e-5)
    assert found["contacts"].isna().all()
    assert set(found["q6_as_given"]) == {"'=mine"}
    assert command("structure theirs.csv --voxel 0.25 0.1 0.1 --out theirs.csv --overwrite") == 1
    assert command("structure theirs.csv --voxel 0.25 0.1 0.1 --diameter 0.6 --json") == 0
    [stack] = json.loads(capsys.readouterr().out)["stacks"]
    assert np.mean(stack["volume_fraction"]) == pytest.approx(np.pi / np.sqrt(18) * (0.6 / 2.2) ** 3, rel=0.06)


def test_each_position_and_channel_of_a_table_is_measured_apart_and_its_rows_stay_in_order():
    parts = [
        pd.DataFrame(2 * lattice(name, 8), columns=list("zyx")).assign(frame=frame, channel=name, radius=1.0)
        for name in ("fcc", "hcp")
        for frame in (5, 7)
    ]
    table = pd.concat(parts).sample(frac=1, random_state=0)
    found = structure(table, unit="um", interval=3)
    assert {(stack.channel, stack.index, stack.time_s) for stack in found.stacks} == {
        (name, *when) for name in ("fcc", "hcp") for when in ((5, 0), (7, 3))
    }
    assert np.array_equal(positions(found.table), positions(table))
    named = found.table.dropna(subset="lattice")
    assert len(named) > 100
    assert (named["lattice"] == named["channel"]).all()
    assert set(found.table["contacts"].dropna()) == {12}
    with pytest.raises(AnalysisError, match="Name the channel"):
        structure(table, unit="um", hard_diameter=2)
    smaller = structure(table, unit="um", hard_diameter={"hcp": 1.5}).table.dropna(subset="contacts")
    assert smaller.groupby("channel")["contacts"].mean().to_dict() == {"fcc": 12, "hcp": 0}


@pytest.mark.parametrize("name", ["session", "20a9bc6/acquired", "836f83e/acquired", "836f83e/watched"])
def test_a_session_of_format_1_has_a_structure(name, tmp_path):
    shutil.copytree(FIXTURES, tmp_path / "old")
    saved = acqlive.open_session(tmp_path / "old" / name)
    found = structure(saved.path)
    assert [stack.spheres for stack in found.stacks] == [each.result.particles for each in saved.stacks if each.result]


def test_the_dynamics_of_a_region_are_those_of_the_spheres_that_start_in_it(tmp_path, command, capsys):
    experiment = Experiment(
        FLUID, lambda centres, _: np.where(centres[:, :1] < 7, 0.00005, 0.0005), size_um=(16, 40, 40)
    )
    folder = run(experiment, tmp_path).folder
    whole = acqlive.track(folder, warn=lambda _: None)
    for depths, diffusion in (((0, 6), 0.00005), ((8, 16), 0.0005)):
        tracks = acqlive.track(folder, region={"z": depths}, warn=lambda _: None)
        assert tracks.diffusion_um2_s == pytest.approx(diffusion, rel=0.08)
        assert (tracks.region, tracks.links) == (Region(z=depths), whole.links)
        assert depths[0] < min(tracks.flow.depth_um) < max(tracks.flow.depth_um) < depths[1]
    assert "z from 8 to 16 µm" in acqlive.report(folder).read_text("utf-8")
    assert command("track session --z-range 0 6 --x-range 5 25 --json") == 0
    narrow = json.loads(capsys.readouterr().out)
    assert abs(narrow["msd_um2"][0] - 0.003) < 3 * narrow["msd_error_um2"][0] < 0.0005
    assert command("track session --z-range 50 60") == 1
    assert "No complete particle in the region" in capsys.readouterr().err


@pytest.mark.parametrize("heading", ["Stack no", "t", "timestep", "file"])
def test_a_table_that_may_hold_several_stacks_is_not_taken_for_one(heading):
    one = pd.DataFrame(2 * lattice("fcc", 6), columns=list("zyx"))
    table = pd.concat([(one + 0.01 * number).assign(**{heading: number}) for number in range(3)])
    with pytest.raises(acqlive.FileError, match=f"The column {heading} .* rename that column to frame"):
        structure(table, unit="um")
    assert len(structure(table.rename(columns={heading: "frame"}), unit="um").stacks) == 3
    assert len(structure(one.assign(**{heading: 4}), unit="um").stacks) == 1


def test_radii_in_a_wrong_unit_give_no_contacts():
    table = pd.DataFrame(2 * lattice("fcc", 12), columns=list("zyx")).assign(radius=1000.0)
    found = structure(table, unit="um")
    assert "overlapping" in [finding.kind for finding in found.findings]
    assert found.pairs.empty
    assert found.stacks[0].crystalline_fraction == 1
