"""Planes that do not follow on from each other."""

import numpy as np
import pytest

from acqlive_analysis import LocateSettings, locate
from acqlive_analysis.quality.planes import PlaneChecks, check_planes, of_all_blocks
from acqlive_analysis.stack import Stack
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
