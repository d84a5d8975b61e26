"""By how much listening slows another program's run: the same run with and without, in turn.

    python benchmarks/listening.py [--pairs 5] [--exposure 20]

The host is pymmcore-plus's own runner. Its camera plays a stack of a glass back, and takes the exposure for each frame.
Every stack is saved and analysed meanwhile, on the listener's own local cluster, whose start falls into each run.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pymmcore_plus
import useq
from pymmcore_plus.mda import MDAEngine

import acqlive
from acqlive_devices.sim import SimulatedConfocal, Simulation

PLANES = 60
STACKS = 10
STEP_UM = 0.2
PLAN = useq.MDASequence(
    z_plan={"absolute": (3 + STEP_UM * np.arange(PLANES)).tolist()}, time_plan={"interval": 0, "loops": STACKS}
)


def play_back(confocal):
    """Rendering would keep a core busy, as no camera does."""
    planes = confocal.stack(PLAN.z_plan.absolute)
    SimulatedConfocal.frame = lambda self: planes[int(np.clip(round((self.position_um - 3) / STEP_UM), 0, PLANES - 1))]


def timed(core):
    started = time.perf_counter()
    core.mda.run(PLAN)
    return time.perf_counter() - started


def compare(core, pairs):
    """The seconds of each run alone, and of each that is listened to."""
    alone, listened = [], []
    for _ in range(pairs):
        alone.append(timed(core))
        with tempfile.TemporaryDirectory() as scratch:
            with acqlive.listen(core, diameter=2, out=Path(scratch) / "run") as listener:
                listened.append(timed(core))
            assert sum(bool(result.particles) for result in listener.results) == STACKS
    return np.array(alone), np.array(listened)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=5)
    parser.add_argument("--exposure", type=float, default=20, help="in ms")
    arguments = parser.parse_args()
    pymmcore_plus.configure_logging(stderr_level="WARNING")
    with acqlive.Microscope(Simulation(depth_um=18)) as microscope:
        core = microscope.core
        play_back(microscope.simulator)
        core.setExposure(arguments.exposure)
        for name, sequenced in (("stepped", False), ("sequenced", True)):
            core.mda.set_engine(MDAEngine(core, use_hardware_sequencing=sequenced))
            alone, listened = compare(core, arguments.pairs)
            percents = 100 * (listened / alone - 1)
            print(
                f"{name}: {np.median(alone):.2f} s alone; listening adds {np.median(percents):.2f} % "
                f"({percents.min():.2f} to {percents.max():.2f} %)",
                flush=True,
            )
