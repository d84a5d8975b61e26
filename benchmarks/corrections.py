"""The flaws that any stack shows, and its residual without and with their correction. It needs no truth.

    python benchmarks/corrections.py STACK.tif --diameter UM --voxel Z Y X [--dark]

Both fits take the spheres' aspect from the stack. The spread of the distance to the nearest neighbour is over centres
more than a diameter from every face.
"""

from dataclasses import asdict

import numpy as np
from scipy.spatial import cKDTree

import acqlive
from acqlive_analysis.quality.structure import in_box
from acqlive_analysis.table import positions
from halves import stack_arguments


def neighbour_spread(located, diameter):
    centres, size = positions(located.table), np.array(located.quality.size_um)
    inner = centres[in_box(centres, diameter, size - diameter)]
    return np.std(cKDTree(centres).query(inner, 2)[0][:, 1]) if len(inner) else np.nan


def main():
    given = stack_arguments(__doc__)
    print("| | Spheres | Residual, grey levels | Unexplained | Median χ² | Neighbours' spread, nm |")
    print("|---|---|---|---|---|---|")
    for name, uncorrected in (("Uncorrected", True), ("Corrected", False)):
        located = acqlive.analyse(given.stack, given.diameter, given.voxel, dark=given.dark, uncorrected=uncorrected)
        figures = [
            len(located.table),
            f"{located.residual().std():.2f}",
            f"{located.quality.evidence.unexplained:.1%}",
            f"{located.table['chi2'].median():.2f}",
            f"{1e3 * neighbour_spread(located, given.diameter):.1f}",
        ]
        print(f"| {name} | {' | '.join(map(str, figures))} |")
    print(*located.notes, *(finding.text for finding in located.findings), sep="\n")
    print(asdict(located.quality.instrument), located.quality.error_budget.shares, sep="\n")


if __name__ == "__main__":
    main()
