"""Wiener deconvolution of the sphere spread function (Jenkins & Egelhaaf, §4.2.2).

The stack is a set of points convolved with the SSF. Plain division by the SSF's spectrum S blows noise up where S
is small. The Wiener filter, S* / (|S|² + noise / points), is the best linear estimate of the points instead.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from acqlive_analysis.kernels.threads import thread_count
from acqlive_analysis.stack import Stack

SIZE_SPREAD = 0.08  # radii are taken to be this unsure, which keeps the filter from leaning on the zeros of S
PEAK_WIDTH = 0.2  # of a radius: the standard deviation of the peak that stands for a point
MODEL_ERROR = 5e-4  # of the strongest power: what is weaker is not trusted, however little noise there is
EVEN_LIGHT = 4  # radii: light that is even over this, as from uneven illumination, is no sphere
BLUR_BAND = (2, 6.5)  # wave number x radius: above uneven light, and up to the second lobe of a sphere's spectrum
MOST_BLUR = 2  # radii
_DIRECTIONS = 6


def axial_blur(stack: Stack, radius: float) -> float:
    """The standard deviation in µm of the Gaussian that explains how much less detail there is along z than across.

    Spheres look alike from every side, and so does their arrangement, roughly. At one wave number, the power
    therefore differs between directions by the PSF alone: by exp(-σ² kz²).
    """
    taper = np.einsum("z,y,x->zyx", *(np.hanning(size + 2)[1:-1] for size in stack.shape))
    power = np.abs(fft.rfftn(_flattened(stack.grey) * taper)) ** 2 / np.sum(taper**2)
    noise = stack.noise[0] ** 2 * stack.noise[1]
    kz, across = _wave_numbers(stack.shape, stack.voxel)
    k = np.hypot(kz, across) * radius
    used = (k > BLUR_BAND[0]) & (k < BLUR_BAND[1]) & (across > 0)
    kz_squared = np.broadcast_to((kz * radius) ** 2, k.shape)[used]

    # Means over cells of wave number and direction lessen the scatter of single powers.
    direction = np.minimum(_DIRECTIONS * np.sqrt(kz_squared) / k[used], _DIRECTIONS - 1).astype(int)
    cells = (2 * k[used]).astype(int) * _DIRECTIONS + direction
    size = int(2 * BLUR_BAND[1]) * _DIRECTIONS
    counts = np.bincount(cells, minlength=size)
    signal = np.bincount(cells, power[used] - noise, size) / counts.clip(1)
    kz_squared = np.bincount(cells, kz_squared, size) / counts.clip(1)
    above_noise = signal.clip(0) / (signal.clip(0) + 3 * noise)
    weight = ((counts > 3) * above_noise**2).reshape(-1, _DIRECTIONS) + 1e-12

    # Regress log power = constant(k) - σ² kz², with a constant for each wave number.
    logs = np.log(signal.clip(1e-30)).reshape(weight.shape)
    logs = logs - np.average(logs, 1, weight, keepdims=True)
    kz_squared = kz_squared.reshape(weight.shape)
    kz_squared = kz_squared - np.average(kz_squared, 1, weight, keepdims=True)
    variance = -np.sum(weight * logs * kz_squared) / (np.sum(weight * kz_squared**2) + 1e-6)
    return radius * float(np.sqrt(np.clip(variance, 0, MOST_BLUR**2)))


def deconvolve(
    stack: Stack, radii: Sequence[float], hollow: float, blur_um: float, ssf: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """For each radius in turn, an image with a narrow peak at the centre of each sphere of that size.

    The SSF is a sphere, undyed within `hollow` of its radius, under a Gaussian PSF; unless a measured one is given.
    """
    margins = np.ceil(2 * max(radii) / stack.voxel).astype(int)
    shape = tuple(
        fft.next_fast_len(int(size), real=True)
        for size in np.maximum(stack.shape + margins, 1 if ssf is None else ssf.shape)
    )
    kz, across = _wave_numbers(shape, stack.voxel)
    flat = _flattened(stack.grey)
    signal = max(float(np.mean(np.square(flat[:, ::3, ::3]))) - stack.noise[0] ** 2, 0.01 * stack.noise[0] ** 2)
    spectrum = fft.rfftn(flat, shape, workers=thread_count())
    del flat
    if ssf is None:
        table = np.linspace(0, np.hypot(np.abs(kz).max(), across.max()), 2048)
        place = np.rint(np.hypot(kz, across) / np.float32(table[1])).astype(np.int16)
        lateral = np.float32(max(blur_um / 3, 0.4 * stack.voxel[1:].min()))
        transfer = np.exp(-0.5 * (lateral * across) ** 2) * np.exp(
            -0.5 * (np.hypot(lateral, np.float32(blur_um)) * kz) ** 2
        )
        sizes = 1 + SIZE_SPREAD * np.array([-1.3, -0.5, 0, 0.5, 1.3])[:, None]
        forms = np.array([_shell(table, radius * sizes, hollow) for radius in radii], np.float32)
        power = np.mean(forms**2, axis=(0, 1))[place] * transfer**2
        matches = (form.mean(axis=0)[place] * transfer for form in forms)
    else:
        measured = _centred_spectrum(ssf, shape)
        power = np.abs(measured) ** 2
        matches = (each for each in [measured.conj()])
    noise = stack.noise[0] ** 2 * stack.noise[1] / signal * float(power.mean())
    power += np.float32(noise + MODEL_ERROR * power.max())
    for radius, match in zip(radii, matches, strict=True):
        narrow = np.float32(PEAK_WIDTH * radius)
        wide = np.float32(EVEN_LIGHT * radius)
        band = np.exp(-0.5 * (narrow * across) ** 2) - np.exp(-0.5 * (wide * across) ** 2)
        wiener = match * np.exp(-0.5 * (narrow * kz) ** 2) * band / power
        # On this scale, the species that explains most of the image at a place has the highest peak there.
        wiener /= np.sqrt(np.abs(wiener * match).mean())
        image = fft.irfftn(spectrum * wiener, shape, workers=thread_count(), overwrite_x=True)
        yield np.ascontiguousarray(image[tuple(map(slice, stack.shape))], np.float32)


def _flattened(grey: np.ndarray) -> np.ndarray:
    """Less each plane's mean, which takes out a cover slip and the fall of light with depth."""
    return grey - grey.mean(axis=(1, 2), keepdims=True, dtype=float).astype(np.float32)


