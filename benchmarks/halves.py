"""Check the error bars of any stack, without its truth: fit two interleaved halves of its voxels apart.

    python benchmarks/halves.py STACK.tif --diameter UM --voxel Z Y X [--dark]

If the ellipsoids are right, the two fits differ as their summed covariances say. Errors that both halves share,
such as those of the model, do not show: the check can prove the ellipsoids too small, but not too large.
"""

import argparse

import numpy as np
from scipy.spatial import cKDTree
from scipy.stats import chi2

import acqlive
from acqlive.files.stack_reader import open_stack
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.table import covariances, positions


def compare_halves(stack, diameter, voxel, dark, axis):
    """Differences and their claimed covariances, for the whole spheres of the even and odd slices along `axis`."""
    step, tables = np.eye(3)[axis] * voxel, []
    for first in (0, 1):
        half = np.take(stack, range(first, stack.shape[axis], 2), axis)
        table = acqlive.locate(half, diameter, voxel + step, dark=dark)
        table[["z", "y", "x"]] += first * step
        tables.append(table)
    even, odd = tables[0][~tables[0]["flags"].str.contains("edge")], tables[1]
    distance, nearest = cKDTree(positions(odd)).query(positions(even))
    even, odd = even[distance < diameter / 4], odd.iloc[nearest[distance < diameter / 4]]
    differences = positions(even) - positions(odd)
    # Each half learns its own PSF and drift, and so has its own offset, stretch and shear. No ellipsoid holds those.
    differences -= np.outer(even["z"], np.polyfit(even["z"], differences, 1)[0])
    return differences - np.median(differences, axis=0), covariances(even) + covariances(odd)


def share_inside(differences, claimed, level=0.6827):
    squared = np.einsum("ni,ni->n", differences, np.linalg.solve(claimed, differences[..., None])[..., 0])
    return np.mean(squared < chi2.ppf(level, 3))


def stack_arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("stack")
    parser.add_argument("--diameter", type=float, required=True)
    parser.add_argument("--voxel", type=float, nargs=3)
    parser.add_argument("--dark", action="store_true")
    return parser.parse_args()


def main():
    arguments = stack_arguments(__doc__)
    file = open_stack(arguments.stack, voxel=arguments.voxel)
    print("| Halves | Spheres | Difference z / y / x, nm | Claimed | Inside 68.3 % / 95 % |\n|---|---|---|---|---|")
    for axis, name in enumerate(("planes", "rows")):
        differences, claimed = compare_halves(file.read(0), arguments.diameter, file.voxel_um(), arguments.dark, axis)
        # Both are medians, scaled to a standard deviation, so that a few outliers decide neither.
        seen, said = (
            1e3 * robust_spread(differences),
            1e3 * np.sqrt(np.median(np.einsum("nii->ni", claimed), axis=0)),
        )
        sizes = " | ".join(" / ".join(f"{value:.0f}" for value in each) for each in (seen, said))
        inside = " / ".join(f"{share_inside(differences, claimed, level):.0%}" for level in (0.6827, 0.95))
        print(f"| {name} | {len(differences)} | {sizes} | {inside} |")


if __name__ == "__main__":
    main()
