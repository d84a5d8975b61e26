"""What to look for, and how. Only the diameter is required."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from acqlive_analysis.errors import AnalysisError

SMALLEST_DIAMETER = (1.5, 3.0, 3.0)  # voxels (z, y, x)
LARGEST_DIAMETER = 100.0
Diameters = float | Sequence[float]
"""In µm: one, or one for each species of a mixture."""
MOST_SPECIES = 6
MOST_HOLLOW = 0.95  # of the diameter; a thinner shell looks no different


class Method(StrEnum):
    """How a candidate's nearest voxel is refined to a position."""

    CENTROID = "centroid"
    PARABOLIC = "parabolic"
    GAUSSIAN = "gaussian"
    SSF = "ssf"
    JOINT = "joint"


DEFAULT_METHOD = Method.JOINT


class Detector(StrEnum):
    """How candidates are found."""

    AUTO = "auto"
    MAXIMA = "maxima"
    WIENER = "wiener"
    HOUGH = "hough"


def _lengths(name: str, value: Any) -> tuple[float, ...]:
    """One positive length for each species, from one number or several."""
    values = tuple(value) if isinstance(value, list | tuple) or np.ndim(value) == 1 else (value,)
    if not values or not all(isinstance(each, int | float | np.number) and 0 < each < math.inf for each in values):
        raise AnalysisError(f"The {name} must be a positive length in µm, or one for each species, not {value!r}.")
    return tuple(map(float, values))


def per_axis(name: str, value: ArrayLike) -> np.ndarray:
    """One positive number for each of (z, y, x), from one number or three."""
    try:
        values = np.broadcast_to(np.asarray(value, float), 3)
    except (TypeError, ValueError):
        values = np.full(3, np.nan)
    if not (np.isfinite(values) & (values > 0)).all():
        raise AnalysisError(f"The {name} must be positive: one number, or three for z, y and x. It is {value!r}.")
    return values.copy()


@dataclass(frozen=True)
class Windows:
    """The paper's sizes, settled for one voxel size. Each is (z, y, x), in voxels."""

    radius: np.ndarray
    noise_length: np.ndarray
    background: np.ndarray
    separation: np.ndarray
    extent: np.ndarray
    ssf_extent: np.ndarray
    lattice: np.ndarray


