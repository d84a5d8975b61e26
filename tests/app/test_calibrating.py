"""Calibrating at a microscope, and using the result."""

import json
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.spatial import cKDTree

import acqlive
from acqlive import AnalysisError, Knob, Microscope, MicroscopeError, Simulation, cli
from acqlive.calibration import store
from acqlive.calibration.calibrating import forget
from acqlive.calibration.lookup import scale_for
from acqlive.results.review import Review
from acqlive_analysis.table import positions
from acqlive_devices.configuration import demo_folder
from slides import Slide, render_slide

OFF = Simulation(pixels=(192, 192), depth_um=14, pitch_error=(-0.01, 0.025), barrel=0.01, axial_factor=0.95)
needs_demo = pytest.mark.skipif(demo_folder() is None, reason="no demo adapters for this platform")


@pytest.fixture
def microscope():
    with Microscope(OFF) as microscope:
        yield microscope


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["acqlive", "calibrate", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return run


def distance_errors(table, truth):
    """Of the distances between inner particles that are over 10 µm apart, as shares; and of those along z alone."""
    found = positions(table[table["flags"] == ""])
    true = truth[["z", "y", "x"]].to_numpy()
    true = true[cKDTree(true).query(found)[1]]
    gaps, true_gaps = (np.linalg.norm(each - np.roll(each, 37, axis=0), axis=1) for each in (found, true))
    far = true_gaps > 10
    return gaps[far] / true_gaps[far] - 1, np.polyfit(true[:, 0], found[:, 0], 1)[0] - 1


@pytest.mark.thorough
def test_calibrate_on_the_simulator_then_acquire_and_get_true_distances(microscope, scheduler, tmp_path, recwarn):
    request = {"shallow": 3, "deep": 11, "step": 0.2, "diameter": 2, "scheduler": scheduler}
    truth = microscope.simulator.truth(3)
    (before,) = acqlive.acquire(microscope, out=tmp_path / "before", method="ssf", **request)
    assert np.std(distance_errors(before.table, truth)[0]) > 0.008

    pitch = acqlive.calibrate(period=3, microscope=microscope)
    assert (pitch.pitch_y_um, pitch.pitch_x_um) == pytest.approx(OFF.true_pitch_um, rel=0.0005)
    assert {path.name for path in pitch.folder.iterdir()} == {
        "calibration.json",
        "slide-0.tif",
        "lattice.png",
        "pixel-size.cfg",
    }
    axial = acqlive.calibrate_axial(height=8, shallow=-3, deep=12, step=0.2, microscope=microscope)
    assert abs(axial.axial_factor - 0.95) < min(axial.axial_factor_error, 0.002)

    with acqlive.open_microscope(OFF) as later:
        later.core.setROI(16, 8, 160, 176)
        (after,) = acqlive.acquire(later, out=tmp_path / "after", undistort=True, **request)
    assert "+2.5 % along x" in " ".join(pitch.notes)
    assert not [each for each in recwarn if "pixel pitch" in str(each.message)]  # a good calibration is no fault
    corner = truth[["y", "x"]] - np.multiply((8, 16), OFF.true_pitch_um) * 1.01
    lateral, stretch = distance_errors(after.table, truth.assign(y=corner["y"], x=corner["x"]))
    assert abs(lateral.mean()) < 0.0005
    assert lateral.std() < 0.0005
    assert abs(stretch) < 0.003
    record = json.loads((tmp_path / "after/session.json").read_text())["calibration"]
    assert record["source"] == "calibration"
    assert record["axial_source"] == "gap"
    assert record["distortion_removed"]
    assert json.loads((tmp_path / "before/session.json").read_text())["calibration"]["distortion_removed"] is False

    # The stack alone gives the same coordinates, and the window draws them where they are in the image.
    again = acqlive.analyse(after.stack_path, 2)
    assert np.median(cKDTree(positions(again.table)).query(positions(after.table))[0]) < 0.001
    session = acqlive.open_session(tmp_path / "after")
    drawn = Review(session.stacks[0], session.settings).spheres.centres
    assert np.median(cKDTree(positions(again.image_table)).query(drawn)[0]) < 0.001


def test_a_turned_grating_completes_the_calibration_and_not_before(microscope):
    core = microscope.core
    core.setProperty("Slide", "Size", 3)
    core.setConfig("On stage", "10 µm grating")
    assert acqlive.calibrate(period=3, microscope=microscope).pitch_y_um is None
    scale = scale_for(microscope)
    assert scale.source == "micro-manager"
    assert "add=True" in scale.warnings[0]
    core.setConfig("On stage", "10 µm grating turned")
    acqlive.calibrate(period=3, microscope=microscope, add=True)
    scale = scale_for(microscope)
    assert (scale.pitch_y_um, scale.pitch_x_um) == pytest.approx(OFF.true_pitch_um, rel=0.0005)
    assert microscope.pitch_um == pytest.approx(np.sqrt(np.prod(OFF.true_pitch_um)), rel=0.0005)
    assert scale_for(microscope, pitch=0.2).source == "given"
    assert forget(microscope) == 2
    assert microscope.pitch_um == 0.16
    assert len(list(store.store_folder().glob("*/lattice.png"))) == 2


@needs_demo
def test_a_changed_objective_zoom_or_binning_never_gets_a_stale_calibration(tmp_path):
    image = render_slide(Slide(shape=(512, 512), pitch=(0.99, 1.005)))
    with Microscope("demo") as microscope:
        core = microscope.core
        microscope.knobs.assign("zoom", Knob("Camera", "TestProperty1"))
        record = acqlive.calibrate(image, period=10, microscope=microscope)
        assert np.abs(core.getPixelSizeAffine())[[0, 4]] == pytest.approx([1.005, 0.99], rel=0.0005)
        assert core.getPixelSizeUm() == pytest.approx(np.sqrt(0.99 * 1.005), rel=0.0005)
        changes = [
            ("Objective", "Label", "Nikon 40X Plan Fluor ELWD", 0.25),
            ("Camera", "Binning", "2", 2),
            ("Camera", "TestProperty1", "0.05", 1),
        ]
        for device, name, value, nominal in changes:
            was = core.getProperty(device, name)
            core.setProperty(device, name, value)
            assert core.getPixelSizeUm() == nominal  # also before acqlive has looked
            scale = scale_for(microscope)
            assert scale.pitch_x_um == nominal
            assert "No calibration is valid" in scale.warnings[0]
            core.setProperty(device, name, was)
            assert scale_for(microscope).pitch.date == record.date
        with pytest.raises(AnalysisError, match="Take the image with the present settings"):
            acqlive.calibrate(image[:400], period=10, microscope=microscope)

    # Micro-Manager itself takes the lines that were written for it.
    lines = (demo_folder() / "MMConfig_demo.cfg").read_text() + "\n" + (record.folder / "pixel-size.cfg").read_text()
    (tmp_path / "with.cfg").write_text(lines)
    with Microscope(tmp_path / "with.cfg") as microscope:
        assert microscope.core.getPixelSizeUm() == pytest.approx(np.sqrt(0.99 * 1.005), rel=0.0005)


def test_an_objective_that_no_device_reports_has_to_be_named_each_time(microscope):
    microscope.knobs.assign("objective", None)
    with pytest.raises(MicroscopeError, match="objective="):
        acqlive.calibrate(period=3, microscope=microscope)
    microscope.stated_objective = "63x"
    acqlive.calibrate(period=3, microscope=microscope)
    assert scale_for(microscope).source == "calibration"
    for microscope.stated_objective, warning in (("100x", "No calibration is valid"), (None, "calibrations for '63x'")):
        scale = scale_for(microscope)
        assert scale.pitch_x_um == 0.16
        assert warning in scale.warnings[0]
    with Microscope(replace(OFF, pitch_error=(0, 0))) as another:
        assert scale_for(another).source == "micro-manager"


def test_a_measured_axial_factor_overrides_the_indices_and_a_given_one_both(microscope):
    computed = {"indices": (1.518, 1.49), "aperture": 1.4, "microscope": microscope}
    acqlive.calibrate_axial(**computed)
    assert scale_for(microscope).axial_source == "diel"
    acqlive.calibrate_axial(height=5, shallow=-3, deep=8, step=0.25, microscope=microscope)
    assert "used in place of this one" in acqlive.calibrate_axial(**computed).notes[-1]
    assert scale_for(microscope).axial_source == "gap"
    assert scale_for(microscope, axial_factor=1).axial_source == "given"
    with pytest.raises(MicroscopeError, match="No distortion has been measured"):
        scale_for(microscope, undistort=True)


@pytest.mark.parametrize("damage", ["", '{"format_version": 2}', '{"format_version": 1, "kind": "pitch"}'])
def test_a_damaged_or_newer_calibration_is_named_and_not_used(microscope, damage):
    record = acqlive.calibrate_axial(indices=(1.518, 1.49), aperture=1.4, microscope=microscope)
    (record.folder / "calibration.json").write_text(damage)
    scale = scale_for(microscope)
    assert scale.axial_factor == 1
    assert str(record.folder) in scale.warnings[0]


def test_the_command_reads_pictures_and_stacks_and_prints_json(run, tmp_path, home):
    slide = Slide(shape=(200, 240), pitch=(0.55, 0.5), kind="micrometer")
    grey = (render_slide(slide) // 16).astype(np.uint8)
    Image.fromarray(grey).convert("RGB").save("шкала 1.png")
    code, out, errors = run("шкала 1.png", "--period", 10, "--json")
    result = json.loads(out)
    assert code == 0
    assert errors == ""
    assert result["pitch_y_um"] is None
    assert result["skew_deg"] is None
    assert result["pitch_x_um"] == pytest.approx(0.5, rel=0.0005)
    assert list(home.iterdir()) == []

    planes = [render_slide(replace(slide, kind="dots", blur_px=blur)) for blur in (9, 1, 9)]
    tifffile.imwrite("through focus.tif", np.array(planes), photometric="minisblack")
    code, out, _ = run("through focus.tif", "--period", 10, "--out", "result")
    assert code == 0
    assert "Pitch along y: 0.5" in out
    assert Image.open(tmp_path / "result/lattice.png").width > 1000
    assert "exists already" in run("through focus.tif", "--period", 10, "--out", "result")[2]


@pytest.mark.thorough
def test_the_command_calibrates_the_simulator_by_itself(run):
    code, out, _ = run("--config", "sim:dilute", "--period", 7, "--json")
    result = json.loads(out)
    assert (result["pitch_y_um"], result["pitch_x_um"]) == pytest.approx(
        Simulation.named("dilute").true_pitch_um, rel=0.0005
    )
    assert code == 0
    assert "differs from Micro-Manager's" in result["notes"][-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.png", "--period"),
        ("--period 10", "Give an image"),
        ("missing.png --period 10", "missing.png"),
        ("a.png --period -1", "positive length"),
        ("a.png --period 10", "No regular pattern"),
        ("--indices 1.518 1.49", "--na"),
        ("--gap 10", "Give a stack"),
    ],
)
def test_a_mistake_gets_one_line_and_no_number(run, arguments, message):
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (99, 99), np.uint8)).save("a.png")
    code, out, errors = run(*arguments.split())
    assert code == 1
    assert out == ""
    assert len(errors.splitlines()) == 1
    assert message in errors
