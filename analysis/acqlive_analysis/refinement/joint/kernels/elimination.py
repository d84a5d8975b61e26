"""The curvature of χ² that is left to a sphere when its neighbours are free."""

import numpy as np

from acqlive_analysis.kernels.declaring import Doubles3D, Integers1D, Singles3D, inlined, kernel
from acqlive_analysis.kernels.lanes import LANES, load, spread, store

NEIGHBOURS = 12  # the first shell of a dense packing


@kernel
def eliminate_neighbours(
    start: int,
    stop: int,
    left: Doubles3D,
    chosen: Integers1D,
    counts: Integers1D,
    blocks: Doubles3D,
    couplings: Singles3D,
    firsts: Integers1D,
    others: Integers1D,
    which: Integers1D,
) -> None:
    """The curvature that is left to each chosen sphere when its neighbours are free: a Schur complement."""
    size = 5 * NEIGHBOURS + 5
    matrix, slots = np.empty((size, size + 2 * LANES), np.float32), np.full(len(blocks), -1)
    members = np.empty(NEIGHBOURS + 1, np.int64)
    for n in range(start, stop):
        for k in range(25):
            left[n, k // 5, k % 5] = blocks[chosen[n], k // 5, k % 5]
        for count in range(min(counts[chosen[n]], NEIGHBOURS), 0, -1):
            for slot in range(count):
                members[slot] = others[firsts[chosen[n]] + slot]
            members[count] = chosen[n]
            _assemble(matrix, members[: count + 1], slots, blocks, couplings, firsts, others, which)
            # The couplings that were too weak to compute can leave the matrix indefinite. Fewer neighbours mend that.
            if _factorise(matrix, 5 * count + 5):
                root = matrix[5 * count :, 5 * count :]
                for i in range(5):
                    for j in range(5):
                        left[n, i, j] = 0.0
                        for k in range(min(i, j) + 1):
                            left[n, i, j] += np.float64(root[k, i]) * root[k, j]
                break


@inlined
def _factorise(matrix: np.ndarray, size: int) -> bool:
    """Turn the upper triangle into U, of UᵀU. False if it is not positive definite. Rows need two vectors to spare."""
    width = matrix.shape[1]
    for i in range(size):
        for column in range(i, size, 2 * LANES):
            at = i * width + column
            near, far = load(matrix, at), load(matrix, at + LANES)
            for k in range(i):
                above = spread(matrix[k, i])
                near -= above * load(matrix, k * width + column)
                far -= above * load(matrix, k * width + column + LANES)
            store(matrix, at, near)
            store(matrix, at + LANES, far)
        if not matrix[i, i] > 0:
            return False
        scale = spread(1 / np.sqrt(matrix[i, i]))
        for at in range(i * width + i, i * width + size, LANES):
            store(matrix, at, scale * load(matrix, at))
    return True


@inlined
def _assemble(
    matrix: np.ndarray,
    members: np.ndarray,
    slots: np.ndarray,
    blocks: np.ndarray,
    couplings: np.ndarray,
    firsts: np.ndarray,
    others: np.ndarray,
    which: np.ndarray,
) -> None:
    """The upper triangle of the Hessian over `members`. `slots` is scratch, and is -1 before and after."""
    matrix[:] = 0.0
    for slot, member in enumerate(members):
        for i in range(5):
            for j in range(5):
                matrix[5 * slot + i, 5 * slot + j] = blocks[member, i, j]
        for link in range(firsts[member], firsts[member + 1]):
            other, pair = slots[others[link]], which[link]
            if other >= 0:
                for i in range(5):
                    for j in range(5):
                        matrix[5 * other + j, 5 * slot + i] = (
                            couplings[pair, i, j] if pair >= 0 else couplings[~pair, j, i]
                        )
        slots[member] = slot
    for member in members:
        slots[member] = -1
