"""Fits that start from the stack before, beside fits from nothing.

    python benchmarks/series.py [--stacks 5] [--large] [SCENE ...]

The spheres move by about 4 nm from stack to stack, which is little more than their errors, and drift by 40 nm.
"""

import argparse
from itertools import islice, pairwise

import numpy as np
from scipy.spatial import cKDTree

from acqlive_analysis import LocateSettings, locate
from acqlive_analysis.table import covariances, flagged, positions
from scenes import FLAWED_SCENES, HARD_SCENES, SCENES, render_series, score_scene

ALL = SCENES | HARD_SCENES | FLAWED_SCENES
USUAL = ["glass", "glass-poor", "crystal", "gel", "dark", "binary", "shell", "point-scanner", "spinning-disc"]
STEP_UM = 0.004
DRIFT_UM = (0.01, 0.03, -0.02)


def fit_in_turn(series, **choices):
    located = None
    for rendered in series:
        settings = LocateSettings(rendered.diameter, dark=rendered.dark, **choices)
        located = locate(rendered.stack, rendered.voxel, settings, start_from=located)
        yield located


def differences_and_errors(table, reference):
    """Both (whole sphere, 3), in µm: how far the table's centres lie from the reference's, and the latter's errors."""
    whole = reference[~flagged(reference, "edge")]
    nearest = cKDTree(positions(table)).query(positions(whole))[1]
    return positions(table)[nearest] - positions(whole), np.sqrt(np.einsum("nii->ni", covariances(whole)))


def apart(table, afresh):
    """(whole sphere, 3): how far the two tables' centres differ, in the errors of the one from nothing."""
    differences, errors = differences_and_errors(table, afresh)
    return differences / errors


def steps(series, tables):
    """(step, 3): the found and the true steps of the whole spheres, without the drift."""
    found, true = [], []
    for (before, table), (after, later) in pairwise(zip(series, tables, strict=True)):
        whole = positions(table[~flagged(table, "edge")])
        rows = cKDTree(positions(before.truth)).query(whole)[1]
        ends = positions(after.truth)[rows]
        found.append(positions(later)[cKDTree(positions(later)).query(ends)[1]] - whole)
        true.append(ends - positions(before.truth)[rows])
    return [np.concatenate([each - each.mean(axis=0) for each in kind]) for kind in (found, true)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes", nargs="*", default=USUAL)
    parser.add_argument("--stacks", type=int, default=5)
    parser.add_argument("--large", action="store_true", help="100 x 504 x 504 in place of 50 x 128 x 128")
    arguments = parser.parse_args()
    shape = (100, 504, 504) if arguments.large else (50, 128, 128)
    titles = ["Scene", "Carried on", "Apart, in errors", "Without their mean", "RMS error, nm", "Inside 68.3 %"]
    print("|", " | ".join([*titles, "Found over true steps", "MSD over that from nothing"]), "|\n" + "|---" * 8 + "|")
    for name in arguments.scenes:
        series = list(islice(render_series(ALL[name], shape, 1, STEP_UM, DRIFT_UM), arguments.stacks))
        onward, carried = zip(*((each.table, each._evidence.carried_on) for each in fit_in_turn(series)), strict=True)
        afresh = [each.table for each in fit_in_turn(series, afresh=True)]
        differences = [apart(*pair) for pair in zip(onward[1:], afresh[1:], strict=True)]
        raw = np.sqrt(np.mean(np.concatenate(differences) ** 2, axis=0))
        own = np.sqrt(np.mean([each.var(axis=0) for each in differences], axis=0))
        scores = [list(map(score_scene, tables[1:], series[1:])) for tables in (afresh, onward)]
        xy, z, inside = (
            [np.mean([each[key] for each in kind]) for kind in scores] for key in ("rms_xy", "rms_z", "inside_68")
        )
        cold, warm = (steps(series, tables) for tables in (afresh, onward))
        cells = [
            f"{sum(carried)} of {len(series) - 1}",
            *(f"{each[1:].mean():.2f} / {each[0]:.2f}" for each in (raw, own)),
            f"{xy[0]:.1f} / {z[0]:.1f} → {xy[1]:.1f} / {z[1]:.1f}",
            f"{100 * inside[0]:.0f} → {100 * inside[1]:.0f} %",
            " → ".join(f"{np.sum(found * true) / np.sum(true**2):.2f}" for found, true in (cold, warm)),
            f"{np.mean(warm[0] ** 2) / np.mean(cold[0] ** 2):.2f}",
        ]
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
