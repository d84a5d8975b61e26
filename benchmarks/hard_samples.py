"""Where each detector wins, and how well the defaults do, on the simulator's hard samples.

    python benchmarks/hard_samples.py [--seeds 2] [SCENE ...]

Prints Markdown tables of the means over seeds.
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from accuracy import show
from acqlive_analysis import Detector, LocateSettings, locate
from acqlive_analysis.detection.detecting import detect
from acqlive_analysis.quality.structure import in_box
from acqlive_analysis.stack import Stack
from acqlive_analysis.table import positions
from scenes import HARD_SCENES, SCENES, render_scene, score_scene

SHAPE = (50, 192, 192)
DETECTORS = tuple(str(detector) for detector in Detector if detector is not Detector.AUTO)


def candidates(rendered, detector):
    """Before any refinement, and a radius clear of the faces. A hit lies within half a radius of the true centre."""
    stack, started = Stack.from_array(rendered.stack, rendered.voxel, rendered.dark), time.perf_counter()
    found = detect(stack, LocateSettings(rendered.diameter, dark=rendered.dark, detector=detector))
    took, centres, true = time.perf_counter() - started, found.centres * stack.voxel, positions(rendered.truth)
    radius, size = rendered.truth["radius"].mean(), np.subtract(stack.shape, 1) * stack.voxel
    distance, nearest = cKDTree(centres).query(true, distance_upper_bound=radius / 2)
    errors = distance[in_box(true, radius, size - radius)]
    false = ~np.isin(np.arange(len(centres)), nearest)[in_box(centres, radius, size - radius)]
    return {
        "recall": np.isfinite(errors).mean(),
        "false": false.sum() / max(len(false), 1),
        "error": 1e3 * np.median(errors[np.isfinite(errors)]) if np.isfinite(errors).any() else np.nan,
        "time": took,
    }


def measure(name, seed):
    rendered = render_scene((SCENES | HARD_SCENES)[name], SHAPE, seed)
    for detector in DETECTORS:
        yield {"scene": name, "way": detector} | candidates(rendered, detector)
    if name in HARD_SCENES:
        located = locate(rendered.stack, rendered.voxel, LocateSettings(rendered.diameter, dark=rendered.dark))
        yield {"scene": name, "way": "joint", "chosen": located.detector} | score_scene(located.table, rendered)
    else:
        stack = Stack.from_array(rendered.stack, rendered.voxel, rendered.dark)
        yield {
            "scene": name,
            "way": "joint",
            "chosen": detect(stack, LocateSettings(rendered.diameter, dark=rendered.dark)).detector,
        }
    if name == "speckled":
        table = locate(rendered.stack, rendered.voxel, LocateSettings(rendered.diameter, median=3)).table
        yield {"scene": f"{name}, `--median 3`", "way": "joint"} | score_scene(table, rendered)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=["glass", "glass-poor", "core-shell", *HARD_SCENES])
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    rows = pd.DataFrame(
        row for name in arguments.scenes for seed in range(arguments.seeds) for row in measure(name, seed)
    )
    means = rows.groupby(["way", "scene"], sort=False).mean(numeric_only=True)
    chosen = rows.dropna(subset="chosen").groupby("scene")["chosen"].agg(lambda names: ", ".join(sorted(set(names))))
    cell = "{recall:.1%} / {false:.1%} / {error:.0f}"
    show(
        "Candidates: found / false / median error in nm",
        ["Scene", *DETECTORS, "`auto`"],
        [
            [name, *(cell.format(**means.loc[way, name]) for way in DETECTORS), chosen[name]]
            for name in arguments.scenes
        ],
    )
    times = {way: np.median(means.loc[way]["time"] / means.loc["maxima"]["time"]) for way in DETECTORS}
    print("\nTime over that of maxima:", ", ".join(f"{way} {ratio:.1f}" for way, ratio in times.items()))
    joint = {
        "Spheres": "{spheres:.0f}",
        "Found": "{recall:.2%}",
        "False": "{false:.2%}",
        "Wrong species": "{wrong_species:.2%}",
        "RMS error, nm": "{rms_xy:.1f} / {rms_z:.1f}",
        "Radius error, nm": "{radius_bias:.1f} ± {radius_scatter:.1f}",
        "Inside 68.3 % / 95 %": "{inside_68:.0%} / {inside_95:.0%}",
    }
    fitted = means.loc["joint"].dropna(subset="rms_xy")
    show(
        "The joint fit",
        ["Scene", *joint],
        [[name, *(form.format(**row) for form in joint.values())] for name, row in fitted.iterrows()],
    )


if __name__ == "__main__":
    main()
