"""Move an image by a fraction of a voxel, and leave its sharpness and its noise as they are."""

import numpy as np
from scipy import fft, sparse

NEGLIGIBLE = 1e-3  # of a pixel
LEAST_PADDING = 16  # pixels, over which one end of a line is blended into the other
LOBES = 3  # of the Lanczos window along z


def shifted(plane: np.ndarray, axis: int, by: float, size: int) -> np.ndarray:
    """`size` pixels along `axis`, of which number j is the plane at j + `by`. Beyond its edges, they repeat it."""
    whole = round(by)
    if abs(by - whole) > NEGLIGIBLE:
        plane = np.moveaxis(_by_a_fraction(np.moveaxis(plane, axis, -1), by - whole), -1, axis)
    return np.take(plane, np.arange(size) + whole, axis, mode="clip")


def _by_a_fraction(lines: np.ndarray, by: float) -> np.ndarray:
    """By the Fourier shift theorem. Any shorter filter would blur, and each plane by another amount."""
    length = lines.shape[-1]
    padded_length = fft.next_fast_len(length + LEAST_PADDING, real=True)
    mirrored = np.minimum(np.arange(padded_length - length), length - 1)
    blend = np.linspace(0, 1, len(mirrored), dtype=np.float32)
    padding = (1 - blend) * lines[..., length - 1 - mirrored] + blend * lines[..., mirrored[::-1]]
    spectrum = fft.rfft(np.concatenate([lines, padding], axis=-1))
    spectrum *= np.exp(2j * np.pi * by * fft.rfftfreq(padded_length)).astype(np.complex64)
    return fft.irfft(spectrum, padded_length)[..., :length]


def between_planes(wanted: np.ndarray) -> sparse.csr_array:
    """The matrix that interpolates a stack to these fractional planes, of which there is one for each of its own.

    They are close to whole planes, where a short filter does no harm.
    """
    count = len(wanted)
    sources = np.floor(wanted).astype(int)[:, None] + np.arange(1 - LOBES, LOBES + 1)
    distances = wanted[:, None] - sources
    weights = np.sinc(distances) * np.sinc(distances / LOBES)
    weights /= weights.sum(axis=1, keepdims=True)
    rows = np.repeat(np.arange(count), 2 * LOBES)
    entries = (weights.ravel().astype(np.float32), (rows, sources.clip(0, count - 1).ravel()))
    return sparse.csr_array(entries, shape=(count, count))
