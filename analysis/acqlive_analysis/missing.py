"""Voxels that hold no measurement: NaNs, the borders that registration leaves, and blank planes."""

import numpy as np
from scipy.ndimage import binary_opening, distance_transform_edt

SHORTEST_BORDER = 12  # pixels along a side: chance does not put so many zeros in a row where zeros are rare
RARE_ZEROS = 0.02  # of the voxels within the border: if there are more, 0 is an ordinary level of this stack
LARGEST_BORDER = 0.45  # of a plane: more zeros than that are the background of a drawn image
ABRUPT = 0.3  # of the stack's dimmest levels: the pixels beside a border are brighter, and those of a fading tail not


def missing_voxels(recorded: np.ndarray, has_zeros: bool, has_nans: bool) -> np.ndarray | None:
    """A mask like the stack, or None if every voxel is a measurement."""
    blank = _blank_planes(recorded)
    if not (has_zeros or has_nans or blank.any()):
        return None
    missing = np.isnan(recorded) if has_nans else np.zeros(recorded.shape, bool)
    missing[blank] = True
    if has_zeros:
        for z in np.flatnonzero(~blank):
            missing[z] |= _border(recorded[z])
    return missing if missing.any() else None


def filled(recorded: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """A copy in which no gap has an edge, for the filters. The joint fit gives these voxels no weight."""
    result = recorded.copy()
    blank = missing.all(axis=(1, 2))
    for z in np.flatnonzero(missing.any(axis=(1, 2)) & ~blank):
        nearest = distance_transform_edt(missing[z], return_distances=False, return_indices=True)
        result[z] = recorded[z][tuple(nearest)]
    known = np.flatnonzero(~blank)
    for z in np.flatnonzero(blank):
        place = np.interp(z, known, np.arange(len(known)))
        above = result[known[int(np.floor(place))]].astype(float)
        below = result[known[int(np.ceil(place))]].astype(float)
        result[z] = above + place % 1 * (below - above)
    return result


def _blank_planes(recorded: np.ndarray) -> np.ndarray:
    """Those of one level throughout, NaNs aside, which is a level that the other planes hardly have."""
    sample = recorded[:, :: 1 + recorded.shape[1] // 32]
    levels = np.fmax.reduce(sample, axis=(1, 2))
    blank = levels == np.fmin.reduce(sample, axis=(1, 2))
    others = sample[~blank]
    for z in np.flatnonzero(blank):
        flat = np.fmax.reduce(recorded[z], axis=None) == np.fmin.reduce(recorded[z], axis=None)
        blank[z] = flat and others.size > 0 and np.mean(others == levels[z]) < LARGEST_BORDER
    return blank


def _border(plane: np.ndarray) -> np.ndarray:
    """The zeros that reach in from a plane's sides, if they stand out from the image as padding does."""
    zero = plane == 0
    none = np.zeros(plane.shape, bool)
    if sum(side.sum() for side in (zero[0], zero[-1], zero[:, 0], zero[:, -1])) < SHORTEST_BORDER:
        return none
    from_the_left = np.logical_and.accumulate(zero, axis=1)
    from_the_right = np.logical_and.accumulate(zero[:, ::-1], axis=1)[:, ::-1]
    border = from_the_left | from_the_right
    if border.mean() > LARGEST_BORDER or zero[~border].mean() > RARE_ZEROS:
        return none
    line = np.ones((1, SHORTEST_BORDER), bool)
    border = binary_opening(border, line) | binary_opening(border, line.T)
    beside = (distance_transform_edt(~border) == 1) & ~zero
    if not (border.any() and beside.any()):
        return none
    abrupt = np.nanmedian(plane[beside]) > ABRUPT * np.nanquantile(plane[~zero].astype(float), 0.25)
    return border if abrupt else none
