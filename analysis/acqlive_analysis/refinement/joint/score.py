"""How well a model explains its stack: the score that every round has to keep, and what is left unexplained."""

import numpy as np

from acqlive_analysis.refinement.joint.fit_data import FitData
from acqlive_analysis.refinement.joint.missing_and_false import EVIDENCE

SCORE_VOXELS = 200_000
STRUCTURE_VOXELS = 1_000_000
NEGLIGIBLE = 2e-3  # of the image's variance: in an image without noise, a smaller residual is no better
STRUCTURE_LAG = 0.35  # radii along z: a sphere is much alike over this distance, and noise is not
BY_CHANCE = 3  # standard errors of the residual's covariance


def score(data: FitData, spheres: int) -> float:
    """Lower is better. Two models of the same voxels can be compared, even for bright and for dark spheres.

    It is twice the negative log likelihood of a voxel, with each sphere charged the evidence that it has to show:

        score = log(mean r²) + spheres x evidence / voxels
    """
    columns = _grid(data, SCORE_VOXELS)
    residual, known = _residual(data, columns)
    floor = NEGLIGIBLE * np.var(data.grey[columns][:, : data.planes]) + 1e-30
    charge = spheres * EVIDENCE / data.stack.size
    # Undoing a smear amplifies the noise, by which the model is no worse.
    amplified = -2 * np.log(1 - abs(data.stack.corrections.smear[0]))
    return float(np.log(np.sum(residual**2) / max(known.sum(), 1) + floor) + charge - amplified)


def unexplained(data: FitData, radius: float) -> float:
    """The share of the image's structure that is still in the residual: 0 if that is noise alone, and 1 at worst.

    Structure is the covariance between voxels that are near enough to lie in one sphere, and too far apart to share
    their noise. They are in different columns, so that a camera's hot pixels do not count.
    """
    lag = max(round(STRUCTURE_LAG * radius / data.stack.voxel[0]), data.correlation.planes)
    lag = min(lag, max(int(radius / data.stack.voxel[0]), 1), data.planes - 1)
    y, x = _grid(data, STRUCTURE_VOXELS)
    residuals = []
    images = []
    for columns, planes in (((y, x), np.s_[:, lag:]), ((y + 1, x + 1), np.s_[:, :-lag])):
        residual, known = _residual(data, columns)
        image = data.grey[columns][:, : data.planes] - data.fields.in_columns(data.fields.background, *columns)
        residuals.append(_about_plane_means(residual, known)[planes])
        images.append(_about_plane_means(image, known)[planes])
    left = residuals[0] * residuals[1]
    chance = BY_CHANCE * left.std() * np.sqrt(data.correlation.voxels / left.size)
    structure = np.mean(images[0] * images[1])
    return float(np.clip((left.mean() - chance) / structure, 0, 1)) if structure > chance else 0.0


def _grid(data: FitData, voxels: int) -> tuple[np.ndarray, np.ndarray]:
    """Pixels (y, x) of evenly spread columns with about this many voxels, none of them in the last row or column."""
    _, height, width = data.stack.shape
    step = int(np.sqrt(data.stack.size / voxels)) + 1
    y, x = np.mgrid[: height - 1 : step, : width - 1 : step]
    return y.ravel(), x.ravel()


def _residual(data: FitData, columns: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """In grey levels, as (column, plane); and which of those voxels hold a measurement."""
    illumination = data.fields.in_columns(data.fields.illumination, *columns)
    known = data.weight[columns][:, : data.planes] > 0
    return data.residual[columns][:, : data.planes] * illumination * known, known


def _about_plane_means(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    return known * (values - np.sum(values * known, axis=0) / known.sum(axis=0).clip(1))
