"""The demo's sample and plan."""

import freud
import numpy as np
import pandas as pd
import pytest

import acqlive
from acqlive.runs import demo
from acqlive_devices.sim import SimulatedConfocal

PLAN = demo.plan(demo.STACKS)
UNJUDGED_UM = 2.5  # nearer to a face of the stack, a sphere lacks neighbours


def in_the_crystallite(centres):
    """Those with at least 7 solid bonds to their 12 nearest neighbours, by freud."""
    order = freud.order.SolidLiquid(6, q_threshold=0.7, solid_threshold=7)
    order.compute((freud.Box.cube(500), centres), neighbors={"num_neighbors": 12, "exclude_ii": True})
    return centres[order.num_connections >= 7]


def test_the_crystallite_lies_well_inside_every_stack_with_fluid_around_it():
    confocal = SimulatedConfocal(demo.SIMULATION)
    size = np.array([PLAN.deep_um - PLAN.shallow_um, *np.multiply(demo.SIMULATION.pixels, demo.SIMULATION.pitch_um)])
    for index in range(demo.STACKS):
        confocal.stack([PLAN.shallow_um])
        seconds = index * len(PLAN.positions_um) * confocal.exposure_ms / 1000
        centres = confocal.truth(PLAN.shallow_um, seconds)[["z", "y", "x"]].to_numpy()
        centres = centres[((centres > 0) & (centres < size)).all(axis=1)]
        crystal = in_the_crystallite(centres)
        judged, judged_crystal = (
            np.sum((abs(each - size / 2) < size / 2 - UNJUDGED_UM).all(axis=1)) for each in (centres, crystal)
        )
        assert 80 <= judged_crystal <= 200
        assert judged_crystal > 0.95 * len(crystal)
        assert judged_crystal < 0.25 * judged


def test_the_series_is_short_and_leaves_a_slow_computer_time_for_each_scan():
    scan_s = len(PLAN.positions_um) * SimulatedConfocal(demo.SIMULATION).exposure_ms / 1000
    assert PLAN.interval_s > 4 * scan_s
    assert PLAN.interval_s * PLAN.stacks < 50


@pytest.mark.thorough
def test_no_stack_has_a_fault_and_the_msd_grows_far_above_its_floor(tmp_path, scheduler):
    results = acqlive.acquire(
        demo.SIMULATION,
        shallow=PLAN.shallow_um,
        deep=PLAN.deep_um,
        step=PLAN.step_um,
        stacks=PLAN.stacks,  # with no interval: the frames are the same
        diameter=demo.SIMULATION.diameter_um,
        out=tmp_path / "run",
        scheduler=scheduler,
    )
    assert [list(result.findings) for result in results] == [[]] * demo.STACKS
    tables = [acqlive.read_table(path) for path in sorted((tmp_path / "run/particles").glob("*.csv"))]
    table = pd.concat([each.drop(columns="t").assign(frame=index) for index, each in enumerate(tables)])
    tracks = acqlive.track(table, interval=PLAN.interval_s)  # the recorded times depend on the computer
    assert not tracks.findings
    assert tracks.lost < 0.01 * tracks.links
    msd = np.array(tracks.msd_um2)
    assert len(msd) >= 6
    assert msd[0] > 300 * tracks.noise_floor_um2
    assert (np.diff(msd) > 0).all()
    assert msd[-1] > 2.5 * msd[0]
