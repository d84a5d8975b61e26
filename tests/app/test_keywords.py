"""A script can say whatever the command line can."""

import inspect

import numpy as np
import pandas as pd
import pytest
import tifffile

import acqlive
from acqlive import AnalysisError, FileError, LocateSettings, MicroscopeError, Simulation
from acqlive_analysis.settings import OPTIONS
from interface import commands
from scenes import render

VOXEL = (0.2, 0.16, 0.16)
STACK = render("dilute").stack[:30, :64, :64]


@pytest.mark.parametrize("command", ["locate", "acquire", "suggest"])
def test_each_option_of_a_command_is_a_keyword_of_its_function(command):
    options = {flag.removeprefix("--").replace("-", "_") for flag in commands()[command] if flag.startswith("--")}
    assert options <= {*inspect.signature(getattr(acqlive, command)).parameters, *OPTIONS}


def test_a_misspelt_keyword_gets_the_list_of_settings():
    with pytest.raises(TypeError, match=r"no keyword 'holow'.*hollow"):
        acqlive.locate(STACK, 2, VOXEL, holow=0)


@pytest.mark.parametrize(("name", "method"), [("psf", "joint"), ("ssf", "ssf")])
@pytest.mark.thorough
def test_a_measured_image_is_read_from_its_path(tmp_path, name, method):
    located = acqlive.analyse(STACK, 2, VOXEL)
    image = (located.psf() if name == "psf" else located.ssf).astype(np.float32)
    tifffile.imwrite(tmp_path / "bead.tif", image)
    expected = acqlive.locate(STACK, 2, VOXEL, method=method, **{name: image})
    for path in (tmp_path / "bead.tif", str(tmp_path / "bead.tif")):
        assert acqlive.locate(STACK, 2, VOXEL, method=method, **{name: path}).equals(expected)
    with pytest.raises(FileError, match=r"missing\.tif"):
        acqlive.locate(STACK, 2, VOXEL, method=method, **{name: tmp_path / "missing.tif"})
    with pytest.raises(AnalysisError, match=f"pass its path as {name}="):
        LocateSettings(2, method, **{name: "bead.tif"})


@pytest.mark.parametrize("source", ["array", "file"])
@pytest.mark.thorough
def test_locate_gives_the_same_table_on_a_cluster(scheduler, tmp_path, monkeypatch, source):
    tifffile.imwrite(tmp_path / "a.tif", np.array([STACK, STACK[::-1]]), imagej=True, metadata={"axes": "TZYX"})
    request = (STACK if source == "array" else tmp_path / "a.tif"), 2, VOXEL
    expected = acqlive.locate(*request)
    monkeypatch.setattr("acqlive_analysis.locate", None)  # not in this process
    pd.testing.assert_frame_equal(acqlive.locate(*request, scheduler=scheduler), expected)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_locate_writes_a_table_or_a_session_and_raises_what_has_failed(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    request = {"diameter": 2, "voxel": VOXEL, "method": "ssf"}
    table = acqlive.locate(STACK, out=tmp_path / "t.csv", **request)
    assert acqlive.read_table(tmp_path / "t.csv").equals(table)
    with pytest.raises(FileError, match="exists already"):
        acqlive.locate(STACK, out=tmp_path / "t.csv", **request)
    assert acqlive.locate(STACK, out=tmp_path / "t.csv", overwrite=True, **request).equals(table)
    assert acqlive.locate(tmp_path / "a.npy", out=tmp_path / "run", **request).equals(table)
    assert acqlive.open_session(tmp_path / "run").stacks[0].result.particles == len(table)
    with pytest.raises(FileError, match="a session needs a stack file"):
        acqlive.locate(STACK, out=tmp_path / "other", **request)
    np.save(tmp_path / "nan.npy", np.nan * STACK)
    with pytest.raises(AnalysisError, match="NaN"):
        acqlive.locate(tmp_path / "nan.npy", out=tmp_path / "nan.csv", **request)


def test_acquire_takes_a_ramp_by_its_ends(scheduler, tmp_path):
    sample = Simulation(pixels=(48, 48), depth_um=9)
    request = {"shallow": 2, "deep": 4, "step": 0.2, "diameter": 2, "method": "centroid", "scheduler": scheduler}
    acqlive.acquire(sample, out=tmp_path / "run", ramp_laser=(10, 13), **request)
    assert acqlive.open_session(tmp_path / "run").record["plan"]["ramp"] == {"role": "laser", "shallow": 10, "deep": 13}
    with pytest.raises(MicroscopeError, match="not both"):
        acqlive.acquire(sample, out=tmp_path / "other", ramp_laser=(10, 13), ramp_gain=(500, 600), **request)
    with pytest.raises(MicroscopeError, match="two numbers"):
        acqlive.acquire(sample, out=tmp_path / "other", ramp_gain=500, **request)
