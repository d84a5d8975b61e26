"""A PSF that a glass has shown is kept, chosen for a crystal, and named in its record."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import acqlive
from acqlive import AnalysisError, FileError, LocateSettings, cli
from acqlive.calibration import store
from acqlive.gui.widgets.setting_fields import field_for
from acqlive_analysis.settings import OPTIONS
from scenes import render, score_scene

SHAPE = (44, 96, 96)


def session_of(folder, rendered, stack=None, **settings):
    np.save(folder / "stack.npy", rendered.stack if stack is None else stack)
    table = acqlive.locate(folder / "stack.npy", 2, rendered.voxel, out=folder / "run", **settings)
    return acqlive.open_session(folder / "run"), table


@pytest.fixture(scope="module")
def glass(tmp_path_factory):
    return session_of(tmp_path_factory.mktemp("glass"), render("glass", SHAPE))[0].path


@pytest.mark.thorough
def test_a_crystal_borrows_it_and_the_record_names_it(glass, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["acqlive", "calibrate", "--psf-from", str(glass), "--out", str(tmp_path / "psf")])
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    assert "give that folder as --kept-psf" in capsys.readouterr().out
    kept = store.read_psf(tmp_path / "psf").psf
    crystal = render("crystal", SHAPE)
    session, table = session_of(tmp_path, crystal, kept_psf=tmp_path / "psf")
    assert session.settings.kept_psf == kept
    assert f"The saved PSF ({kept.name}) was used." in session.stacks[0].result.notes
    found = score_scene(table, crystal)
    assert (found["recall"], found["false"]) == (1, 0)
    assert found["rms_z"] < 4.4
    assert 0.55 < found["inside_68"] < 0.82
    with pytest.raises(AnalysisError, match="is a crystal"):
        acqlive.calibrate_psf(session.path)


@pytest.mark.thorough
def test_one_of_other_optics_is_not_used_and_changes_nothing(glass):
    kept = acqlive.calibrate_psf(glass).psf
    wider = replace(kept, lateral_um=2 * np.array(kept.lateral_um))
    crystal = render("crystal", SHAPE)
    alone, offered = (acqlive.analyse(crystal.stack, 2, crystal.voxel, kept_psf=psf) for psf in (None, wider))
    assert offered.table.equals(alone.table)
    assert "does not fit this stack" in offered.notes[-1]


@pytest.mark.thorough
def test_a_filtered_stack_calibrates_neither_the_psf_nor_the_z_step(tmp_path):
    rendered = render("glass", SHAPE)
    session, _ = session_of(tmp_path, rendered, ndimage.median_filter(rendered.stack, (1, 3, 3)))
    with pytest.raises(AnalysisError, match="filtered"):
        acqlive.calibrate_psf(session.path)
    with pytest.raises(AnalysisError, match="filtered"):
        acqlive.calibrate_axial(spheres=session.path)


def test_the_window_offers_those_that_are_saved_and_chooses_none(glass, qapp):
    kept = acqlive.calibrate_psf(glass).psf
    field = field_for(OPTIONS["kept_psf"], None)
    assert field.value() is None
    field.widgets[0].setCurrentText(kept.name)
    assert field.value() == kept


def test_what_is_no_kept_psf_is_refused_with_the_cause(glass):
    record = acqlive.calibrate_psf(glass)
    with pytest.raises(AnalysisError, match="joint method only"):
        LocateSettings(2, method="ssf", kept_psf=record.psf)
    with pytest.raises(FileError, match="contains no saved PSF"):
        acqlive.locate(np.zeros((9, 9, 9)), 2, 0.2, kept_psf=glass)
    file = record.folder / store.NAME
    content = json.loads(file.read_text("utf-8"))
    content["psf"]["weights"].pop()
    file.write_text(json.dumps(content), "utf-8")
    with pytest.raises(FileError, match="is damaged"):
        store.read_psf(record.folder)
