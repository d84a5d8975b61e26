"""Particles whose image is unlike the others': far from the cloud of brightness against radius of gyration (§5.2)."""

import numpy as np

from acqlive_analysis.kernels.robust import robust_spread

FEWEST = 30
BROAD = 1.4  # the factor between the large and the small radii
FAR = 7.0  # robust standard deviations
LEAST_SPREAD = np.array([0.08, 0.02])  # of log mass and log rg², so that a flawless sample is not held to a hair


def find_rogues(
    centres: np.ndarray, mass: np.ndarray, rg2: np.ndarray, judged: np.ndarray, radii: np.ndarray | None = None
) -> np.ndarray:
    """Only the `judged` particles can be rogues: one near a face has another image for good reason.

    The smooth change of brightness across the stack, as with depth, is taken out first. So is the change with the
    `radii`, if they are spread so widely that no size is the odd one. The smaller half is then not judged,
    as the window that all share holds their neighbours too.
    """
    rogues = np.zeros(len(mass), bool)
    if radii is not None and judged.any() and np.ptp(np.quantile(np.log(radii[judged]), [0.05, 0.95])) > np.log(BROAD):
        judged = judged & (radii >= np.median(radii))
    else:
        radii = None
    if judged.sum() < FEWEST:
        return rogues
    cloud = np.log(np.nan_to_num(np.column_stack([mass, rg2])[judged]).clip(1e-30))
    z, y, x = ((centres[judged] - centres[judged].mean(axis=0)) / (np.ptp(centres[judged], axis=0) + 1e-9)).T
    terms = [np.ones_like(z), z, y, x, z * z, y * y, x * x, y * x, z**3]
    design = np.column_stack(terms[: 1 if len(z) < 60 else 4 if len(z) < 200 else None])
    residuals = cloud - np.median(cloud, axis=0)
    if radii is not None:
        design = np.column_stack([design, np.vander(np.log(radii[judged] / np.median(radii)), 4)[:, :-1]])
        residuals = cloud - design @ np.linalg.lstsq(design, cloud)[0]
    for _ in range(3):
        spread = np.maximum(robust_spread(residuals), LEAST_SPREAD)
        usual = (np.abs(residuals) < 3.5 * spread).all(axis=1)
        residuals = cloud - design @ np.linalg.lstsq(design[usual], cloud[usual])[0]
    shape = np.cov(residuals[usual].T) + np.diag(LEAST_SPREAD**2)
    rogues[judged] = np.einsum("ni,ij,nj->n", residuals, np.linalg.inv(shape), residuals) > FAR**2
    return rogues
