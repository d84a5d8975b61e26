"""Sessions with several positions or channels, from the files to the tables, tracks, exports and report."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from lxml import html

import acqlive
from acqlive import FileError
from acqlive.runs.watching import Watch, WatchOptions
from scenes import render

GLASS = render("glass").stack[:36]
SIZES = {"PhysicalSizeZ": 0.2, "PhysicalSizeY": 0.16, "PhysicalSizeX": 0.16}
QUICK = "--diameter 2 --method centroid"
GREEN = '=gr<e>en, "µ"'


def seen(position, pixels):
    """Each position has other spheres. The sample has moved by so many pixels towards smaller x."""
    return GLASS[:, :: -1 if position else 1][:, :64, pixels : 64 + pixels]


def save(path, stack, axes="ZYX", **metadata):
    tifffile.imwrite(path, stack, ome=True, metadata={"axes": axes, **SIZES, **metadata})


def keys(items):
    return [(each.position, each.channel, each.time_point) for each in items]


@pytest.fixture(scope="module")
def original(tmp_path_factory, scheduler):
    """Two positions in one file. The second is half as bright, and drifts twice as fast."""
    folder = tmp_path_factory.mktemp("positions")
    with tifffile.TiffWriter(folder / "two.ome.tif") as writer:
        for position in (0, 1):
            stacks = np.array([seen(position, (1 + position) * step) // (1 + position) for step in range(3)])
            writer.write(stacks, metadata={"axes": "TZYX", "TimeIncrement": 5, "Channel": {"Name": GREEN}, **SIZES})
    options = WatchOptions(settle_s=0.1, idle_s=0.1)
    list(Watch(folder, acqlive.LocateSettings(2, "centroid"), folder / "run", options, scheduler).events())
    return folder


@pytest.fixture
def session(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "copy")) / "run"


EXPECTED = [(position, GREEN, time_point) for position in (0, 1) for time_point in range(3)]


def test_each_stack_and_its_result_have_its_key_and_a_dim_position_has_not_bleached(session):
    stacks = acqlive.open_session(session).stacks
    assert keys(stacks) == keys(stack.result for stack in stacks) == EXPECTED
    for stack in stacks:
        assert "bleaching" not in [finding.kind for finding in stack.result.findings]
    last = stacks[-1]
    again = acqlive.analyse(last.path, 2, frame=last.frame, channel=last.channel, series=last.series, method="centroid")
    assert again.table["x"].to_numpy() == pytest.approx(last.result.table["x"].to_numpy())


def test_locate_takes_all_positions_if_asked(session, command, scheduler):
    assert command(f"locate copy/two.ome.tif --all-series {QUICK} --out all.csv --scheduler {scheduler}") == 0
    table = acqlive.read_table(session.parents[1] / "all.csv")
    assert keys(table.drop_duplicates("frame").itertuples()) == EXPECTED
    assert table.equals(acqlive.read_table(acqlive.export(session)))
    assert "'=gr" in (session.parents[1] / "all.csv").read_text("utf-8")  # so that no spreadsheet runs it


def test_a_script_takes_all_positions_too(session):
    path = session.parent / "two.ome.tif"
    table = acqlive.locate(path, 2, method="centroid", all_series=True)
    assert keys(table.drop_duplicates("frame").itertuples()) == EXPECTED
    assert table["x"].to_numpy() == pytest.approx(acqlive.read_table(acqlive.export(session))["x"].to_numpy())
    with pytest.raises(FileError, match="`all_series=True` selects all of them"):
        acqlive.locate(path, 2)
    with pytest.raises(FileError, match="not both"):
        acqlive.locate(path, 2, series=0, all_series=True)


def test_each_position_has_its_own_drift_from_0(session, command, capsys):
    tracks = acqlive.track(session, warn=lambda _: None)
    assert np.array(tracks.drift_um)[:, 2] == pytest.approx(-0.16 * np.array([0, 1, 2, 0, 2, 4]), abs=0.02)
    assert [(each.position, each.channel, each.stacks) for each in tracks.series] == [
        (0, GREEN, [0, 1, 2]),
        (1, GREEN, [3, 4, 5]),
    ]
    assert tracks.series[1].drift_um == tracks.drift_um[3:]
    assert set(tracks.series[1].table["position"]) == {1}
    assert tracks.table.groupby("particle")["position"].nunique().max() == 1
    assert command("track copy/run") == 0
    assert f"At position 1, channel {GREEN}:" in capsys.readouterr().out


def test_exports_and_the_report_tell_the_series_apart(session):
    gsd = pytest.importorskip("gsd.hoomd")
    paths = {name: acqlive.export(session, name) for name in ("csv", "parquet", "xyz", "gsd", "napari")}
    for table in (acqlive.read_table(paths["csv"]), pd.read_parquet(paths["parquet"])):
        assert keys(table.drop_duplicates("frame").itertuples()) == EXPECTED
    assert ' Position=1 TimePoint=2 Channel="=gr<e>en, \\"\\u00b5\\""\n' in paths["xyz"].read_text()
    with gsd.open(paths["gsd"]) as frames:
        logs = [frame.log for frame in frames]
    assert [(log["position"][0], bytes(log["channel"]).decode(), log["time_point"][0]) for log in logs] == EXPECTED
    assert set(pd.read_csv(paths["napari"] / "0004.csv")["position"]) == {1}
    page = html.parse(acqlive.report(session)).getroot()
    assert [title for title in page.xpath("//h2/text()") if title.startswith("Dynamics")] == [
        f"Dynamics at position {position}, channel {GREEN}" for position in (0, 1)
    ]
    assert page.xpath("//@alt").count("Drift between stacks") == 2


@pytest.mark.parametrize(
    ("names", "lags"),
    [
        ({"gel_0s": 0, "gel_10s": 1, "gel_20s": 2, "gel_50s": 5}, [10, 20, 30, 40, 50]),
        ({"gel_0.25min": 1, "gel_0.5min": 2, "gel_0min": 0}, [15, 30]),
    ],
)
def test_times_in_the_names_are_those_of_the_tables_and_the_lags(names, lags, tmp_path, command, scheduler):
    for name, steps in names.items():  # each file's own clock starts anew
        save(tmp_path / f"{name}.ome.tif", seen(0, steps), Plane={"DeltaT": (0.1 * np.arange(36)).tolist()})
    files = " ".join(f"{name}.ome.tif" for name in names)
    assert command(f"locate {files} {QUICK} --out run --scheduler {scheduler}") == 0
    for stack, steps in zip(acqlive.open_session(tmp_path / "run").stacks, names.values(), strict=True):
        assert stack.result.time_s == lags[0] * steps
        assert stack.result.table["t"].between(lags[0] * steps - 1.76, lags[0] * steps + 1.76).all()
    tracks = acqlive.track(tmp_path / "run", warn=lambda _: None)
    assert tracks.lag_s == lags
    assert np.array(tracks.drift_um)[:, 2] == pytest.approx(-0.16 * np.sort(list(names.values())), abs=0.02)


@pytest.mark.parametrize("names", ["Pos0 Pos1", "ch0 ch1"])
def test_single_stacks_of_two_positions_or_channels_are_not_linked(names, tmp_path, command):
    for name in names.split():
        save(tmp_path / f"{name}.tif", seen(0, 0))
    assert command(f"locate {names.replace(' ', '.tif ')}.tif {QUICK} --out run") == 0
    with pytest.raises(acqlive.FileError, match="2 tables, in 2 series"):
        acqlive.track(tmp_path / "run")
    last = acqlive.open_session(tmp_path / "run").stacks[1]
    assert len(acqlive.locate(last.path, 2, channel=last.channel, method="centroid")) == last.result.particles


def test_two_channels_are_not_averaged(tmp_path, command, scheduler):
    names = [f"ch{channel}_{10 * step}s.tif" for channel in (0, 1) for step in (0, 1)]
    for number, name in enumerate(names):
        save(tmp_path / name, seen(number // 2, number % 2))
    assert command(f"locate {' '.join(names)} {QUICK} --out run --scheduler {scheduler}") == 0
    tracks = acqlive.track(tmp_path / "run", warn=lambda _: None)
    assert tracks.msd_um2 == tracks.series[0].msd_um2 != tracks.series[1].msd_um2
    assert "the mean over position 0, channel ch0." in tracks.findings[-1].text


def test_an_acquired_stack_has_its_key_in_its_own_file(tmp_path, scheduler, command):
    scan = {"shallow": 2, "deep": 6, "step": 0.2, "stacks": 3, "diameter": 2, "method": "centroid"}
    results = acqlive.acquire(
        acqlive.Simulation(pixels=(48, 48), depth_um=9), **scan, out=tmp_path / "run", scheduler=scheduler
    )
    assert keys(results) == [(0, None, time_point) for time_point in range(3)]
    shutil.rmtree(tmp_path / "run/particles")
    for name, new in (("0000", "0007"), ("0002", "0009")):
        (tmp_path / f"run/stacks/{name}.ome.tif").rename(tmp_path / f"run/stacks/{new}.ome.tif")
    stacks = acqlive.open_session(tmp_path / "run").stacks
    assert [(stack.time_point, stack.frame) for stack in stacks] == [(1, 0), (0, 0), (2, 0)]
    file = stacks[2].open()  # as scripts for earlier releases read it
    assert np.array_equal(file.read(stacks[2].time_point), file.read(0))
    assert file.times_s(stacks[2].time_point).mean() == pytest.approx(results[2].time_s)
    assert command(f"locate run/stacks/0009.ome.tif {QUICK} --out again") == 0
    assert keys(acqlive.open_session(tmp_path / "again").stacks) == [(0, None, 2)]
