"""Looking at a series, following one that other software saves, and taking it away."""

import re
import shutil
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PyQt6.QtCore import QPointF, Qt
from PyQt6.QtWidgets import QLabel

import acqlive
from acqlive import Simulation
from acqlive.control.writing import ExportRequest
from acqlive.gui.main_window import Step
from acqlive.pipeline.cluster_workers import ClusterWorkers
from acqlive.runs.batch import Batch
from driving import answer, assert_fits, choose, click, dialog, errors, field, give_path, press, type_in, until
from motions import EXPERIMENTS, run
from scenes import render
from tracks import imaged
from waiting import LONGEST_WAIT_S

FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"
SAMPLE = Simulation(volume_fraction=0.45, pixels=(88, 88), depth_um=14, diffusion_um2_s=0.002, drift_um_s=(0.03, 0))
JARGON = re.compile(r"\(s\)|--[a-z]|hough|hollow|can bear|\d and \d+ of")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return imaged(SAMPLE, tmp_path_factory.mktemp("series"), stacks=3, planes=40, wait_s=3)


@pytest.fixture
def session(original, tmp_path):
    return shutil.copytree(original.folder.parent, tmp_path / "copy") / "session"


@pytest.fixture
def page(window, session):
    window.go_to(Step.RESULTS)
    window.workbench.results.open(session)
    until(lambda: window.results.summary.text().startswith("Stack 2:") and window.workbench.tracks.state.distances)
    window.results.refresh()
    return window.results


def test_every_tab_fits_and_speaks_plainly(window, page):
    window.workbench.results.pick(5, window.workbench.results.state.review).result()
    for place in range(page.tabs.count()):
        page.tabs.setCurrentIndex(place)
        assert_fits(window)
    for panel in (page.quality, page.dynamics):
        page.tabs.setCurrentWidget(panel)
        for place in range(panel.choice.count()):
            choose(panel.choice, panel.choice.itemText(place))
            assert_fits(window)
    assert [label.text() for label in window.findChildren(QLabel) if JARGON.search(label.text())] == []
    figures = page.quality.figures.values
    assert re.fullmatch(r"none of \d+ complete particles", figures["Overlapping particles"].text())
    assert float(figures["Polydispersity"].text()[:-1]) == pytest.approx(100 * SAMPLE.polydispersity, rel=0.25)


def test_the_sliders_and_the_cursor_lead_through_the_series(window, page, session):
    view, stacks = page.view, tifffile.imread(session.parent / "series.ome.tif")
    view.sliders.plane.setValue(7)
    view.sliders.stack.setValue(1)
    until(lambda: page.summary.text().startswith("Stack 1:"))
    assert np.array_equal(view.slices.xy.own.image.image, stacks[1, 7])
    white = view.slices.xy.own.image.levels[1]
    view.sliders.white.setValue(50)
    assert view.slices.xy.own.image.levels[1] < 0.7 * white
    view.slices.scene().sigMouseMoved.emit(view.slices.xy.mapViewToScene(QPointF(30 * 0.16, 50 * 0.16)))
    assert view.slices.caption.toPlainText() == f"x  4.80 µm\ny  8.00 µm\nz  1.40 µm\nlevel  {stacks[1, 7, 50, 30]}"

    press(window, "V")
    before = until(lambda: view.solid.solid)
    press(window, "+")
    until(lambda: view.solid.solid is not before and view.solid.solid.width_um < before.width_um)
    length_um, reaches = view.solid.axes()
    px_per_um = max(view.solid.width(), view.solid.height()) / view.solid.solid.width_um
    on_screen = sum(reach.x() ** 2 + reach.y() ** 2 for reach in reaches.values())
    assert on_screen == pytest.approx(2 * (length_um * px_per_um) ** 2)


def test_a_sorted_table_leads_to_its_sphere_whose_curves_show_its_own_error(window, page, session):
    table = acqlive.read_table(session / "particles/0002.csv")
    page.tabs.setCurrentWidget(page.table)
    until(lambda: page.table.model().rowCount() == len(table))
    page.table.sortByColumn(5, Qt.SortOrder.AscendingOrder)
    page.table.selectRow(0)
    best = table.loc[table[["cov_xx", "cov_yy", "cov_zz"]].sum(axis=1).idxmin()]
    until(lambda: page.particle.figures.values["x"].text().startswith(f"{best['x']:.4f}"))
    assert page.table.currentIndex().row() == 0
    assert page.view.slices.point * [0.2, 0.16, 0.16] == pytest.approx(best[["z", "y", "x"]].to_list(), abs=0.1)
    page.tabs.setCurrentWidget(page.particle)
    offsets_nm, rise = page.particle.chi2["x"].getData()
    assert np.interp(1e3 * best["cov_xx"] ** 0.5, offsets_nm, rise) == pytest.approx(1, abs=0.05)
    choose(page.particle.source, "Estimate of Jenkins & Egelhaaf (2008)")
    assert page.particle.chi2["x"].getData()[0].max() > 10 * offsets_nm.max()


