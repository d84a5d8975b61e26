"""How well a model explains its stack: the score, what is left unexplained, and each sphere's χ²."""

import numpy as np
from scipy.special import ndtr

from acqlive_analysis.kernels.threads import in_chunks
from acqlive_analysis.refinement.joint.kernels.voxel_passes import sum_squares
from acqlive_analysis.refinement.joint.model.samples import SAMPLE_VOXELS, Sample, columns_near_spheres, even_columns
from acqlive_analysis.refinement.joint.model.state import State

EVIDENCE = 25.0  # Λ, the χ² that a sphere has to explain: five standard deviations
NEGLIGIBLE = 2e-3  # of the image's variance: in an image without noise, a smaller residual is no better
UNNOTICED = 1e-3  # of the image's structure: so much may stay unexplained without being seen


def score(state: State) -> float:
    """S = log(mean r²) + Λ N / V. Lower is better, for any two models of the same voxels."""
    model = state.model
    grey, residual, weight = Sample.of(state, even_columns(model))
    if np.isfinite(limits := model.stack.limits).any():  # a clipped voxel's stand-in changes with the model
        level = grey - residual
        grey = grey.clip(*limits)
        residual = grey - _mean_if_clipped(level, np.sqrt(model.noise.variance(level, slice(None))), limits)
    mean_square = np.sum(residual[weight > 0] ** 2) / max(np.count_nonzero(weight), 1)
    floor = NEGLIGIBLE * np.var(grey) + 1e-30
    # Undoing a smear amplifies the noise, by which the model is no worse.
    amplified = -2 * np.log(1 - abs(model.corrections.smear[0]))
    return float(np.log(mean_square + floor) - amplified + EVIDENCE * len(model.spheres) / model.stack.size)


def _mean_if_clipped(level: np.ndarray, deviation: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """What a detector with these limits records on average. A limit at t deviations adds φ(t) + t Φ(t) of them."""
    mean = level
    for side, limit in zip((1, -1), limits, strict=True):
        if np.isfinite(limit):
            t = side * (limit - level) / deviation
            mean = mean + side * deviation * (np.exp(-0.5 * t**2) / np.sqrt(2 * np.pi) + t * ndtr(t))
    return mean


def unexplained(state: State) -> float:
    """The share of the image's structure that is still in the residual: 0 if that is noise alone, and 1 at worst.

    Structure is the covariance between voxels that are near enough to lie in one sphere, and too far apart to share
    their noise: a third of a radius along z. They are in different columns, so that a camera's hot pixels do not count.
    """
    model = state.model
    radius_in_planes = min(model.radius, model.population.given.min()) / model.stack.voxel[0]
    longest = min(max(int(radius_in_planes), 1), model.stack.shape[0] - 1)
    usual = max(round(0.35 * radius_in_planes), 1)
    # A gross misfit passes for correlated noise, and can lengthen the lag until the image shows no structure.
    shares = (_share_left(state, min(lag, longest)) for lag in (max(usual, model.correlation.planes), usual))
    return next((share for share in shares if share is not None), 0.0)


def _share_left(state: State, lag: int) -> float | None:
    """None if the image has no more structure over so many planes than chance gives."""
    left, chance, structure = _covariances(state, lag, SAMPLE_VOXELS)
    if not chance < UNNOTICED * structure:  # as in a dilute or a noisy sample
        left, chance, structure = _covariances(state, lag, 7 * SAMPLE_VOXELS)
    return float(np.clip((left - chance) / structure, 0, 1)) if structure > chance else None


def _covariances(state: State, lag: int, voxels: int) -> tuple[float, float, float]:
    """That of the residual over this lag, three of its standard errors, and that of the image."""
    model = state.model
    y, x = even_columns(model, voxels)
    residuals = []
    images = []
    for columns, planes in (((y, x), np.s_[:, lag:]), ((y + 1, x + 1), np.s_[:, :-lag])):
        grey, residual, weight = Sample.of(state, columns)
        image = grey - model.fields.in_columns(model.fields.background, *columns)
        known = weight > 0
        residuals.append(_about_plane_means(residual, known)[planes])
        images.append(_about_plane_means(image, known)[planes])
    left = residuals[0] * residuals[1]
    return left.mean(), 3 * left.std() * np.sqrt(model.correlation.voxels / left.size), np.mean(images[0] * images[1])


def _about_plane_means(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    means = np.einsum("cz,cz->z", values, known, dtype=float) / known.sum(axis=0).clip(1)
    return known * (values - means.astype(values.dtype))


def squares_in(state: State, spheres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σ W r² within each sphere and a little around it, and the number of voxels there."""
    voxels, stack = state.voxels, state.model.stack
    sums = np.zeros((len(spheres), 2))
    in_chunks(sum_squares, len(spheres), sums, voxels.residual, voxels.weight, spheres, stack.voxel, stack.shape[0])
    return sums[:, 0], sums[:, 1]


def reduced_chi2(state: State, rows: np.ndarray, next_plane: float = 0.0) -> np.ndarray:
    """Of the spheres in these rows, against the noise alone. Other bodies have to have been marked last.

    The weights were learned from the residual, misfit and all. What differs between neighbouring planes is noise
    alone, so a poor model does not come out at 1. With the noise's correlation ρ to the `next_plane`:

        χ² = Σ W r² / (voxels - 5) / (½ mean of (Δ √W r)² / (1 - ρ))
    """
    sample = Sample.of(state, columns_near_spheres(state.model, state.templates.reach[0]))
    differences = np.diff(sample.whitened)[sample.weight[:, 1:] * sample.weight[:, :-1] > 0]
    noise = np.sum(differences**2) / max(differences.size, 1) / 2 / (1 - next_plane)
    if next_plane:  # deconvolved noise is less smooth than its ρ implies, and there is no more than the residual
        noise = min(noise, np.sum(sample.whitened**2) / np.count_nonzero(sample.weight))
    squares, counts = (state.model.figures[name][rows] for name in ("squares", "voxels"))
    return squares / np.maximum(counts - 5, 1) / (noise + 1e-30)
