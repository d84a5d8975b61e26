"""The structure in the window: colours, the fluid hidden, tracks, a region, playing, and the 3D view."""

import shutil

import numpy as np
import pandas as pd
import pytest
from PyQt6.QtCore import QPointF, Qt
from PyQt6.QtTest import QTest

import acqlive
from acqlive import Region, Simulation
from acqlive.gui.main_window import Step
from acqlive.results.colouring import Colouring
from driving import answer, assert_fits, choose, click, dialog, errors, press, type_in, until
from tracks import imaged

SAMPLE = Simulation("nucleus", pixels=(128, 128), depth_um=20, diffusion_um2_s=0.001)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return imaged(SAMPLE, tmp_path_factory.mktemp("series"), stacks=3, planes=70, wait_s=3)


@pytest.fixture
def session(original, tmp_path):
    return shutil.copytree(original.folder.parent, tmp_path / "copy") / "session"


@pytest.fixture
def page(window, session):
    window.go_to(Step.RESULTS)
    bench = window.workbench
    bench.results.open(session)
    until(lambda: len(bench.structure.state.structure.stacks) == 3 and bench.tracks.state.distances)
    window.results.tabs.setCurrentWidget(window.results.structure)
    until(lambda: "classified" in window.results.structure.figures.values["Crystalline fraction"].text())
    window.results.refresh()
    return window.results


def by_the_command(session, **choices):
    return acqlive.structure(session, out=session / "asked", overwrite=True, warn=lambda _: None, **choices)


def outlines(page):
    return page.view.slices.xy.own.outlines.curves


def next_picture(view, change):
    before = view.solid.solid
    change()
    return until(lambda: view.solid.solid is not before and view.solid.solid).picture


def test_the_window_shows_what_the_command_writes_and_all_of_it_fits(window, page, session):
    found = by_the_command(session)
    assert window.workbench.structure.state.structure.stacks == found.stacks
    assert found.stacks[2].largest_crystallite > 40
    assert (
        page.structure.figures.values["Largest crystallite"]
        .text()
        .endswith(f"{found.stacks[2].largest_crystallite} particles")
    )
    assert page.structure.doubts.text() == ""
    click(page.view.region)
    click(page.view.in_3d)
    assert page.structure.choice.count() == 9
    for place in range(page.structure.choice.count()):
        choose(page.structure.choice, page.structure.choice.itemText(place))
        assert_fits(window)
    for in_3d in (True, False):
        page.view.in_3d.setChecked(in_3d)
        for colouring in Colouring:
            choose(page.view.colouring, colouring.value)
            QTest.qWait(10)
    assert page.tabs.tabBar().sizeHint().width() <= page.tabs.width()
    assert errors(window) == []


def test_the_fluid_is_hidden_by_the_test_that_the_user_sets(window, page, session):
    everyone = len(outlines(page))
    press(window, "H")
    table = by_the_command(session).table.query("frame == 2 and crystalline == 1")
    assert 5 < len(outlines(page)) < everyone / 2
    middles = outlines(page)[:, :-1].mean(axis=1)
    assert np.linalg.norm(middles[:, None] - table[["x", "y"]].to_numpy(), axis=2).min(axis=1).max() < 0.05
    before = len(outlines(page))
    type_in(page.structure.least_bonds, "12")
    until(lambda: 0 < len(outlines(page)) < before)
    type_in(page.structure.neighbours, "8")
    until(lambda: errors(window))
    assert "from 1 to 8" in errors(window)[0]