@pytest.mark.thorough
def test_tables_tracks_and_charts_are_exported(window, page, session):
    click(page.stacks.export)
    answer(dialog(window, "Export"), "Export")
    until((session / "export/view.png").exists)
    assert pd.read_csv(session / "export/particles.csv")["particle"].value_counts().max() == 3
    assert (session / "export/tracks.csv").exists()
    for folder in ("series", "stack-2"):
        assert {path.suffix for path in (session / "export" / folder).iterdir()} == {".png", ".svg", ".csv"}
    assert errors(window) == []


def test_a_session_that_lacks_a_result_is_resumed(window, session):
    for path in session.glob("particles/0001.*"):
        path.unlink()
    window.go_to(Step.RESULTS)
    window.workbench.results.open(session)
    click(window.results.stacks.resume)
    until(lambda: window.workbench.tracks.state.tracks.stacks == [0, 1, 2] and not window.workbench.busy)
    until(window.results.stacks.resume.isHidden)
    assert errors(window) == []


def test_a_running_analysis_shows_and_its_folders_do_not_pile_up_numbers(window, page, session, monkeypatch):
    run, seen = Batch.run, threading.Event()
    monkeypatch.setattr(Batch, "run", lambda batch: (seen.wait(), batch.stop(), run(batch))[2])
    for name in ("session-2", "session-3"):
        seen.clear()
        click(page.stacks.analyse)
        settings = dialog(window, "Analyse")
        choose(field(settings, "method"), "Centroid")
        assert settings.folder.value().name == name
        answer(settings, "Analyse")
        until(lambda: "is being analysed" in page.summary.text() and page.stacks.busy.isVisible())
        assert "in the queue" in page.stacks.list.item(2).text()
        assert until(window.status.text) == page.stacks.doing.text()
        seen.set()
        until(lambda: page.stacks.busy.isHidden() and page.stacks.analyse.text().startswith("Analyse"))


@pytest.mark.thorough
def test_a_watch_asks_for_the_voxel_names_its_files_and_tracks_as_they_come(window, original, tmp_path, monkeypatch):
    page, stacks = window.results, tifffile.imread(original.folder.parent / "series.ome.tif")
    tifffile.imwrite(tmp_path / "<b>t0.tif", stacks[0])
    window.go_to(Step.RESULTS)
    for second_try in (False, True):
        click(page.stacks.watch)
        give_path(window, "Open a folder to watch", tmp_path)
        answer(dialog(window, "Watch"), "Watch")
        question = dialog(window, "About this file")
        if not second_try:
            answer(question, "Cancel")
            until(lambda: "Give it in µm with “Voxel size”." in page.summary.text())
            click(page.stacks.analyse)
            until(lambda: not window.workbench.busy)
    for axis, size in zip("zyx", ("0.2", "0.16", "0.16"), strict=True):
        type_in(question.voxel[axis], size)
    seen, attempt = threading.Event(), ClusterWorkers._attempt
    monkeypatch.setattr(ClusterWorkers, "_attempt", lambda *given: (seen.wait(LONGEST_WAIT_S), attempt(*given))[1])
    answer(question, "Open")
    until(lambda: page.stacks.first_look.text().startswith("Stack 0, preliminary: about "))
    seen.set()
    until(lambda: page.stacks.first_look.isHidden() and "particles" in page.summary.text())
    tifffile.imwrite(tmp_path / "<b>t1.tif", stacks[1])
    page.tabs.setCurrentWidget(page.dynamics)
    until(lambda: "Give the interval" in page.dynamics.doubts.text())
    assert page.stacks.list.item(1).text().endswith("<b>t1.tif")
    type_in(page.dynamics.interval, "1 min")
    until(lambda: page.dynamics.figures.values["MSD at the shortest lag"].text().endswith("at 60 s"))
    assert "noise floor" in [curve.name() for curve in page.dynamics.chart.plot.listDataItems()]
    choose(page.view.colouring, "displacement")
    until(page.view.scale.isVisible)
    assert not any(JARGON.search(message.text) for message in window.workbench.messages.all)
    assert errors(window) == []


