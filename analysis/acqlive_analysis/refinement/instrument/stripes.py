"""Bands that lie across the planes and change from one to the next, as from a spinning disc that is out of step.

They are a few plane waves, each with its own amplitude and phase in every plane.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter

MOST_WAVES = 6
PLANES_SEARCHED = 13
PLANES_AT_ONCE = 5  # to spare memory
STANDS_OUT = 8  # times the power around it, which the mean of so many planes does not reach by chance
AROUND = 11  # frequencies along each axis
FEWEST_PERIODS = 2.5  # across the field: the background takes in anything wider
NO_MARGIN = np.zeros(2, int)
BRAGG_PEAK = 25  # of the structure factor: that of a glass does not reach it by chance
FAINTEST = 0.05  # of the noise: fainter stripes move no sphere
DEEPEST = 0.5  # of the light

Slab = Callable[[int, int], np.ndarray]
"""For a range of planes: the model and the residual in grey levels, and the weights, as (3, plane, y, x)."""


@dataclass(frozen=True)
class Stripes:
    """recorded = level + bands x (`constant` + `proportional` x level)

    A disc scales the light, and hum adds to it. The bracket has a root mean square of 1.
    """

    waves: np.ndarray
    """(wave, 2): radians for each pixel along y and x."""
    amplitudes: np.ndarray
    """(plane, wave): complex, in grey levels, with the phase at the first pixel of the sample."""
    constant: float
    proportional: float

    @property
    def depth(self) -> float:
        """Their root mean square, in grey levels."""
        return float(np.sqrt(np.mean(np.sum(np.abs(self.amplitudes) ** 2, axis=1)) / 2))

    def bands(self, shape: tuple[int, ...], number: int, margin: np.ndarray = NO_MARGIN) -> np.ndarray:
        """In a plane of this shape, which begins `margin` (y, x) pixels before the sample."""
        down, right = _phases(self.waves, shape, margin)
        return ((down * self.amplitudes[number]) @ right.T).real.astype(np.float32)

    def added(self, plane: np.ndarray, number: int, margin: np.ndarray) -> np.ndarray:
        return plane + self.bands(plane.shape, number, margin) * (self.constant + self.proportional * plane)

    def removed(self, plane: np.ndarray, number: int, margin: np.ndarray) -> np.ndarray:
        bands = self.bands(plane.shape, number, margin)
        return (plane - self.constant * bands) / np.maximum(1 + self.proportional * bands, 1 - DEEPEST)


def measure_stripes(
    slab: Slab, planes: int, centres: np.ndarray, margin: np.ndarray, known: Stripes | None
) -> Stripes | None:
    """The stripes in all, of which the `known` ones have been taken off. `centres` are the spheres', in voxels."""

    def striped(start: int, count: int = PLANES_SEARCHED) -> np.ndarray:
        values = slab(start, min(start + count, planes))
        for number, (level, residual) in enumerate(zip(*values[:2], strict=True), start):
            if known:
                residual += known.added(level, number, margin) - level
        return values

    def every_plane() -> Iterator[np.ndarray]:
        for start in range(0, planes, PLANES_SEARCHED):
            yield from striped(start).swapaxes(0, 1)

    first = max(min(int(np.median(centres[:, 0])) - PLANES_SEARCHED // 2, planes - PLANES_SEARCHED), 0)
    searched = range(first, min(first + PLANES_SEARCHED, planes))
    few_at_once = (striped(start, min(PLANES_AT_ONCE, searched.stop - start)) for start in searched[::PLANES_AT_ONCE])
    whitened = np.concatenate([residuals * np.sqrt(weights) for _, residuals, weights in few_at_once])
    waves = _waves(np.diff(whitened, axis=0), centres)
    if not len(waves):
        return None

    levels, residuals, weights = striped(first)
    constant, proportional = (known.constant, known.proportional) if known else (1.0, 0.0)
    down, right = _phases(waves, levels.shape[1:], margin)
    amplitudes = np.zeros((planes, len(waves)), complex)
    normal = np.zeros((2, 3))
    mean = float(np.average(levels, weights=weights + 1e-30))
    for number, (level, residual, weight) in enumerate(every_plane()):
        response = constant + proportional * level
        power = np.sum(weight * response**2) / 2 + 1e-30
        bands = np.zeros_like(level)
        for wave in range(len(waves)):
            pull = down[:, wave].conj() @ (weight * response * (residual - response * bands)) @ right[:, wave].conj()
            amplitudes[number, wave] = pull / power
            bands += np.outer(amplitudes[number, wave] * down[:, wave], right[:, wave]).real
        terms = np.array([bands, bands * (level - mean), residual]).reshape(3, -1)
        normal += terms[:2] * weight.ravel() @ terms.T
    at_mean, proportional = np.linalg.lstsq(normal[:, :2], normal[:, 2])[0]
    size = np.sqrt(np.mean((at_mean + proportional * (levels - mean)) ** 2)) + 1e-30
    stripes = Stripes(
        waves, amplitudes * size, float((at_mean - proportional * mean) / size), float(proportional / size)
    )
    return stripes if stripes.depth > FAINTEST * residuals.std() else None


def _waves(changes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Those that stand out in the changes (plane, y, x) of the weighed residual. Misfit changes less."""
    shape = np.array(changes.shape[1:])
    if len(changes) < PLANES_SEARCHED // 2 or shape.min() < 2 * AROUND:
        return np.empty((0, 2))
    periods = np.stack(np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij"), axis=-1) * shape
    power = _power(changes)
    limit = STANDS_OUT * _around(power)
    limit[np.linalg.norm(periods, axis=-1) < FEWEST_PERIODS] = np.inf
    waves: list[np.ndarray] = []
    for _ in range(2 * MOST_WAVES):
        if len(waves) == MOST_WAVES or not (power > limit).any():
            break
        wave = 2 * np.pi * periods[np.unravel_index(np.argmax(power * (power > limit)), power.shape)] / shape
        for reach in (0.8, 0.1, 0.0125):  # periods across the field
            nearby = wave + 2 * np.pi * np.linspace(-reach, reach, 9)[:, None] / shape
            down, right = _phases(nearby, tuple(shape), NO_MARGIN)
            amplitudes = down.T.conj() @ changes @ right.conj() * (2 / shape.prod())
            i, j = np.unravel_index(np.argmax(np.sum(np.abs(amplitudes) ** 2, axis=0)), amplitudes.shape[1:])
            wave = np.array([nearby[i, 0], nearby[j, 1]])
        if not _of_the_lattice(wave, centres):
            waves.append(wave)
        changes = changes - (amplitudes[:, i, j, None, None] * np.outer(down[:, i], right[:, j])).real
        power = _power(changes)
    return np.reshape(waves, (-1, 2))


def _of_the_lattice(wave: np.ndarray, centres: np.ndarray) -> bool:
    """Whether the spheres have a Bragg peak there, at any frequency along z. A crystal's misfit has those waves too."""
    slabs = np.rint(2 * (centres[:, 0] - centres[:, 0].min())).astype(int)
    lateral = centres[:, 1:] - centres[:, 1:].min(axis=0)
    taper = np.prod(
        np.sin(np.pi * lateral / (lateral.max(axis=0) + 1e-9)), axis=1
    )  # or the field's edges would scatter
    phases = lateral @ wave
    amplitudes = np.bincount(slabs, taper * np.cos(phases)) + 1j * np.bincount(slabs, taper * np.sin(phases))
    return bool(np.max(np.abs(fft.fft(amplitudes, 2 * len(amplitudes))) ** 2) > BRAGG_PEAK * (taper @ taper))


def _power(planes: np.ndarray) -> np.ndarray:
    return np.mean([np.abs(fft.rfft2(plane)) ** 2 for plane in planes], axis=0) + 1e-30


def _around(power: np.ndarray) -> np.ndarray:
    """The geometric mean, which a peak hardly raises."""
    return np.exp(uniform_filter(np.log(power), AROUND, mode=("wrap", "mirror")))


def _phases(waves: np.ndarray, shape: tuple[int, ...], margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each wave along y and along x, as (pixel, wave)."""
    down, right = (np.exp(1j * np.outer(np.arange(shape[axis]) - margin[axis], waves[:, axis])) for axis in (0, 1))
    return down.astype(np.complex64), right.astype(np.complex64)