def test_a_region_that_is_drawn_or_typed_restricts_the_structure_the_dynamics_and_the_export(window, page, session):
    bench, slices = window.workbench, page.view.slices
    click(page.view.region)
    start, end = (slices.mapFromScene(slices.xz.mapViewToScene(QPointF(*at))) for at in ((0.3, 3), (20, 9)))
    QTest.mouseMove(slices.viewport(), start)
    QTest.mousePress(slices.viewport(), Qt.MouseButton.LeftButton, pos=start)
    for place in (start + (end - start) / 2, end):
        QTest.qWait(30)
        QTest.mouseMove(slices.viewport(), place)
    QTest.mouseRelease(slices.viewport(), Qt.MouseButton.LeftButton, pos=end)
    drawn = until(lambda: bench.results.state.region)
    assert (drawn.x, drawn.y) == (None, None)
    assert drawn.z == pytest.approx((3, 9), abs=0.21)
    until(lambda: page.region.fields["z"][1].value() == drawn.z[1])

    type_in(page.region.fields["z"][1], "1")
    assert "smaller one first" in page.region.note.text()
    assert bench.results.state.region == drawn
    type_in(page.region.fields["z"][1], "10")
    type_in(page.region.fields["x"][0], "6000 nm")
    region = Region(z=(drawn.z[0], 10), x=(6, 20.32))
    until(lambda: bench.tracks.state.tracks.region == region and bench.structure.state.structure.region == region)
    until(lambda: not bench.structure.state.waiting)
    assert bench.structure.state.structure.stacks == by_the_command(session, region=region).stacks

    click(page.stacks.export)
    export = dialog(window, "Export")
    export.structure.setChecked(True)
    answer(export, "Export")
    until((session / "export/view.png").exists)
    assert pd.read_csv(session / "export/structure.csv")["x"].min() > 6
    assert pd.read_csv(session / "export/particles.csv").query("crystalline == 1")["z"].max() < 10
    assert (session / "export/structure/bond-order.png").exists()

    click(page.view.region)
    until(lambda: not (bench.tracks.state.tracks.region or bench.structure.state.structure.region))
    assert not page.region.isVisible()
    assert errors(window) == []


def test_the_tracks_lead_to_where_each_sphere_was(window, page, session, original):
    press(window, "T")
    trails = until(lambda: (found := window.workbench.tracks.state.trails) is not None and [found])[0]
    centres = window.workbench.results.state.review.spheres.centres
    same = np.linalg.norm(centres[:, None] - original.seen[2], axis=2).argmin(axis=1)
    true = np.moveaxis(original.paths[::-1, same] - original.paths[2, same], 0, 1)
    assert np.median(np.linalg.norm(trails - true, axis=2)[:, 2]) < 0.3 * np.median(np.linalg.norm(true[:, 2], axis=1))
    until(lambda: page.view.slices.xy.own.trails.isVisible() and len(page.view.slices.xy.own.trails.curves) > 30)
    press(window, "T")
    until(lambda: not page.view.slices.xy.own.trails.isVisible())


def test_playing_goes_round_the_series_until_it_is_stopped(window, page):
    choose(page.view.colouring, "crystalline")
    seen = [2]
    click(page.view.player.button)

    def has_gone_round():
        if (index := window.workbench.results.state.selected) != seen[-1]:
            seen.append(index)
        return len(seen) == 5

    until(has_gone_round)
    assert seen == [2, 0, 1, 2, 0]
    press(window, "L")
    stopped_at = window.workbench.results.state.selected
    QTest.qWait(700)
    assert window.workbench.results.state.selected == stopped_at


def test_the_3d_view_has_a_box_a_cutting_plane_and_the_ellipsoids(window, page):
    view = page.view
    whole = next_picture(view, lambda: click(view.in_3d))
    cut = next_picture(view, lambda: choose(view.cut, "Cut at z"))
    assert "Cut at z = 6.9 µm" in view.key.text()
    only_the_box = next_picture(view, lambda: view.cut_place.setValue(view.cut_place.maximum()))
    next_picture(view, lambda: choose(view.cut, "No cut"))
    ellipsoids = next_picture(view, lambda: click(view.ellipsoids))
    covered = [np.count_nonzero(picture[..., 3]) for picture in (only_the_box, ellipsoids, cut, whole)]
    assert 1000 < covered[0] < covered[1] < covered[2] < covered[3]
    assert "magnified" in view.key.text()