def test_the_tabs_show_the_series_of_the_selected_stack_and_each_has_its_own_charts(window, tmp_path):
    shutil.copytree(FIXTURES / "files", tmp_path / "files")
    window.go_to(Step.RESULTS)
    window.workbench.results.open(shutil.copytree(FIXTURES / "836f83e/watched", tmp_path / "old/watched"))
    page = window.results
    until(lambda: page.place.text() == "Series: position 1")
    assert page.series.curves["particles"].getData()[1].tolist() == [121, 115]
    window.workbench.results.select(0)
    until(lambda: page.place.text() == "Series: position 0")
    assert page.series.curves["particles"].getData()[1].tolist() == [117, 115]
    page.tabs.setCurrentWidget(page.dynamics)
    until(lambda: page.dynamics.figures.values["Linked particles"].text().endswith("over 2 stacks"))
    assert_fits(window)
    window.workbench.writing.export(ExportRequest(tmp_path / "out", None, charts=True)).result()
    drifts = [pd.read_csv(tmp_path / f"out/position-{position}/drift.csv") for position in (0, 1)]
    assert [drift.query("curve == 'x'")["Drift (µm)"].round(2).tolist() for drift in drifts] == [[0, -0.28]] * 2


def test_the_dynamics_show_the_flow_and_can_keep_it_and_an_empty_chart_says_why(window, tmp_path):
    panel = window.results.dynamics
    window.go_to(Step.RESULTS)
    window.results.tabs.setCurrentWidget(panel)
    assert "needs two analysed stacks" in panel.chart.why_empty.text()
    window.workbench.results.open(run(EXPERIMENTS["stuck layer, sheared"], tmp_path).folder)
    until(lambda: panel.figures.values["Linked particles"].text().endswith("over 8 stacks"))
    assert panel.figures.values["Shear rate"].text().startswith("x 0.01")
    assert (
        panel.figures.values["Arrested fraction"].isVisible(),
        panel.figures.values["Settling speed"].isVisible(),
    ) == (True, False)
    assert panel.chart.why_empty.isHidden()
    for title in ("Van Hove function", "Self-intermediate scattering", "MSD by waiting time", "Flow against depth"):
        choose(panel.choice, title)
        assert any(curve.opts["connect"] == "pairs" for curve in panel.chart.plot.listDataItems())  # the error bars
    assert_fits(window)
    without = window.workbench.tracks.state.tracks.msd_um2[0]
    click(panel.keep_flow)
    until(lambda: panel.figures.values["MSD at the shortest lag"].text().endswith("including the flow"))
    assert window.workbench.tracks.state.tracks.msd_um2[0] > 5 * without
    window.workbench.writing.export(ExportRequest(tmp_path / "out", None, tracks=True, charts=True)).result()
    assert "MSD with the flow (µm²)" in pd.read_csv(tmp_path / "out/series/mean-squared-displacement.csv")


def test_a_message_that_advises_to_resume_has_that_button(window, session):
    (session / "particles/0001.json").write_text("")
    window.workbench.results.open(session)
    until(lambda: "Create it again with “Resume” on the page “Results”." in window.messages.news.text())
    assert window.messages.mend.text() == "Resume"
    click(window.messages.mend)
    until(lambda: "1 stack analysed" in window.messages.news.text())
    assert window.step is Step.RESULTS
    assert not window.messages.mend.isVisible()
    assert acqlive.open_session(session).warnings == ()


@pytest.mark.filterwarnings("ignore:The particles given as")
@pytest.mark.thorough
def test_a_verdict_that_advises_other_settings_has_a_button_for_them(window, tmp_path):
    np.save(tmp_path / "dark.npy", render("dark").stack[:36, :64, :64])
    with pytest.warns(UserWarning, match="using `dark=True`"):
        acqlive.locate(tmp_path / "dark.npy", 2, (0.2, 0.16, 0.16), out=tmp_path / "run")
    window.go_to(Step.RESULTS)
    results = window.workbench.results
    results.open(tmp_path / "run")
    until(window.results.mend.isVisible)
    assert_fits(window)
    click(window.results.mend)
    until(lambda: results.state.settings.dark and results.state.review and not results.state.analysing)
    until(lambda: window.results.verdict.text() == "No fault found.")
    assert not window.results.mend.isVisible()
