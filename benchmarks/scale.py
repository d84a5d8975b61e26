"""What analysis costs the acquisition, and what a very large stack costs a worker.

python benchmarks/scale.py pace    # 100 x 512 x 512 at 10 frames/s, without and with analysis
python benchmarks/scale.py large   # 200 x 2048 x 2048, in blocks; it needs 2 GB of disk
"""

import json
import sys
import tempfile
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import tifffile

import acqlive
from acqlive.files.stack_reader import open_stack
from acqlive.pipeline.local_cluster import KeptCluster
from acqlive.runs.batch import Batch
from scenes import Scene, render_scene


def pace(folder, stacks=4):
    plan = acqlive.ScanPlan(3, 22.8, 0.2, stacks)
    with acqlive.Microscope(acqlive.Simulation(diameter_um=2.18)) as microscope:
        microscope.core.setExposure(100)
        microscope.knobs.set("laser", 4)
        times = np.array([stack.times_s for stack in microscope.scan(plan)])
        with acqlive.Session(microscope, plan, acqlive.LocateSettings(2.18), folder / "run", first_looks=True) as run:
            arrivals = {(type(event), getattr(event, "index", 0)): time.perf_counter() for event in run.events()}
    timings = [json.loads(path.read_text())["timings"] for path in sorted(folder.glob("run/particles/*.json"))]
    # From the second stack on, when analysis is running; and with the saving in between.
    alone, beside = times[-1].max() - times[1].min(), timings[-1]["last_plane_s"] - timings[1]["first_plane_s"]
    print(f"{stacks - 1} stacks alone {alone:.2f} s, saved and analysed {beside:.2f} s: ratio {beside / alone:.3f}")
    print("From last plane to table, s:", *(f"{each['analysis_end_s'] - each['last_plane_s']:.1f}" for each in timings))
    looks = {index: at for (kind, index), at in arrivals.items() if kind is acqlive.FirstLook}
    print("To the first look, s:", *(f"{at - arrivals[acqlive.PlaneTaken, index]:.2f}" for index, at in looks.items()))


def large(folder):
    """Each stack is rendered whole. A mirrored one has fused spheres at its seams, which double the fit's work."""
    for name, shape in (("large", (200, 2048, 2048)), ("small", (100, 512, 512))):
        rendered = render_scene(Scene({"diameter_um": 2.18}), shape)
        tifffile.imwrite(folder / f"{name}.tif", rendered.stack)
    peak, done = [0], threading.Event()

    def watch():
        while not done.wait(0.1):
            with suppress(psutil.Error):
                peak[0] = max(
                    [peak[0], *(each.memory_info().rss for each in psutil.Process().children(recursive=True))]
                )

    threading.Thread(target=watch, daemon=True).start()
    with closing(KeptCluster()) as cluster:
        for number, name in enumerate(("small", "small", "large")):  # the first warms the worker up
            file, started = open_stack(folder / f"{name}.tif", voxel=rendered.voxel), time.perf_counter()
            batch = Batch([file], acqlive.LocateSettings(2.18), folder / str(number), scheduler=cluster)
            (result,) = batch.run()
            seconds = time.perf_counter() - started
            found = result.error or result.particles
            print(f"{file.shape_zyx}: {found} spheres, {seconds:.0f} s, worker's peak {peak[0] / 1e9:.2f} GB")
    done.set()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"pace": pace, "large": large}[sys.argv[1]](Path(scratch))