@dataclass(frozen=True)
class LocateSettings:
    """The sample, the method, and overrides of the parameters of Jenkins & Egelhaaf (2008).

    Sizes other than the diameter are in voxels, as one number or as (z, y, x). Left as None, they follow
    from the diameter.
    """

    diameter: Diameters
    """Of the dyed part of a sphere, in µm; for a mixture, one for each species."""
    method: Method = DEFAULT_METHOD
    dark: bool = False
    """The spheres are undyed, in a dyed solvent."""
    noise_length: ArrayLike | None = None
    """λ of the bandpass (§4.1), whose Gaussian has a standard deviation of √2 λ."""
    background: ArrayLike | None = None
    """w of the bandpass, whose boxcar is 2w + 1 wide."""
    separation: ArrayLike | None = None
    """A candidate is the brightest voxel within this distance (§6.1)."""
    extent: ArrayLike | None = None
    """The full width of the window for the centroid and the SSF."""
    threshold: float = 0.1
    """The centroid ignores voxels below this share of the particle's peak."""
    global_threshold: float = 0.0
    """Candidates below this share of the brightest one are dropped."""
    lattice: ArrayLike = 2
    """δ of the χ² lattice (§7.2), which is 2δ + 1 wide."""
    ssf: np.ndarray | None = field(default=None, repr=False, compare=False)
    """A measured image of one sphere, as it appears in the stack, centred on its middle voxel."""
    psf: np.ndarray | None = field(default=None, repr=False, compare=False)
    """A measured PSF on the stack's voxels, bright on dark. The joint fit then uses it at every depth."""
    detector: Detector = Detector.AUTO
    hard_diameter: Diameters | None = None
    """Of the whole sphere, if it has an undyed shell; one for each `diameter`."""
    hollow: float | None = None
    """The share of the diameter that is an undyed core: 0 for solid spheres. By default it is measured."""
    median: int = 0
    """The width in pixels of the median filter (§4.1): 3, 5 or 7, or 0 for none."""

    def __post_init__(self) -> None:
        for name, choices in (("method", Method), ("detector", Detector)):
            if (value := getattr(self, name)) not in list(choices):
                raise AnalysisError(f"There is no {name} {value!r}. Choose one of {', '.join(choices)}.")
            object.__setattr__(self, name, choices(value))
        self._check_sizes()
        if self.median not in (0, 3, 5, 7):
            raise AnalysisError(f"The median filter is 3, 5 or 7 pixels wide, or 0 for none, not {self.median!r}.")
        for name in ("threshold", "global_threshold"):
            if not 0 <= getattr(self, name) < 1:
                raise AnalysisError(f"The {name} is a share of a peak, from 0 to below 1, not {getattr(self, name)}.")
        for name in ("noise_length", "background", "separation", "extent", "lattice"):
            if (value := getattr(self, name)) is not None and (per_axis(name, value) > 4 * LARGEST_DIAMETER).any():
                raise AnalysisError(f"The {name} is in voxels, and {value!r} is far too large.")
        if (per_axis("lattice", self.lattice) > 8).any():
            raise AnalysisError(f"The lattice reaches at most 8 voxels to each side, not {self.lattice!r}.")
        if self.ssf is not None:
            if self.method is not Method.SSF and self.detector is not Detector.WIENER:
                raise AnalysisError(
                    f"A measured SSF is used by the ssf method only, or by the wiener detector, not by {self.method}."
                )
            if len(self.diameters) > 1:
                raise AnalysisError("A measured SSF is that of one species. Leave it out: each one's is then measured.")
            self._check_image("ssf")
        if self.psf is not None:
            if self.method is not Method.JOINT:
                raise AnalysisError(f"A measured PSF is used by the joint method only, not by {self.method}.")
            self._check_image("psf")

    @property
    def diameters(self) -> tuple[float, ...]:
        """One for each species."""
        return _lengths("diameter", self.diameter)

    @property
    def hard_diameters(self) -> tuple[float, ...]:
        return self.diameters if self.hard_diameter is None else _lengths("hard diameter", self.hard_diameter)

    def _check_sizes(self) -> None:
        dyed, hard = self.diameters, self.hard_diameters
        for name, values in (("diameter", dyed), ("hard_diameter", hard)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, values if len(values) > 1 else values[0])
        if (np.diff(np.log(np.sort(dyed))) < 0.03).any():
            raise AnalysisError(
                f"Species are told apart by size, and the diameters {dyed} are too alike. Give each once."
            )
        if len(dyed) > MOST_SPECIES:
            raise AnalysisError(f"There can be up to {MOST_SPECIES} species. For a broad spread, give one diameter.")
        if len(hard) != len(dyed):
            raise AnalysisError(f"There are {len(dyed)} diameter(s) and {len(hard)} hard one(s). Give one for each.")
        if np.less(hard, dyed).any():
            raise AnalysisError(
                f"The hard diameter ({self.hard_diameter}) is less than the dyed one ({self.diameter}). Swap them, or "
                "give the outer diameter of a dyed shell as the diameter."
            )
        if self.hollow is not None and not (
            isinstance(self.hollow, int | float | np.number) and 0 <= self.hollow <= MOST_HOLLOW
        ):
            raise AnalysisError(
                f"Hollow is the undyed core's share of the diameter, from 0 to {MOST_HOLLOW}, not {self.hollow!r}."
            )

    def _check_image(self, name: str) -> None:
        image = np.asarray(getattr(self, name), np.float32)
        if image.ndim != 3 or min(image.shape) < 3:
            raise AnalysisError(f"The {name.upper()} must be (z, y, x), at least 3 voxels each way, not {image.shape}.")
        if name == "ssf" and any(size % 2 == 0 for size in image.shape):
            raise AnalysisError(f"The SSF must have odd sizes, so that it has a middle voxel, not {image.shape}.")
        if not np.isfinite(image).all() or np.ptp(image) == 0:
            raise AnalysisError(f"The {name.upper()} is flat or holds NaNs. Give a measured image.")
        object.__setattr__(self, name, image)

    def windows(self, voxel: np.ndarray, species: int = 0) -> Windows:
        """The sizes to use for one species with this voxel. A diameter that is absurd for it is refused."""
        for given in self.diameters:
            if (given / voxel < SMALLEST_DIAMETER).any() or (given / voxel > LARGEST_DIAMETER).any():
                raise AnalysisError(
                    f"A diameter of {given:g} µm is {' x '.join(f'{size:.3g}' for size in given / voxel)} voxels "
                    f"(z, y, x) of {' x '.join(f'{size:g}' for size in voxel)} µm. It must span from 3 pixels and 1.5 "
                    f"planes up to {LARGEST_DIAMETER:g}, and is best near 12. Check that both are in µm."
                )
        diameter = self.diameters[species] / voxel

        def size(name: str, default: np.ndarray) -> np.ndarray:
            return default if getattr(self, name) is None else per_axis(name, getattr(self, name))

        noise_length = size("noise_length", np.maximum(diameter / 8, 0.5))
        background = np.ceil(size("background", 0.55 * diameter)).astype(int)
        if (background < np.sqrt(2) * noise_length).any():
            raise AnalysisError("The bandpass passes nothing: make the background well larger than the noise_length.")
        return Windows(
            radius=diameter / 2,
            noise_length=noise_length,
            background=background,
            separation=np.maximum(size("separation", 0.3 * diameter), 1),
            extent=np.maximum(size("extent", 0.9 * diameter), 3),
            ssf_extent=np.maximum(size("extent", 1.35 * diameter), 3),
            lattice=np.ceil(per_axis("lattice", self.lattice)).astype(int),
        )

    def supplied_images(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if np.ndim(value) == 3}

    def record(self) -> dict[str, Any]:
        """The settings as plain values for JSON. A supplied image is only noted as such."""
        supplied = self.supplied_images()
        return {
            name: "supplied" if name in supplied else np.asarray(value).tolist() for name, value in vars(self).items()
        }
