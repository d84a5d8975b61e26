"""What a long series costs in each command.

python benchmarks/length.py growth   # one OME-TIFF of 200 time points, and one of 2,000
python benchmarks/length.py tables   # 300 tables of 3,000 rows, beside pandas
python benchmarks/length.py live     # what tracking costs for each new stack, early and late in a run of 1,000
"""

import sys
import tempfile
import time
import warnings
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

import acqlive
from acqlive import Simulation
from acqlive.results.tracks.tracker import Tracker
from scenes import render
from tracks import tabled


def timed(job):
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def costs(folder, time_points):
    """The stacks are small and the method quick, so that all else that a stack costs shows."""
    stack = render("glass").stack[:30, :56, :56]
    noise = np.random.default_rng(0).integers(0, 20, (time_points, *stack.shape), stack.dtype)
    times = (10.0 * np.arange(time_points)[:, None] + 0.05 * np.arange(len(stack))).ravel().tolist()
    sizes = {"PhysicalSizeZ": 0.2, "PhysicalSizeY": 0.16, "PhysicalSizeX": 0.16}
    file, session = folder / f"{time_points}.ome.tif", folder / str(time_points)
    tifffile.imwrite(file, stack + noise, metadata={"axes": "TZYX", "Plane": {"DeltaT": times}, **sizes})
    jobs = {"locate": lambda: acqlive.locate(file, 2, method="centroid", out=session)}
    jobs |= {
        name: lambda name=name: getattr(acqlive, name)(session) for name in ("resume", "track", "export", "report")
    }
    return {name: timed(job) for name, job in jobs.items()}


def growth(folder):
    costs(folder, 3)  # the kernels and the libraries are loaded
    short, long = costs(folder, 200), costs(folder, 2000)
    for name in short:
        print(f"{name:7} {short[name]:6.2f} s and {long[name]:6.2f} s: {long[name] / short[name]:.1f} times")


def tables(folder):
    def steps(rng, shape):
        return rng.normal(0, 0.02, shape)

    sample = Simulation(pixels=(270, 270), depth_um=18)
    session = tabled(sample, folder, 0, stacks=300, drift_um=(0, 0.01, 0.01), steps=steps).folder
    paths = sorted(session.glob("particles/*.csv"))
    print(f"{len(paths)} tables of {len(pd.read_csv(paths[0]))} rows")
    jobs = {
        "pandas reads": lambda: [pd.read_csv(path) for path in paths],
        "acqlive reads": lambda: [acqlive.read_table(path) for path in paths],
        "pandas reads and writes": lambda: pd.concat(map(pd.read_csv, paths)).to_csv(folder / "all.csv", index=False),
        "track": lambda: acqlive.track(session),
        "track again": lambda: acqlive.track(session),
        "export": lambda: acqlive.export(session),
        "report": lambda: acqlive.report(session),
    }
    took = {name: timed(job) for name, job in jobs.items()}
    for name, seconds in took.items():
        print(f"{name:24} {seconds:6.2f} s")
    print(f"Reading: {took['acqlive reads'] / took['pandas reads']:.2f} times pandas")
    print(f"Export: {took['export'] / took['pandas reads and writes']:.2f} times pandas")


def live(folder):
    def steps(rng, shape):
        return rng.normal(0, 0.02, shape)

    sample = Simulation(pixels=(160, 160), depth_um=18)
    session = acqlive.open_session(tabled(sample, folder, 0, stacks=1000, drift_um=(0, 0.01, 0.01), steps=steps).folder)
    print(f"{len(session.stacks)} tables of {session.stacks[0].result.particles} rows")
    with closing(Tracker(session.settings)) as young, closing(Tracker(session.settings)) as old:
        took = [  # in turn, so that both meet the same machine. The first update takes in all earlier stacks
            [
                timed(partial(tracker.update, session.stacks[: first + count]))
                for tracker, first in ((young, 100), (old, 900))
            ]
            for count in range(101)
        ]
    early, late = np.mean(took[1:], axis=0)
    print(f"Stacks 100-200: {early:.3f} s each. Stacks 900-1000: {late:.3f} s, which is {late / early:.2f} times that")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        {"growth": growth, "tables": tables, "live": live}[sys.argv[1]](Path(scratch))
