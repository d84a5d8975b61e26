"""One glass, fitted whole and in four blocks: `python benchmarks/seams.py`."""

import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

import acqlive
from acqlive_analysis import blocks
from scenes import SCENES, render_scene
from series import differences_and_errors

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

    differences, errors = differences_and_errors(joined, whole)
    distances = np.linalg.norm(differences, axis=1)
    common = differences.mean(axis=0)
    print(f"Of the {len(distances)} that no face cuts, the farthest apart are {1e3 * distances.max():.1f} nm")
    print("Mean difference (z, y, x), nm:", (1e3 * common).round(1))
    print("Standard deviation, in errors:", np.std((differences - common) / errors, axis=0).round(2))


if __name__ == "__main__":
    main()
