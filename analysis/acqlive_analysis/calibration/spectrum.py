"""Wave vectors that may be a target's, from the peaks of the image's spectrum."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy  # its `signal` is loaded when first used
from scipy import fft, ndimage

FEWEST_CYCLES = 2.5  # across the image
HIGHEST = 0.4  # cycles per pixel
ABOVE_NOISE = 6.0  # times the median amplitude at that frequency: chance gives it once in 2³⁶
RIVAL = 0.5  # of the strongest peak, which for thin lines may be any harmonic


@dataclass(frozen=True, eq=False)
class Peak:
    wave: np.ndarray
    """Cycles per pixel."""
    amplitude: float

    @property
    def frequency(self) -> float:
        return float(np.hypot(*self.wave))


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian blur whose cost does not grow with its width."""
    if sigma < 4:
        return ndimage.gaussian_filter(image, sigma, mode="reflect")
    y, x = (np.exp(-0.5 * (np.pi * sigma * np.arange(size) / size) ** 2) for size in image.shape)
    return fft.idctn(fft.dctn(image) * np.outer(y, x).astype(image.dtype))


class Spectrum:
    """Of an image, less its uneven lighting. Waves are in cycles per pixel."""

    def __init__(self, image: np.ndarray) -> None:
        self._side = max(image.shape)
        self._sigma = max(image.shape) / 20
        self._shape = np.array([fft.next_fast_len(2 * size, real=True) for size in image.shape])
        window = np.outer(*(scipy.signal.windows.tukey(size, 0.3) for size in image.shape)).astype(np.float32)
        self._amplitude = np.abs(fft.fftshift(fft.rfft2((image - blur(image, self._sigma)) * window, self._shape), 0))
        self._ky = fft.fftshift(fft.fftfreq(self._shape[0]))
        self._kx = fft.rfftfreq(self._shape[1])
        self._frequency = np.hypot(self._ky[:, None], self._kx)
        rings = self._ring(self._frequency)
        medians = ndimage.median(self._amplitude[::3, ::3], rings[::3, ::3], np.arange(rings.max() + 1))
        # Few periods crowd the innermost rings, whose median is then no measure of the noise.
        self._least = np.asarray(medians) * np.where(np.arange(rings.max() + 1) < 12, 2.5, ABOVE_NOISE)

    def proposals(self) -> Iterator[tuple[np.ndarray, ...]]:
        """Pairs of wave vectors, and single ones, likeliest first."""
        peaks = self._peaks()
        # If the pattern that dominates is not fit to measure, a weaker one is most likely its numerals or long ticks.
        starts = [self._finest(_coarsest_rival(peaks)), self._finest(peaks[0])] if peaks else []
        for first in starts[
            : 1 if starts and np.allclose(starts[0].wave, starts[1].wave, atol=0.01 * starts[0].frequency) else 2
        ]:
            crossing = [
                peak
                for peak in peaks
                if abs(peak.wave @ first.wave) < 0.8 * peak.frequency * first.frequency
                and peak.amplitude > 0.15 * first.amplitude
            ]
            if (
                crossing
                and 1 / 4.2 < (second := self._finest(_coarsest_rival(crossing))).frequency / first.frequency < 4.2
            ):
                yield first.wave, second.wave
            yield (first.wave,)

    def _ring(self, frequency: np.ndarray) -> np.ndarray:
        return np.rint(12 * np.log1p(frequency * self._side / 4)).astype(np.int16)

    def _peak_at(self, row: int, column: int) -> Peak:
        kept = 1 - np.exp(
            -2 * (np.pi * self._sigma * self._frequency[row, column]) ** 2
        )  # by the removal of the lighting
        return Peak(np.array([self._ky[row], self._kx[column]]), float(self._amplitude[row, column] / (kept + 1e-9)))

    def _peaks(self) -> list[Peak]:
        """The strongest first."""
        amplitude = self._amplitude
        frequency = self._frequency
        clear = (frequency * self._side > FEWEST_CYCLES) & (frequency < HIGHEST)
        clear &= amplitude > self._least[self._ring(frequency)]
        tops = np.argwhere(clear & (amplitude == ndimage.maximum_filter(amplitude, 5)))
        peaks: list[Peak] = []
        along = np.concatenate([np.linspace(0.55, 0.8, 12), np.linspace(1.2, 1.45, 12)])
        for row, column in tops[np.argsort(-amplitude[tuple(tops.T)])][:400]:
            found = self._peak_at(row, column)
            middle = len(amplitude) // 2
            # An edge or a stripe makes a whole ridge in the spectrum, not a peak.
            ray = ndimage.map_coordinates(amplitude, [middle + (row - middle) * along, column * along], order=1)
            apart = [np.hypot(*(found.wave + sign * peak.wave)) / peak.frequency for peak in peaks for sign in (1, -1)]
            if (
                amplitude[row, column] > 3 * np.quantile(ray, 0.6) and min(apart, default=1) > 0.22
            ):  # distortion splits it
                peaks.append(found)
        return sorted(peaks, key=lambda peak: -peak.amplitude)

    def _multiple(self, peak: Peak, times: int) -> Peak:
        """The strongest wave near a multiple of a peak's."""
        centre = times * peak.wave * self._shape + [len(self._amplitude) // 2, 0]
        reach = np.minimum(1 + 0.6 * times, 0.3 * peak.frequency * self._shape)
        low = np.floor(centre - reach).astype(int).clip(0)
        near = self._amplitude[low[0] : max(int(centre[0] + reach[0]) + 2, 0), low[1] : int(centre[1] + reach[1]) + 2]
        if not near.size:
            return Peak(times * peak.wave, 0.0)
        return self._peak_at(*(low + np.unravel_index(near.argmax(), near.shape)))

    def _finest(self, peak: Peak) -> Peak:
        """The ruling itself, if the peak is that of its every fifth or tenth line.

        The harmonics of equal lines fall away, or swell and fade slowly. One that stands out is a ruling of its own.
        """
        series = [self._multiple(peak, times) for times in range(1, 23)]
        heights = [0.0, *(each.amplitude for each in series)]  # by multiple
        standing = [
            each
            for times, each in enumerate(series[1:-1], 2)
            if each.frequency < HIGHEST
            and each.amplitude > max(self._least[self._ring(np.array(each.frequency))], 0.25 * peak.amplitude)
            and each.amplitude > (1.15 if times == 2 else 1.5) * max(*heights[times - 2 : times], heights[times + 1])
        ]
        return max(standing, key=lambda each: each.amplitude * each.frequency**0.7, default=peak)


def _coarsest_rival(peaks: list[Peak]) -> Peak:
    return min(
        (peak for peak in peaks if peak.amplitude >= RIVAL * peaks[0].amplitude), key=lambda peak: peak.frequency
    )
