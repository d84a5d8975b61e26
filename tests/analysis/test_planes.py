"""Planes that do not follow on from each other."""

import numpy as np
import pytest

from acqlive_analysis import LocateSettings, locate
from acqlive_analysis.quality.planes import PlaneChecks, check_planes, of_all_blocks
from acqlive_analysis.stack import Stack
from acqlive_devices.sim import SimulatedConfocal, Simulation
from scenes import SCENES, render

SHAPE = (40, 80, 80)
NOISE = np.random.default_rng(0).normal(120, 8, SHAPE).astype(np.uint16)


def checked(stack):
    return check_planes(Stack.from_array(stack, (0.2, 0.16, 0.16)), 2.0)


@pytest.mark.parametrize("name", [*SCENES, "cover-slip", "square-crystal", "blurred"])
def test_an_ordinary_stack_passes(name):
    rendered = render(name, SHAPE)
    assert check_planes(Stack.from_array(rendered.stack, rendered.voxel), rendered.diameter) == PlaneChecks()


def test_an_empty_stack_passes():
    assert checked(NOISE) == PlaneChecks()


@pytest.mark.parametrize(
    ("plane", "expected"),
    [
        (lambda stack: 0, PlaneChecks(blank=[20])),
        (lambda stack: stack[19], PlaneChecks(repeated=[20])),
        (lambda stack: stack[5], PlaneChecks(out_of_line=[20])),
        (lambda stack: NOISE[0], PlaneChecks(out_of_line=[20])),
    ],
)
def test_a_bad_plane_is_found(plane, expected):
    stack = render("glass", SHAPE).stack.copy()
    stack[20] = plane(stack)
    assert checked(stack) == expected


def test_a_blank_plane_is_found_within_a_border_of_nans():
    stack = render("glass", SHAPE).stack.astype(np.float32)
    stack[20] = 0
    stack[:, :, :8] = np.nan
    assert checked(stack) == PlaneChecks(blank=[20])


@pytest.mark.parametrize("others", [["noise"], ["gel"], ["gel", "noise"]])
def test_channels_that_take_turns_are_counted(others):
    channels = [NOISE if name == "noise" else render(name, SHAPE).stack for name in ["glass", *others]]
    assert checked(np.stack(channels, axis=1).reshape(-1, *SHAPE[1:])).channels == len(channels)


def test_one_plane_against_time_is_not_a_stack():
    movie = render("glass", SHAPE).stack[20] + NOISE * 4
    assert checked(movie).unchanging
    located = locate(movie, (0.2, 0.16, 0.16), LocateSettings(2, "centroid"))
    assert [finding.kind for finding in located.findings] == ["not_a_stack"]


def test_the_planes_of_blocks_are_numbered_as_in_the_stack():
    blocks = [PlaneChecks(blank=[28]), PlaneChecks(blank=[3], repeated=[9])]
    assert of_all_blocks(blocks, [0, 25]) == PlaneChecks(blank=[28], repeated=[34])


def scanned(depths_um, **sample):
    confocal = SimulatedConfocal(Simulation(pixels=SHAPE[1:], depth_um=14, **sample))
    return confocal.stack(depths_um)


@pytest.mark.parametrize("still", [range(4), range(12, 17), range(27, 30)])
def test_planes_at_which_the_focus_stood_still_are_found(still):
    steps = [0 if plane in still[1:] else 0.2 for plane in range(30)]
    assert checked(scanned(3 + np.cumsum(steps))) == PlaneChecks(unmoved=[*still])


@pytest.mark.parametrize(("first_um", "step_um"), [(0.8, 0.2), (0.6, 0.4), (0.7, 0.3), (0.9, 0.05), (-2, 0.25)])
def test_the_like_planes_in_the_middle_of_a_crystals_layer_pass(first_um, step_um):
    stack = scanned(first_um + step_um * np.arange(30), arrangement="crystal", polydispersity=0.01)
    assert check_planes(Stack.from_array(stack, (step_um, 0.16, 0.16)), 2.0).unmoved == []