def _wave_numbers(shape: Sequence[int], voxel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along z and across it, in radians per µm, laid out to broadcast to a real FFT of this shape."""
    z = fft.fftfreq(shape[0], voxel[0])
    y = fft.fftfreq(shape[1], voxel[1])
    x = fft.rfftfreq(shape[2], voxel[2])
    return (2 * np.pi * z[:, None, None]).astype(np.float32), (2 * np.pi * np.hypot(y[:, None], x)).astype(np.float32)


def _shell(k: np.ndarray, radius: np.ndarray, hollow: float) -> np.ndarray:
    """The Fourier transform of a sphere less its core. A ball of radius r gives (sin kr - kr cos kr) / k³."""
    outer = np.maximum(k, 1e-3) * radius
    inner = np.maximum(k, 1e-3) * radius * hollow
    return (np.sin(outer) - outer * np.cos(outer) - np.sin(inner) + inner * np.cos(inner)) / np.maximum(k, 1e-3) ** 3


def _centred_spectrum(ssf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Of an image whose middle voxel is the origin. What lies around the sphere fades out, to its own level."""
    distance = np.linalg.norm(
        (np.indices(ssf.shape).T - np.array(ssf.shape) // 2) / (np.array(ssf.shape) / 2), axis=-1
    ).T
    window = np.clip(4 * (1 - distance), 0, 1)
    padded = np.zeros(shape, np.float32)
    padded[tuple(map(slice, ssf.shape))] = (ssf - np.quantile(ssf[window > 0], 0.1)) * window
    return fft.rfftn(np.roll(padded, [-(size // 2) for size in ssf.shape], (0, 1, 2)), workers=thread_count())
