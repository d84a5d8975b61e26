"""A run on a drifting microscope with a wrong z step: what is stored, told, and done about it."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

import acqlive
from acqlive import AnalysisError, Microscope, MicroscopeError, Simulation, cli
from acqlive.calibration.from_spheres import check_same_objective, factor_from_spheres, objective_of
from acqlive.calibration.lookup import scale_for
from acqlive.remedies import Remedy, Text, advice, for_the_terminal
from acqlive.results.charts import shifts_chart
from acqlive.results.review import Review
from acqlive.results.usable import HARMS, doubts_about
from acqlive_analysis import Finding, blocks
from acqlive_analysis.quality.fit_findings import DOUBTS
from acqlive_analysis.table import flagged, positions
from scenes import Scene, render_scene, score_scene

FLAWED = Simulation(pixels=(80, 80), depth_um=12, axial_factor=0.93, drift_um_s=(0.3, -0.4))


@pytest.fixture(scope="module")
def session(scheduler, tmp_path_factory):
    """Taken with a factor of 1.02, as a stale calibration might give it."""
    out = tmp_path_factory.mktemp("flawed") / "run"
    acqlive.acquire(FLAWED, shallow=2, deep=9, step=0.2, diameter=2, axial_factor=1.02, out=out, scheduler=scheduler)
    return acqlive.open_session(out)


def run(monkeypatch, capsys, *arguments):
    monkeypatch.setattr("sys.argv", ["acqlive", *map(str, arguments)])
    with pytest.raises(SystemExit) as ended:
        cli.main()
    return ended.value.code, *capsys.readouterr()


def test_the_record_has_each_figure_with_its_error_and_says_which_instant_the_table_is_of(session):
    record = json.loads((session.path / "particles/0000.json").read_text("utf-8"))
    instrument, corrected = record["quality"]["instrument"], record["quality"]["corrected"]
    for name in ("axial_factor", "drift_um", "shake_um", "line_shift_px", "motion_um"):
        assert np.shape(instrument[name]) == np.shape(instrument[f"{name}_error"])
    assert instrument["axial_factor"] == pytest.approx(0.93 / 1.02, abs=0.008)
    assert [finding["kind"] for finding in record["findings"]] == ["axial_scale"]
    assert record["notes"] == session.stacks[0].result.notes
    assert record["notes"][0].startswith("Corrected: a drift during the scan of 3")

    table, times = session.stacks[0].result.table, session.stacks[0].open().times_s(0)
    assert corrected["instant_plane"] == 17.5
    assert table["t"].tolist() == pytest.approx([corrected["instant_s"]] * len(table))
    assert times[18] < corrected["instant_s"] < times[17]
    assert table["t_plane"].is_monotonic_decreasing
    assert table["t_plane"].max() == pytest.approx(times[0], abs=1e-3)


def test_the_outlines_and_the_model_lie_on_the_recorded_stack(session):
    review = Review(session.stacks[0], session.settings)
    shifts = review.spheres.centres - positions(review.table)
    assert np.ptp(shifts, axis=0) == pytest.approx(np.abs([0, *review.quality.instrument.drift_um]), abs=0.03)
    review.load_model()
    assert np.std(review.raw - review._model) < 0.3 * review.raw.std()
    assert not len(review.doubtful.radii)


def test_the_report_has_the_budget_the_note_and_the_shifts_against_time(session, tmp_path):
    page = acqlive.report(session.path, out=tmp_path / "report.html").read_text("utf-8")
    for words in (
        "Error budget",
        "Photon noise",
        "z scale 8.",
        "Corrected: a drift during the scan of",
        'alt="Drift during the scan"',
        "For smaller",
    ):
        assert words in page
    chart = shifts_chart(session.stacks[0].result.quality)
    assert chart.x_label == "Time (s)"
    assert [np.sign(np.polyfit(curve.x, curve.y, 1)[0]) for curve in chart.curves[:2]] == [-1, 1]


def test_the_factor_is_kept_against_the_stages_travel_and_later_runs_use_it(session):
    with Microscope(FLAWED) as microscope:
        record = acqlive.calibrate_axial(spheres=session.path, microscope=microscope)
        assert abs(record.axial_factor - 0.93) < 3 * record.axial_factor_error < 0.015
        assert scale_for(microscope).axial_factor == record.axial_factor
        assert "measured on the particles" in scale_for(microscope).describe()


def test_calibrate_does_the_same_from_the_terminal(session, monkeypatch, capsys):
    code, out, _ = run(monkeypatch, capsys, "calibrate", "--spheres", session.path, "--json")
    assert code == 0
    assert json.loads(out)["axial_factor"] == pytest.approx(0.93, abs=0.008)


def test_another_objectives_factor_is_refused():
    devices = {
        "roles": {"objective": {"device": "Turret", "name": "Label"}},
        "properties": {"Turret": {"Label": "20x"}},
    }
    with Microscope(FLAWED) as microscope, pytest.raises(MicroscopeError, match="taken with the objective '20x'"):
        check_same_objective(objective_of({"devices": devices}), microscope.optics.get("objective"))


def test_one_option_applies_the_factor_to_a_file(session, monkeypatch, capsys, tmp_path):
    stack = session.stacks[0]
    factor = stack.result.quality.instrument.axial_factor
    arguments = ("locate", stack.path, "--diameter", 2, "--axial-factor", factor, "--out", tmp_path)
    code, out, err = run(monkeypatch, capsys, *arguments)
    assert (code, err) == (0, "")
    assert "No fault found.\n  Corrected: a drift" in out
    again = acqlive.open_session(tmp_path).stacks[0]
    assert again.open().voxel_um() == pytest.approx(stack.open().voxel_um() * [factor, 1, 1])
    assert again.result.volume_fraction == pytest.approx(stack.result.quality.true_volume_fraction, abs=0.01)
    assert acqlive.calibrate_axial(spheres=tmp_path).axial_factor == pytest.approx(0.93, abs=0.008)


def test_the_advised_factor_is_the_same_whatever_wrong_factor_was_given(session, monkeypatch, capsys, tmp_path):
    stack, right = session.stacks[0], pytest.approx(FLAWED.axial_factor / 1.02, abs=0.01)
    assert stack.result.findings[0].remedy.value == right

    _, out, _ = run(
        monkeypatch, capsys, "locate", stack.path, "--diameter", 2, "--axial-factor", 0.85, "--out", tmp_path
    )
    assert "The z step in use includes an axial factor of 0.850. The true z step is 1.0" in " ".join(out.split())
    assert float(re.search(r"--axial-factor (\d\.\d+)", out)[1]) == right
    [of_the_msd] = doubts_about([acqlive.open_session(tmp_path).stacks[0].result], "the MSD")
    assert of_the_msd.remedy.value == right

    file = stack.open()
    with pytest.warns(UserWarning, match="includes an axial factor of 0.850") as warned:
        acqlive.locate(file.read(0), 2, file.voxel_um(), axial_factor=0.85)
    assert (warned[0].filename, Text(warned[0].message).remedy.value) == (__file__, right)


def test_the_msd_is_said_to_be_wrong_by_the_square_of_the_simulated_z_scale(session):
    [finding] = doubts_about([session.stacks[0].result], "the MSD")
    step, msd = map(float, re.findall(r"([\d.]+) % too (?:large|high)", finding.text))
    stretch = 1.02 / FLAWED.axial_factor  # of every length along z in the table
    assert step == pytest.approx(100 * (stretch - 1), abs=1.5)
    assert msd == pytest.approx(100 * (stretch**2 - 1), abs=3)
    assert finding.remedy.value == pytest.approx(1 / stretch, abs=0.008)


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (0.96, "The z step is 4.2 % too large in stacks 0-2, so the MSD along z is 8.5 % too high."),
        (1.25, "The z step is 20 % too small in stacks 0-2, so the MSD along z is 36 % too low."),
    ],
)
def test_a_wrong_z_step_comes_with_the_factor_that_corrects_the_msd(session, factor, words):
    result = session.stacks[0].result
    quality = replace(result.quality, instrument=replace(result.quality.instrument, axial_factor=factor))
    of_format_1 = replace(result.findings[0], remedy=Remedy("axial_factor"))  # which stored no value
    result = replace(result, quality=quality, findings=(of_format_1,))
    [finding] = doubts_about([replace(result, index=index) for index in range(3)], "the MSD")
    assert finding.kind == "doubtful_stacks"
    assert finding.text.startswith(words)
    assert for_the_terminal(advice(finding)).endswith(f"multiplied by {factor}, using --axial-factor {factor}.")


@pytest.mark.parametrize("kind", [*DOUBTS, "missed", "flow", "overlap"])
def test_any_other_fault_of_the_stacks_comes_with_its_harm_and_its_own_words(session, kind):
    """A z step without a remedy is one that other faults may have feigned, so no factor is offered."""
    result = session.stacks[0].result
    used = [replace(result, index=index, findings=(Finding(kind, f"Fault {index}. Repair it."),)) for index in (1, 2)]
    [finding] = doubts_about(used, "the structure", also=[kind])
    assert finding.text.startswith(f"The structure may be wrong. In stacks 1-2, {HARMS[kind]}.")
    assert finding.text.endswith("stack 2. Fault 2. Repair it.")
    assert finding.remedy is None
    assert not list(doubts_about(used, "the structure", also=[kind], but=[kind]))


def test_a_bare_table_comes_with_a_warning_of_the_z_step(session):
    with pytest.warns(UserWarning, match=r"The true z step is 0\.9"):
        acqlive.locate(session.stacks[0].path, 2)


def test_a_factor_is_not_kept_if_the_stages_step_is_unknown(session, tmp_path):
    np.save(tmp_path / "a.npy", session.stacks[0].open().read(0))
    with pytest.raises(AnalysisError, match="does not record the z step of the stage"):
        factor_from_spheres([replace(session.stacks[0], path=tmp_path / "a.npy", voxel_um=(0.19, 0.16, 0.16))])


def test_an_absurd_factor_and_a_session_without_one_are_refused(session, tmp_path):
    with pytest.raises(AnalysisError, match="near 1, not 92"):
        acqlive.locate(session.stacks[0].path, 2, axial_factor=92)
    acqlive.locate(session.stacks[0].path, 2, method="centroid", out=tmp_path)
    with pytest.raises(AnalysisError, match="Analyse one with the joint fit"):
        acqlive.calibrate_axial(spheres=tmp_path)


@pytest.mark.thorough
def test_the_blocks_of_a_drifting_stack_are_joined_at_one_instant(monkeypatch, tmp_path):
    rendered = render_scene(Scene({"drift_um_s": (0.2, -0.3), "shake_um": (0, 0.015, 0.015)}), (130, 72, 72))
    np.save(tmp_path / "deep.npy", rendered.stack)
    monkeypatch.setattr(blocks, "MOST_VOXELS", 100 * 72 * 72)
    assert len(blocks.split(rendered.stack.shape, np.array(rendered.voxel), 2)) == 2
    table = acqlive.locate(tmp_path / "deep.npy", 2, rendered.voxel)
    figures = score_scene(table, rendered)
    assert (figures["recall"], figures["false"]) == (1, 0)
    assert max(figures["offset_xy"], figures["rms_xy"]) < 10
    inner = positions(table[~flagged(table, "edge")])
    assert not cKDTree(inner).query_pairs(1)
