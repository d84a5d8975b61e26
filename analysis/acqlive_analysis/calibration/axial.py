"""The axial factor: true depth over the stage's travel. It is 1 only if sample and immersion match in index."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # its `signal` takes 0.4 s to load, and does so when first used
from numpy.typing import ArrayLike
from scipy import ndimage

from acqlive_analysis.calibration.index_model import IndexModel
from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.kernels.robust import robust_spread
from acqlive_analysis.settings import AXIAL_FACTORS

TILES = 8


@dataclass(frozen=True)
class AxialFactor:
    factor: float
    error: float
    source: str
    """`gap`, `step` or `spheres` if it was measured; else the name of the `IndexModel`."""
    given: dict[str, float]
    """The height, the number of stacks, or the indices and aperture that it follows from."""

    @property
    def measured(self) -> bool:
        return self.source in ("gap", "step", "spheres")

    def __str__(self) -> str:
        if self.source == "spheres":
            return f"{self.factor:.4f} ± {self.error:.4f}, measured on the particles of a sample"
        how = (
            f"measured through a {self.source} of {self.given['height_um']:g} µm"
            if self.measured
            else f"from the {self.source.capitalize()} model for a sample of index {self.given['sample_index']:g}"
        )
        return f"{self.factor:.4f} ± {self.error:.4f}, {how}"


def factor_from_indices(immersion: float, sample: float, aperture: float, model: str = IndexModel.DIEL) -> AxialFactor:
    """The error is half the spread between the three models."""
    if not (1 <= immersion <= 2 and 1 <= sample <= 2):
        raise AnalysisError(f"Refractive indices must be between 1 and 2, not {immersion:g} and {sample:g}.")
    if not 0 < aperture < immersion:
        raise AnalysisError(
            f"The numerical aperture must be between 0 and the refractive index of the immersion, not {aperture:g}."
        )
    if model not in list(IndexModel):
        raise AnalysisError(f"There is no model {model!r}. Choose one of {', '.join(IndexModel)}.")
    used = min(aperture, sample)  # steeper rays never enter the sample
    a = immersion + math.sqrt(immersion**2 - used**2)
    factors = {
        IndexModel.PARAXIAL: sample / immersion,
        IndexModel.DIEL: math.tan(math.asin(used / 2 / immersion)) / math.tan(math.asin(used / 2 / sample)),
    }
    if (square := 4 * (sample**2 - immersion**2) + a**2) > 0:
        factors[IndexModel.LYAKIN] = math.sqrt(square) / a
    elif model == IndexModel.LYAKIN:
        raise AnalysisError(
            "The refractive indices differ too much for Lyakin's model. Choose another model, or measure a gap."
        )
    given = {"immersion_index": immersion, "sample_index": sample, "numerical_aperture": aperture}
    spread = max(factors.values()) - min(factors.values())
    return AxialFactor(factors[IndexModel(model)], spread / 2, str(model), given)


def factor_from_stack(stack: ArrayLike, step_um: float, height_um: float) -> AxialFactor:
    """From a (z, y, x) stack, with the stage's own step, through a gap or over a step that is filled with the solvent.

    A gap may be dyed, dark, or show as two reflecting or dyed faces. A step shows as one face at two heights.
    """
    if not (0 < height_um < math.inf and 0 < step_um < math.inf):
        raise AnalysisError(f"The height and the z step must be positive, in µm, not {height_um:g} and {step_um:g}.")
    voxels = np.asarray(stack)
    if voxels.ndim != 3 or len(voxels) < 12 or min(voxels.shape[1:]) < TILES or not np.isfinite(voxels).all():
        raise AnalysisError(f"The axial factor needs a (z, y, x) stack of 12 planes or more, not {voxels.shape}.")
    rows, columns = (size // TILES for size in voxels.shape[1:])
    tiles = voxels[:, : rows * TILES, : columns * TILES].reshape(-1, TILES, rows, TILES, columns)
    profiles = ndimage.gaussian_filter1d(tiles.mean(axis=(2, 4), dtype=float).reshape(len(voxels), -1).T, 0.8)
    slopes = np.abs(np.gradient(profiles, axis=1))
    planes = height_um / step_um
    implausible = None
    for traces in (profiles, slopes):  # faces that shine, and then the edges of a filling
        faces = [_faces(trace, narrower_than=planes / 4) for trace in traces]
        if found := _gap(faces) or _step(faces):
            source, travel, scatter, width = found
            if AXIAL_FACTORS[0] < planes / travel < AXIAL_FACTORS[1]:
                # The two faces are blurred unalike, which moves each by a part of its width.
                error = math.hypot(scatter, 0.05 * width) / travel
                return AxialFactor(planes / travel, planes / travel * error, source, {"height_um": height_um})
            implausible = implausible or f"The stage travels {travel * step_um:.3g} µm across this {source}"
    if implausible:
        raise AnalysisError(
            f"{implausible}, but the height is given as {height_um:g} µm. A refractive index mismatch cannot explain "
            "such a large difference. Check the height and the z step."
        )
    raise AnalysisError(
        "No gap or step was found. Scan well past both surfaces of the gap or step. The distance between the surfaces "
        "must be at least four times the width of their blur."
    )


Face = tuple[float, float]
"""Its place and its full width at half height, in planes."""


def _faces(trace: np.ndarray, narrower_than: float) -> list[Face]:
    noise = robust_spread(np.diff(trace, 2)) + 1e-12 * np.abs(trace).max()
    tops, about = scipy.signal.find_peaks(trace, prominence=max(0.2 * np.ptp(trace), 12 * noise), width=0)
    faces = []
    for top, prominence, width in zip(tops, about["prominences"], about["widths"], strict=True):
        near = np.arange(max(int(top - width), 0), min(int(top + width) + 2, len(trace)))
        if width < narrower_than:
            faces.append((float(np.average(near, weights=(trace[near] - trace[top] + prominence / 2).clip(0))), width))
    return faces


def _gap(faces: list[list[Face]]) -> tuple[str, float, float, float] | None:
    pairs = np.array([each for each in faces if len(each) == 2]).reshape(-1, 2, 2)
    travels = pairs[:, 1, 0] - pairs[:, 0, 0]
    if len(pairs) < len(faces) / 2 or (alike := np.abs(travels / np.median(travels) - 1) < 0.05).mean() < 0.8:
        return None
    return (
        "gap",
        float(travels[alike].mean()),
        float(travels[alike].std() / np.sqrt(TILES)),
        float(pairs[..., 1].mean()),
    )


def _step(faces: list[list[Face]]) -> tuple[str, float, float, float] | None:
    """Two levels that share the slide's tilt."""
    single = [index for index, each in enumerate(faces) if len(each) == 1]
    if len(single) < len(faces) / 2:
        return None
    heights, widths = np.array([faces[index][0] for index in single]).T
    ordered = np.sort(heights)
    upper = heights > ordered[np.diff(ordered).argmax()]
    design = np.column_stack([upper, np.ones(len(single)), *np.divmod(single, TILES)])
    solution = np.linalg.lstsq(design, heights)[0]
    scatter = float(np.std(heights - design @ solution))
    if min(upper.sum(), (~upper).sum()) < 4 or solution[0] < max(20 * scatter, 2 * widths.mean()):
        return None
    return "step", float(solution[0]), scatter, float(widths.mean())
