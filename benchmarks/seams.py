"""One glass, fitted whole and in four blocks: `python benchmarks/seams.py`."""

import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.spatial import cKDTree

import acqlive
from acqlive_analysis import blocks
from acqlive_analysis.table import covariances, flagged, positions
from scenes import SCENES, render_scene

SHAPE = (70, 320, 320)
BLOCK_VOXELS = 70 * 190 * 190


def main():
    rendered = render_scene(SCENES["glass"], SHAPE)
    whole = acqlive.locate(rendered.stack, rendered.diameter, rendered.voxel)
    with tempfile.TemporaryDirectory() as scratch, patch.object(blocks, "MOST_VOXELS", BLOCK_VOXELS):
        file = Path(scratch, "glass.npy")  # an array is always fitted whole
        np.save(file, rendered.stack)
        count = len(blocks.split(SHAPE, np.array(rendered.voxel), rendered.diameter))
        joined = acqlive.locate(file, rendered.diameter, rendered.voxel)
    print(f"{len(whole)} spheres when fitted whole, and {len(joined)} in {count} blocks")

    inner = whole[~flagged(whole, "edge")]
    distances, nearest = cKDTree(positions(joined)).query(positions(inner))
    differences = positions(joined)[nearest] - positions(inner)
    errors = np.sqrt(np.einsum("nii->ni", covariances(inner)))
    common = differences.mean(axis=0)
    print(f"Of the {len(inner)} that no face cuts, the farthest apart are {1e3 * distances.max():.1f} nm")
    print("Mean difference (z, y, x), nm:", (1e3 * common).round(1))
    print("Standard deviation, in errors:", np.std((differences - common) / errors, axis=0).round(2))


if __name__ == "__main__":
    main()
