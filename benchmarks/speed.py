"""Time and memory on a glass of 100 x 504 x 504 voxels, beside trackpy in the same run.

    python benchmarks/speed.py [--repeats 5] [--tenfold]

A width of 512 slows trackpy alone, so that is given apart. `--tenfold` also runs the joint fit on ten times the
voxels, which is split into blocks.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import psutil
import tifffile
import trackpy

import acqlive
from acqlive_analysis.kernels.threads import limit_threads
from acqlive_devices import ScanPlan
from scenes import Scene, render_scene, render_series, score_scene

GLASS = Scene({"diameter_um": 2.18}, bit_depth=8)
SHAPE, TENFOLD = (100, 504, 504), (100, 1594, 1594)


def seconds(function, *arguments, **keywords):
    started = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - started


def run_trackpy(stack):
    trackpy.locate(stack, (11, 13, 13), separation=(6, 7.5, 7.5), noise_size=2, engine="numba", characterize=False)


def on_one_thread(job):
    limit_threads(1)
    try:
        job()
    finally:
        limit_threads(0)


def in_turn(jobs, repeats):
    """They take turns, so that a busy machine slows them all alike. The first turn warms them up."""
    times = np.array([[seconds(job) for job in jobs.values()] for _ in range(repeats + 1)])[1:]
    return dict(zip(jobs, times.T, strict=True))


def as_ratio(times, baseline):
    ratios = times / baseline
    return f"{np.median(ratios):.2f} ({ratios.min():.2f}-{ratios.max():.2f})"


def compare_times(repeats):
    first, still = islice(render_series(GLASS, SHAPE, 0, 0.01, (0.01, 0.03, -0.02)), 2)
    _, moving = islice(render_series(GLASS, SHAPE, 0, 0.1, (0.05, 0.3, -0.2)), 2)
    fluid = next(render_series(GLASS, SHAPE, 1))
    wide = render_scene(GLASS, (100, 512, 512))

    def job(rendered, **choices):
        return partial(acqlive.analyse, rendered.stack, rendered.diameter, rendered.voxel, **choices)

    before = job(first)()
    assert all(job(each, start_from=before)()._evidence.carried_on for each in (still, moving, fluid))
    jobs = {
        "trackpy": partial(run_trackpy, still.stack),
        "joint, from nothing": job(still),
        "joint, after a stack in which the spheres were 10 nm away": job(still, start_from=before),
        "joint, after one in which they were 100 nm away, and 0.4 µm by drift": job(moving, start_from=before),
        "joint, after one with other spheres, as in a fluid": job(fluid, start_from=before),
        "ssf": job(still, method="ssf"),
        "centroid": job(still, method="centroid"),
        "one thread": partial(on_one_thread, job(still)),
        "one thread, onward": partial(on_one_thread, job(still, start_from=before)),
        "trackpy, 512": partial(run_trackpy, wide.stack),
        "joint, 512": job(wide),
    }
    times = in_turn(jobs, repeats)
    _, afresh, onward, *_ = names = list(jobs)[:7]
    print("| Method | Median time, s | Time / trackpy's: median (range) |\n|---|---|---|")
    for name in names:
        print(f"| {name} | {np.median(times[name]):.2f} | {as_ratio(times[name], times['trackpy'])} |")
    print("\nAt a width of 512, joint / trackpy:", as_ratio(times["joint, 512"], times["trackpy, 512"]))
    print("One thread / all, from nothing:", as_ratio(times["one thread"], times[afresh]))
    print("The same after a stack:", as_ratio(times["one thread, onward"], times[onward]), flush=True)
    return np.median(times["trackpy"]), np.median(times[afresh])


def compiling_s():
    """How much longer the demo of one stack takes the first time than the second."""
    with tempfile.TemporaryDirectory() as scratch:
        empty = os.environ | {"NUMBA_CACHE_DIR": f"{scratch}/kernels", "ACQLIVE_HOME": f"{scratch}/home"}
        demo = [sys.executable, "-m", "acqlive", "demo", "--headless", "--stacks", "1", "--out"]
        first, second = (
            seconds(subprocess.run, [*demo, f"{scratch}/{name}"], env=empty, capture_output=True, check=True)
            for name in ("first", "second")
        )
    return first - second


def compare_starts(repeats):
    commands = {"--help": "-m acqlive --help", "--version": "-m acqlive --version", "all": "-m acqlive.runs.batch"}
    run = partial(subprocess.run, stdout=subprocess.DEVNULL, check=True)
    times = in_turn({name: partial(run, [sys.executable, *words.split()]) for name, words in commands.items()}, repeats)
    for name in ("--help", "--version"):
        print(
            f"{name}: {np.median(times[name]):.2f} s, over loading the analysis {as_ratio(times[name], times['all'])}"
        )


def run_command(rendered):
    """Seconds and peak resident megabytes of `acqlive locate`, start-up included; and its score."""
    with tempfile.TemporaryDirectory() as scratch:
        stack, table = Path(scratch, "stack.tif"), Path(scratch, "table.csv")
        tifffile.imwrite(stack, rendered.stack)
        options = ["--diameter", rendered.diameter, "--voxel", *rendered.voxel, "--out", table]
        started, peak = time.perf_counter(), 0
        with psutil.Popen(
            [sys.executable, "-m", "acqlive", "locate", stack, *map(str, options)], stdout=subprocess.DEVNULL
        ) as process:
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.01)
        return time.perf_counter() - started, peak / 1e6, score_scene(acqlive.read_table(table), rendered)


def frame_rate():
    started = time.perf_counter()
    with acqlive.Microscope("sim") as microscope:
        ready = time.perf_counter() - started
        (stack,) = microscope.scan(ScanPlan(2, 21.8, 0.2))
    print(f"\nThe simulator starts in {ready:.1f} s, and gives {99 / np.ptp(stack.times_s):.0f} frames/s at 512 x 512.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--tenfold", action="store_true")
    arguments = parser.parse_args()
    trackpy.quiet()
    trackpy_s, in_python_s = compare_times(arguments.repeats)
    compiling = compiling_s()
    print(f"Compiling adds {compiling:.1f} s to the first demo: {compiling / trackpy_s:.1f} times trackpy's time")
    compare_starts(arguments.repeats)
    print("\n| Stack | `acqlive locate`, s | Peak memory, MB | RMS error, nm | Recall | Inside 68.3 % |")
    print("|---|---|---|---|---|---|")
    for shape in [SHAPE, TENFOLD][: 1 + arguments.tenfold]:
        took, peak, found = run_command(render_scene(GLASS, shape))
        quality = "{rms_xy:.1f} / {rms_z:.1f} | {recall:.2%} | {inside_68:.0%}".format(**found)
        print(f"| {' x '.join(map(str, shape))} | {took:.1f} | {peak:.0f} | {quality} |", flush=True)
        if shape == SHAPE:
            print(f"That is {took - in_python_s:.1f} s more than the fit in a running Python.")
    frame_rate()


if __name__ == "__main__":
    main()
