"""Stacks that are drawn at random: how often is the result right, and does the verdict say so when it is not?

    python benchmarks/varied.py FIRST LAST [--flawed]

Each number is one draw of sample, optics, sampling and light. The diameter is given up to 10 % off, and three stacks in
ten are filtered. `--flawed` adds a microscope's flaws to the same draws.
"""

import argparse
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import ndimage

from acqlive_analysis import LocateSettings, locate
from scenes import Scene, render_scene, score_scene

VOLUME_FRACTIONS = {"glass": (0.1, 0.6), "crystal": (0.5, 0.64), "square-crystal": (0.5, 0.62), "gel": (0.12, 0.3)}
DOUBTS = {"empty", "overlap", "rogues", "missed", "unconverged", "misfit", "polarity", "not_a_stack"}


def deconvolved(stack, iterations=15):
    """Richardson-Lucy."""
    estimate = np.full(stack.shape, stack.mean())
    for _ in range(iterations):
        blurred = ndimage.gaussian_filter(estimate, (1.5, 0.7, 0.7))
        estimate *= ndimage.gaussian_filter(stack / blurred, (1.5, 0.7, 0.7))
    return estimate


FILTERS = {
    "smoothed": lambda stack: ndimage.gaussian_filter(stack, (0, 1.2, 1.2)),
    "deconvolved": deconvolved,
    "median": lambda stack: ndimage.median_filter(stack, (1, 3, 3)),
    "subtracted": lambda stack: stack - ndimage.gaussian_filter(stack, (0, 60, 60)),
}


def draw(number, flawed=False):
    """The rendered stack with the diameter that its user gives, and a few words on it."""
    rng = np.random.default_rng([number, 29])
    arrangement = str(rng.choice(list(VOLUME_FRACTIONS), p=[0.45, 0.2, 0.15, 0.2]))
    look = rng.choice(["bright", "dark", "core"], p=[0.65, 0.2, 0.15])
    diameter = rng.uniform(1.4, 3)
    dyed = rng.uniform(0.6, 0.85) if look == "core" else 1.0
    pitch, step = diameter * dyed / rng.uniform([7, 6], [15, 13])
    sample = {
        "arrangement": arrangement,
        "diameter_um": diameter,
        "polydispersity": rng.uniform(0.01, 0.03 if "crystal" in arrangement else 0.1),
        "volume_fraction": min(rng.uniform(*VOLUME_FRACTIONS[arrangement]), 0.62),
        "dyed_fraction": dyed,
        "dark": look == "dark",
        "attenuation_um": rng.uniform(20, 120),
        "sample_index": rng.uniform(1.45, 1.51),
        "numerical_aperture": rng.uniform(1.1, 1.4),
        "pitch_um": pitch,
    }
    light = np.exp(rng.uniform(np.log(1.5), np.log(30))), rng.uniform(0.8, 2.2), int(rng.choice([8, 12, 16]))
    name = str(rng.choice(list(FILTERS))) if rng.random() < 0.3 else ""
    given = diameter * dyed * rng.uniform(0.9, 1.1)
    if flawed:
        some = rng.random(8) * (rng.random(8) < 0.5)
        sample |= {
            "axial_factor": rng.uniform(0.9, 1.1),
            "drift_um_s": tuple(1.5 * step * some[0] * rng.standard_normal(2)),
            "shake_um": (0.025 * some[1],) * 3,
            "rattle_um": 0.015 * diameter * some[2],
            "line_shift_px": some[3],
            "smear": 0.4 * some[4],
            "stripes": 0.06 * some[5],
            "soft_corners_um": 0.1 * some[6],
            "lopsided_um": 0.06 * some[7],
        }
    width = int(np.clip(8 * diameter / pitch, 96, 128))
    shape = (int(np.clip(5 * diameter / step, 36, 52)), width, width + 8)
    rendered = render_scene(Scene(sample, *light, shallow_um=2.0, step_um=step), shape, number)
    stack = FILTERS[name](rendered.stack.astype(np.float32)) if name else rendered.stack
    words = f"{look} {arrangement} {sample['volume_fraction']:.2f} {name}".strip()
    return replace(rendered, stack=stack, diameter=given), words


def grade(figures, kinds):
    """ "right", or "doubted" if the verdict doubts it; a wrong one is "warned" of, or "silent"."""
    chance = figures["spheres"] ** -0.5
    found = figures["recall"] >= 0.99 and figures["false"] <= 0.01
    honest = 0.55 - chance <= figures["inside_68"] <= 0.85 + chance and figures["shear"] <= 0.002 + 0.06 * chance
    words = ("right", "doubted") if found and honest else ("silent", "warned")
    return words[bool(DOUBTS & set(kinds))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--flawed", action="store_true")
    arguments = parser.parse_args()
    grades = Counter()
    for number in range(arguments.first, arguments.last + 1):
        rendered, words = draw(number, arguments.flawed)
        located = locate(rendered.stack, rendered.voxel, LocateSettings(rendered.diameter, dark=rendered.dark))
        figures = score_scene(located.table, rendered)
        kinds = [finding.kind for finding in located.findings]
        word = grade(figures, kinds)
        grades[word] += 1
        errors = "{rms_xy:.1f} / {rms_z:.1f} nm, {inside_68:.0%} inside".format(**figures)
        print(number, word, f"{words}: {errors}", *kinds, flush=True)
    print(dict(grades))


if __name__ == "__main__":
    main()
