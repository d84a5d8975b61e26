"""The demo: a crystallite in a fluid of 2 µm spheres on the simulated confocal. They diffuse, and drift a little."""

from pathlib import Path

from acqlive.files.session_folder import unused_name
from acqlive_analysis import LocateSettings
from acqlive_devices import ScanPlan
from acqlive_devices.sim import Simulation

SIMULATION = Simulation("nucleus", pixels=(176, 176), depth_um=23, drift_um_s=(0.06, -0.1), step_between_stacks_um=0.1)
SETTINGS = LocateSettings(SIMULATION.diameter_um)
STACKS = 8
INTERVAL_S = 6.0  # a slow computer keeps it too, so that the lags are even


def plan(stacks: int) -> ScanPlan:
    """The crystallite is in the middle of the scan, with fluid above and below it."""
    return ScanPlan(shallow_um=3, deep_um=20, step_um=0.25, stacks=stacks, interval_s=INTERVAL_S)


def unused_folder() -> Path:
    return unused_name(Path("acqlive-demo"))
