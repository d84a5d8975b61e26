"""Accuracy and coverage of every method, beside trackpy, on the simulator's scenes.

    python benchmarks/accuracy.py [--seeds 3] [SCENE ...]

Prints Markdown tables of the means over seeds.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
import trackpy

import acqlive
from acqlive_analysis.quality.structure import radial_distribution
from acqlive_analysis.table import COLUMNS, positions
from scenes import SCENES, render_scene, score_scene

SHAPE = (64, 256, 256)


def best_of_trackpy(rendered):
    """trackpy's table with the best of eight settings, picked with the truth in hand."""
    stack = rendered.stack.max() - rendered.stack if rendered.dark else rendered.stack
    size, tables = rendered.diameter / np.array(rendered.voxel), []
    for window, noise, percentile in itertools.product((0.85, 1.05), (0.09, 0.15), (64, 95)):
        diameter = tuple(2 * (window * size // 2).astype(int) + 1)
        options = {"separation": tuple(0.55 * size), "noise_size": max(noise * size[2], 1), "percentile": percentile}
        found = trackpy.locate(stack, diameter, engine="numba", characterize=False, **options)
        found = found[found["mass"] > 0.3 * found["mass"].quantile(0.9)]
        tables.append((found[["z", "y", "x"]] * np.array(rendered.voxel)).reindex(columns=COLUMNS).assign(species=0))

    def badness(table):
        figures = score_scene(table, rendered)
        return np.hypot(figures["rms_xy"], figures["rms_z"]) + 1000 * (1 - figures["recall"] + figures["false"])

    return min(tables, key=badness)


def first_peak(table, rendered):
    """The height of g(r), in bins of a fiftieth of a diameter, a radius clear of the faces."""
    margin, size = rendered.diameter / 2, (np.array(rendered.stack.shape) - 1) * rendered.voxel
    low, reach = np.full(3, margin), 2 * rendered.diameter
    return radial_distribution(positions(table), low, size - margin, reach, rendered.diameter / 50)[1].max()


def measure(name, seed):
    rendered = render_scene(SCENES[name], SHAPE, seed)
    tables = {"trackpy": best_of_trackpy(rendered)}
    for method in ("centroid", "ssf", "joint"):
        tables[method] = acqlive.locate(
            rendered.stack, rendered.diameter, rendered.voxel, dark=rendered.dark, method=method
        )
    for method, table in tables.items():
        peaks = {"peak": first_peak(table, rendered), "true_peak": first_peak(rendered.truth, rendered)}
        yield {"scene": name, "method": method} | score_scene(table, rendered) | peaks


def show(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=list(SCENES))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    trackpy.quiet()
    warnings.filterwarnings("ignore", module="trackpy")
    rows = [row for name in arguments.scenes for seed in range(arguments.seeds) for row in measure(name, seed)]
    means = pd.DataFrame(rows).groupby(["scene", "method"], sort=False).mean()
    methods = list(means.index.unique("method"))

    def table(*cells, scenes=arguments.scenes):
        return [[name, *(form.format(**means.loc[name, method]) for method, form in cells)] for name in scenes]

    error = "{rms_xy:.1f} / {rms_z:.1f} ({recall:.1%})"
    show(
        "RMS error in nm, lateral / axial (recall)",
        ["Scene", *methods],
        table(*((method, error) for method in methods)),
    )
    coverage = "{inside_68:.0%} / {inside_95:.0%}"
    joint = {
        "Spheres": "{spheres:.0f}",
        "Inside 68.3 % / 95 %": coverage,
        "Radius error, nm": "{radius_bias:.1f} ± {radius_scatter:.1f}",
        "z offset, nm": "{offset_z:.0f}",
        "z stretch": "{stretch_z:.2%}",
        "False": "{false:.2%}",
        "Cut spheres found": "{edge_recall:.1%}",
    }
    cells = [*(("joint", form) for form in joint.values()), ("ssf", coverage)]
    show("The joint fit", ["Scene", *joint, "Inside, for ssf"], table(*cells))
    peaks = [*((method, "{peak:.2f}") for method in methods), ("joint", "{true_peak:.2f}")]
    glasses = [name for name in arguments.scenes if name.startswith("glass")]
    show("First peak of g(r)", ["Scene", *methods, "truth"], table(*peaks, scenes=glasses))


if __name__ == "__main__":
    main()
