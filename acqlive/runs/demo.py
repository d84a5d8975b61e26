"""The demo: a glass of 2 µm spheres on the simulated confocal, which drifts a little and misjudges its z step."""

from pathlib import Path

from acqlive.files.session_folder import unused_name
from acqlive_analysis import LocateSettings
from acqlive_devices import ScanPlan
from acqlive_devices.sim import Simulation

SIMULATION = Simulation(pixels=(256, 256), depth_um=20, axial_factor=0.96, drift_um_s=(0.06, -0.1))
SETTINGS = LocateSettings(SIMULATION.diameter_um)


def plan(stacks: int) -> ScanPlan:
    return ScanPlan(shallow_um=3, deep_um=15, step_um=0.2, stacks=stacks)


def unused_folder() -> Path:
    return unused_name(Path("acqlive-demo"))
