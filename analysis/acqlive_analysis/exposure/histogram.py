"""How a frame fills the detector's range (Jenkins & Egelhaaf, §3.3)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from acqlive_analysis.clipping import saturation_level
from acqlive_analysis.errors import AnalysisError

TOLERATED = 0.0005
"""The share of pixels that may be clipped at either end, and that `range_used` leaves out at either end."""

_ONE_PEAK = 0.72  # a split explains 64 % of the variance of a single Gaussian, and 75 % of a flat spread's


@dataclass(frozen=True)
class Peaks:
    """The typical grey levels of solvent and particles."""

    solvent: float
    particles: float

    @property
    def contrast(self) -> float | None:
        """The paper's (I - I₀) / I₀: negative for dark spheres, and None if the solvent is at 0."""
        return self.particles / self.solvent - 1 if self.solvent > 0 else None


@dataclass(frozen=True)
class Histogram:
    """The count of pixels at each grey level. Every pixel is counted: a sample of them could hide saturation.

    Attributes
    ----------
    counts : ndarray
        From level 0 up to `top`, or to the brightest pixel if the bit depth was understated.
    top : int
        The highest level of the detector's bit depth.
    ceiling : int
        The level at which the detector clips: `top`, unless pixels pile up at a lower limit.
    """

    counts: np.ndarray
    top: int
    ceiling: int

    @classmethod
    def of(cls, frame: np.ndarray, bit_depth: int) -> "Histogram":
        """Count a frame's pixels.

        Parameters
        ----------
        frame : ndarray
            Unsigned pixels of up to 16 bits.
        bit_depth : int
            The bits that the detector is said to fill.

        Returns
        -------
        Histogram
            Over that range.
        """
        if frame.dtype.kind != "u" or frame.dtype.itemsize > 2 or not 1 <= bit_depth <= 16:
            raise AnalysisError(
                f"A histogram needs unsigned pixels of up to 16 bits, not {frame.dtype} with {bit_depth} bits. "
                "Set the camera's pixel type to 8 or 16 bits."
            )
        top = 2**bit_depth - 1
        saturation = saturation_level(frame, bit_depth)
        ceiling = top if saturation is None else min(int(saturation), top)
        return cls(np.bincount(frame.ravel(), minlength=top + 1), top, ceiling)

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return np.cumsum(self.counts) / self.counts.sum()

    @cached_property
    def brightest(self) -> int:
        """The highest grey level that a pixel has."""
        return int(np.flatnonzero(self.counts)[-1])

    @property
    def saturated(self) -> float:
        """The share of the pixels at the detector's ceiling."""
        return float(self.counts[self.ceiling :].sum() / self.counts.sum())

    @property
    def at_floor(self) -> float:
        """The share of the pixels at 0."""
        return float(self._cumulative[0])

    @property
    def mean(self) -> float:
        """The mean grey level."""
        return float(np.average(np.arange(len(self.counts)), weights=self.counts))

    def level(self, share: float) -> int:
        """A quantile of the grey levels.

        Parameters
        ----------
        share : float
            From 0 to 1.

        Returns
        -------
        int
            The lowest level that this share of the pixels do not exceed.
        """
        return int(np.searchsorted(self._cumulative, np.clip(share, 1e-12, 1 - 1e-12)))

    @property
    def ends(self) -> tuple[float, float]:
        """Where the pixels begin and end, as shares of the detector's range, but for the tolerated few."""
        low, high = (min(self.level(share) / self.ceiling, 1.0) for share in (TOLERATED, 1 - TOLERATED))
        return low, high

    @property
    def range_used(self) -> float:
        """The share of the detector's range that lies between the two `ends`."""
        return self.ends[1] - self.ends[0]

    def binned(self, bins: int = 256) -> tuple[np.ndarray, np.ndarray]:
        """The counts in bins of equally many levels, over the detector's range.

        Parameters
        ----------
        bins : int, default 256
            The most that there may be.

        Returns
        -------
        edges, counts : ndarray
            The edges are grey levels.
        """
        edges = np.arange(0, self.top + 2, max((self.top + 1) // bins, 1))
        return edges, np.add.reduceat(self.counts, edges[:-1])

    def peaks(self, dark: bool = False) -> Peaks | None:
        """The commonest levels to either side of Otsu's threshold.

        Parameters
        ----------
        dark : bool, default False
            Whether the particles are the darker of the two.

        Returns
        -------
        Peaks or None
            The grey levels of solvent and particles; None if the pixels form a single peak.
        """
        low = max(self.level(TOLERATED), 1)
        high = min(self.level(1 - TOLERATED), self.ceiling - 1)
        if high - low < 4:
            return None
        width = (high - low) // 128 + 1
        starts = np.arange(low, high + 1, width)
        counts = np.add.reduceat(self.counts[: high + 1], starts).astype(float)
        levels = starts + (width - 1) / 2
        if np.count_nonzero(counts) < 2:
            return None
        offsets = levels - np.average(levels, weights=counts)
        share = np.cumsum(counts)[:-1] / counts.sum()
        moment = np.cumsum(counts * offsets)[:-1] / counts.sum()
        explained = moment**2 / (share * (1 - share) + 1e-12) / np.average(offsets**2, weights=counts)
        smooth = gaussian_filter1d(counts, 2, mode="constant")
        split = int(explained.argmax()) + 1
        sides = np.split(np.arange(len(counts)), [split])
        modes = [side[smooth[side].argmax()] for side in sides]
        has_dip = smooth[modes[0] : modes[1] + 1].min() < 0.9 * smooth[modes].min()
        if not has_dip and explained.max() < _ONE_PEAK:
            return None
        # Blur leaves few particles a shoulder and no peak of their own. Their median stands in for it.
        typical = [
            np.interp(0.5, np.cumsum(counts[side]) / counts[side].sum(), levels[side])
            if abs(mode - split + 0.5) < len(side) / 8 + 1
            else levels[mode]
            for side, mode in zip(sides, modes, strict=True)
        ]
        return Peaks(*map(float, typical[::-1] if dark else typical))
