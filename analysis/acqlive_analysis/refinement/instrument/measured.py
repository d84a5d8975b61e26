"""What the joint fit has measured of the microscope and of the spheres' motion, in one stack or in its blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.shear import Shear


class Variances(NamedTuple):
    """What a typical sphere's variance is made of. Each is (z, y, x), in µm²."""

    photons: np.ndarray
    motion: np.ndarray
    instrument: np.ndarray
    misfit: np.ndarray


@dataclass(frozen=True)
class Measured:
    """Lengths are µm, with z by the step in use. What the stack cannot tell is None."""

    axial_factor: Estimate | None
    """By the spheres' shape."""
    shear: Shear | None
    shake: tuple[np.ndarray, np.ndarray] | None
    """(z, y, x), and the same for its error."""
    line_shift_px: Estimate | None
    motion: Estimate | None
    variances: Variances

    shifts: np.ndarray
    """(plane, 3): drift and shake, as far as the stack shows them."""
    smear: float
    stripes: float
    """Their root mean square, in grey levels."""
    taken_off: tuple[str, ...]
    """Which of "drift", "shake", "line_shift", "smear" and "stripes" have been corrected."""

    bend_um: tuple[float, ...] = (0.0, 0.0, 0.0)
    """(z, y, x): the RMS of the shifts' smooth part about a line, where that is large enough to matter."""
    jumps_um: Mapping[int, float] = field(default_factory=dict)
    """Likewise: how far the image jumps just before these planes."""
    not_spheres: float = 0.0
    """The share of the bodies that were left out of all this."""

    @property
    def flows(self) -> bool:
        return any(self.bend_um[1:])

    @property
    def shifts_taken_off(self) -> np.ndarray:
        return self.shifts * bool({"drift", "shake"} & set(self.taken_off))


def of_all_blocks(placed: Sequence[tuple[Measured, int]], planes: int) -> Measured:
    """From each block with its first plane. Their errors have much in common, so the mean is no surer than the best."""
    blocks = [block for block, _ in placed]
    if len(blocks) == 1 and len(blocks[0].shifts) == planes:
        return blocks[0]

    def mean_of(name: str) -> Any:
        known = [each for block in blocks if (each := getattr(block, name)) is not None]
        if not known:
            return None
        values, errors = np.swapaxes(known, 0, 1)
        mean = np.average(values, axis=0, weights=(errors + 1e-12) ** -2), errors.min(axis=0)
        return mean if name == "shake" else type(known[0])(*mean)

    # Each block has its own origin, but they agree on the change from one plane to the next.
    changes = np.zeros((planes, 3))
    counts = np.zeros((planes, 1))
    for block, first in placed:
        own = np.s_[first + 1 : first + len(block.shifts)]
        changes[own] += np.diff(block.shifts, axis=0)
        counts[own] += 1
    shifts = np.cumsum(changes / counts.clip(1), axis=0)
    bend_um = np.max([block.bend_um for block in blocks], axis=0)
    taken_off = dict.fromkeys(name for block in blocks for name in block.taken_off)
    return Measured(
        **{name: mean_of(name) for name in ("axial_factor", "shear", "shake", "line_shift_px", "motion")},
        variances=Variances(*np.median([block.variances for block in blocks], axis=0)),
        shifts=shifts - shifts.mean(axis=0),
        smear=float(np.median([block.smear for block in blocks])),
        stripes=float(np.median([block.stripes for block in blocks])),
        taken_off=tuple(name for name in taken_off if not (bend_um[1:].any() and name in ("drift", "shake"))),
        bend_um=tuple(bend_um.tolist()),
        jumps_um={first + plane: size for block, first in placed for plane, size in block.jumps_um.items()},
        not_spheres=float(np.mean([block.not_spheres for block in blocks])),
    )
