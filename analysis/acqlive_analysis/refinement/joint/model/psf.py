"""The point spread function: a non-negative mix of axisymmetric Gaussians that changes with depth."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from acqlive_analysis.settings import KeptPSF

# The flexible basis, in units of the PSF's own lateral and axial width. It is fine near the focus and coarse
# in the tails, where a sphere's image is smooth.
_LATERAL = np.array([0.45, 0.9, 1.8, 3.6, 7.2])
_OFFSETS = np.array([0, 0.55, 1.15, 1.9, 2.9, 4.2, 5.9])
_AXIAL = np.array([0.42, 0.45, 0.52, 0.65, 0.85, 1.1, 1.3])
LATERAL_CUT = 2.4  # standard deviations of the widest Gaussian
CENTRE_WINDOW = 1.5  # of the axial width: the standard deviation of the window in which the PSF's centroid is pinned

Box = tuple[np.ndarray, np.ndarray]
"""The corners (y, x) of a part of the field, in pixels."""


@dataclass(frozen=True)
class PSF:
    """Every lateral Gaussian times every axial one. Lengths are µm, and widths are standard deviations."""

    lateral: np.ndarray
    offsets: np.ndarray
    axial: np.ndarray
    weights: np.ndarray
    """(knot, lateral, axial), summing to 1 at each knot. Knots are spread evenly from first plane to last."""
    prior: np.ndarray | None = None
    """(lateral, axial): the weights of a kept PSF, which the fit stays near."""

    @classmethod
    def round(cls, lateral: float, axial: float) -> "PSF":
        """A Gaussian, in a basis of centred ones that are up to three times narrower or wider."""
        scales = 3.0 ** np.linspace(-1, 1, 5)
        weights = np.zeros((1, 5, 5))
        weights[0, 2, 2] = 1
        return cls(lateral * scales, np.zeros(5), axial * scales, weights)

    @classmethod
    def flexible(cls, lateral: float, axial: float, knots: int) -> "PSF":
        """Near enough a Gaussian, in a basis that can take on tails and a skew."""
        offsets = np.concatenate([-_OFFSETS[:0:-1], _OFFSETS])
        widths = np.concatenate([_AXIAL[:0:-1], _AXIAL])
        along = np.gradient(offsets) * np.exp(-0.5 * offsets**2 / (1 - _AXIAL[0] ** 2))
        weights = np.outer([0, 0.8, 0.2, 0, 0], along / along.sum())
        return cls(lateral * _LATERAL, axial * offsets, axial * widths, np.repeat(weights[None], knots, axis=0))

    @classmethod
    def from_image(cls, image: np.ndarray, voxel: np.ndarray) -> "PSF":
        """The nearest mix to a measured image, whose level in its corners is taken as background."""
        image = image - np.median(image[:, [0, 0, -1, -1], [0, -1, 0, -1]])
        grid = np.indices(image.shape) * voxel[:, None, None, None]
        core = (image - 0.3 * image.max()).clip(0)
        z, y, x = (axis - np.average(axis, weights=core) for axis in grid)
        profiles = (image.sum(axis=other) for other in ((1, 2), (0, 2), (0, 1)))
        widths = [
            step * max(each.sum() / each.max(), 1) / np.sqrt(2 * np.pi)
            for step, each in zip(voxel, profiles, strict=True)
        ]
        basis = cls.flexible(np.mean(widths[1:]), widths[0], 1)
        design = basis._across(np.hypot(y, x).ravel())[:, :, None] * basis.along(z.ravel())[:, None, :]
        weights = nnls(design.reshape(image.size, -1), image.ravel().astype(float))[0].reshape(basis.weights.shape)
        weights /= weights.sum()
        psf = replace(basis, weights=weights)
        for _ in range(20):
            psf = replace(psf, offsets=psf.offsets - np.sum(weights * psf.pulls))
        return psf

    @classmethod
    def from_kept(cls, kept: KeptPSF, knots: int = 1) -> "PSF":
        weights = np.reshape(kept.weights, (len(kept.lateral_um), -1))
        basis = np.array(kept.lateral_um), np.array(kept.offsets_um), np.array(kept.axial_um)
        return cls(*basis, np.repeat(weights[None], knots, axis=0), prior=weights)

    def kept(self, name: str) -> KeptPSF:
        """Its mean over depth."""
        weights = self.weights.mean(axis=0).ravel()
        return KeptPSF(name, tuple(self.lateral), tuple(self.offsets), tuple(self.axial), tuple(weights))

    def stretched(self, factor: float) -> "PSF":
        """The same, with all lengths along z times this. Those of a kept PSF are true already."""
        if self.prior is not None:
            return self
        return replace(self, offsets=self.offsets * factor, axial=self.axial * factor)

    @property
    def widths(self) -> tuple[float, float]:
        """Lateral and axial width of the Gaussian that blurs an edge as much. Tails hardly count."""
        weights = self.weights.mean(axis=0)
        profile = self.along(np.linspace(self.offsets.min(), self.offsets.max(), 101)) @ weights.sum(axis=0)
        return float(1 / (weights.sum(axis=1) @ (1 / self.lateral))), float(1 / (np.sqrt(2 * np.pi) * profile.max()))

    @property
    def extent(self) -> tuple[float, float]:
        """How far the basis can throw light, laterally and axially."""
        return float(LATERAL_CUT * self.lateral.max()), float(np.max(np.abs(self.offsets) + 2.5 * self.axial))

    @property
    def pulls(self) -> np.ndarray:
        """How each Gaussian (lateral, axial) pulls on the PSF's centre, which is where the weighted pulls cancel.

        The centre is the centroid within a soft axial window. The plain centroid would hang on the far tails, which
        a dense sample hardly shows; and the brightest point is moved by spherical aberration, which changes with depth.
        Under a window of variance w, a Gaussian at z with variance v pulls by z s^(-3/2) exp(-z² / 2ws), s = 1 + v / w.
        """
        window = (CENTRE_WINDOW * self.widths[1]) ** 2
        spread = 1 + self.axial**2 / window
        axial = self.offsets * spread**-1.5 * np.exp(-0.5 * self.offsets**2 / (window * spread))
        return np.broadcast_to(axial, self.weights.shape[1:])

    def along(self, z: np.ndarray, less_variance: float = 0.0) -> np.ndarray:
        """The axial Gaussians at `z`, on a new last axis; narrowed, to make up for blur that the caller adds."""
        variance = np.maximum(self.axial**2 - less_variance, self.axial**2 / 4)
        return np.exp(-0.5 * (z[..., None] - self.offsets) ** 2 / variance) / np.sqrt(2 * np.pi * variance)

    def _across(self, rho: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (rho[..., None] / self.lateral) ** 2) / (2 * np.pi * self.lateral**2)

    def shares(self, depth: np.ndarray) -> np.ndarray:
        """How much each knot counts at `depth`, which runs from 0 in the first plane to 1 in the last."""
        return hats(depth, len(self.weights))

    def image(self, voxel: np.ndarray, depth: float) -> np.ndarray:
        """The PSF on the stack's voxels, centred on the middle one, with a sum near 1."""
        lateral, axial = self.extent
        z, y, x = (
            np.arange(-n, n + 1) * step
            for n, step in zip(np.ceil([axial, lateral, lateral] / voxel), voxel, strict=True)
        )
        weights = np.tensordot(self.shares(np.array(depth)), self.weights, 1)
        return np.einsum("zk,jk,yxj->zyx", self.along(z), weights, self._across(np.hypot(y[:, None], x))) * voxel.prod()


class Optics(NamedTuple):
    """A PSF, and what was learned together with it."""

    psf: PSF
    axial_factor: float
    hollow: float
    learned_in: Box | None = None
    """If that was not the whole field."""


def hats(position: np.ndarray, knots: int) -> np.ndarray:
    """Weights for linear interpolation between knots that are spread evenly over 0 ... 1, on a new last axis."""
    return (1 - np.abs(np.clip(position, 0, 1)[..., None] * (knots - 1) - np.arange(knots))).clip(0)
