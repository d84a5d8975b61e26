import numpy as np
import pytest
import tifffile
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree

import acqlive
from acqlive_analysis import AnalysisError, blocks
from acqlive_analysis.blocks import MOST_VOXELS, join, split
from acqlive_analysis.table import covariances, particle_table, positions
from scenes import render

VOXEL = np.array([0.2, 0.16, 0.16])


@given(st.tuples(st.integers(2, 3000), st.integers(5, 2048), st.integers(5, 2048)))
def test_the_cores_tile_the_stack_and_no_block_is_too_large(shape):
    if np.prod(shape) > blocks.LARGEST:
        with pytest.raises(AnalysisError, match="The limits are"):
            split(shape, VOXEL, 2)
        return
    found = split(shape, VOXEL, 2)
    cores = np.array([block.core for block in found]).clip(-0.5, np.array(shape)[:, None] - 0.5)
    assert np.diff(cores, axis=2).prod(axis=1).sum() == np.prod(shape)
    assert max(np.prod([each.stop - each.start for each in block.region]) for block in found) <= MOST_VOXELS


@settings(max_examples=15)
@given(st.integers(0, 100))
@example(235)  # the upper and the lower blocks differ much
@example(845)  # one block is far from all the others
def test_a_sphere_on_a_seam_is_kept_once_whichever_side_each_block_puts_it(seed):
    rng, shape = np.random.default_rng(seed), (200, 200, 200)
    found = split(shape, VOXEL, 2, 130 * 125 * 125)
    true = (np.indices((11, 9, 9)).reshape(3, -1).T - [5, 4, 4]) * 3.0 + 99.5 * VOXEL  # whole layers lie on the seams
    tables = []
    for block in found:
        own = true - block.corner * VOXEL + rng.normal(0, 0.003, true.shape) + [rng.normal(0, 0.02), 0, 0]
        inside = ((own > 0) & (own < [each.stop - each.start for each in block.region] * VOXEL)).all(axis=1)
        tables.append(particle_table(own[inside], {}, {}))
    joined = positions(join(found, tables, VOXEL, 2))
    nearest = cKDTree(true).query(joined)[1]
    assert len(found) == 8
    assert sorted(nearest) == list(range(len(true)))
    assert np.std((joined - true[nearest])[:, 0]) < 0.006  # the blocks' own zeros of z are gone


@pytest.mark.thorough
def test_a_split_fit_agrees_with_the_whole_one_within_its_errors(tmp_path, monkeypatch):
    scene = render("glass", (36, 208, 208))
    tifffile.imwrite(tmp_path / "a.tif", scene.stack, compression="zlib")
    whole = acqlive.locate(scene.stack, 2, VOXEL)
    monkeypatch.setattr(blocks, "MOST_VOXELS", 36 * 130 * 130)
    parts = acqlive.locate(tmp_path / "a.tif", 2, VOXEL)
    inner = [table[table["flags"] == ""] for table in (whole, parts)]
    distances, nearest = cKDTree(positions(parts)).query(positions(inner[0]))
    assert distances.max() < 0.1
    assert len(set(nearest)) == len(nearest)
    assert cKDTree(positions(whole)).query(positions(inner[1]))[0].max() < 0.1
    assert cKDTree(positions(parts)).query(positions(inner[1]), 2)[0][:, 1].min() > 1.5
    offsets = positions(parts)[nearest] - positions(inner[0])
    assert (np.sqrt(np.mean(offsets**2 / np.einsum("nii->ni", covariances(inner[0])), axis=0)) < 1).all()
