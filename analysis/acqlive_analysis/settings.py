"""What to look for, and how. Only the diameter is required."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from acqlive_analysis.errors import AnalysisError
from acqlive_analysis.options import Group, Kind, list_in_docstring, option, options_of

SMALLEST_DIAMETER = (1.5, 3.0, 3.0)  # voxels (z, y, x)
BEAD_IMAGE = (3.0, 7.0, 7.0)  # voxels: the PSF with its skirt, if it is sampled as is usual
LARGEST_DIAMETER = 100.0  # voxels; larger spheres are located in a binned copy of the stack,
LARGEST_BINNED = 400.0  # and beyond this the units are more likely to be wrong
Diameters = float | Sequence[float]
"""In µm: one, or one for each species of a mixture."""
AXIAL_FACTORS = (0.6, 1.7)  # from oil into air, to air into oil
ONE_SIGMA = 0.6827
MOST_SPECIES = 6
MOST_HOLLOW = 0.95  # of the diameter; a thinner shell looks no different

# The defaults of the paper's sizes, in diameters.
NOISE_LENGTH = 1 / 8  # it rounds a sphere's flat top into one peak, and leaves touching ones apart
BACKGROUND = 0.55  # the boxcar is then just wider than a sphere
SEPARATION = 0.3  # under a radius, so that no maximum is lost to a brighter neighbour's flank
CENTROID_EXTENT = 0.9  # it leaves out most of the neighbours' light
SSF_EXTENT = 1.35  # it takes in the blurred edge, which says most about the position


class Method(StrEnum):
    """How a candidate's nearest voxel is refined to a position. Its name in lower case serves too.

    Attributes
    ----------
    JOINT
        All spheres are fitted together, with their radii, the PSF and the background.
    SSF
        The paper's minimum of χ² against the sphere spread function (§7).
    CENTROID
        The centre of brightness (§6). It gives no errors.
    PARABOLIC, GAUSSIAN
        The three-point estimators (§4.2.1). They give no errors.
    """

    CENTROID = "centroid"
    PARABOLIC = "parabolic"
    GAUSSIAN = "gaussian"
    SSF = "ssf"
    JOINT = "joint"


class Detector(StrEnum):
    """How candidates are found. Its name in lower case serves too.

    Attributes
    ----------
    AUTO
        One of the others, chosen by the sizes, the hollowness and the blur in a small part of the stack.
    MAXIMA
        Local maxima of the bandpassed stack: the quickest, for bright, solid spheres of one size.
    WIENER
        Local maxima after Wiener deconvolution, for heavy axial blur and for dark spheres.
    HOUGH
        The Hough transform, for shells, mixtures and broad sizes.
    """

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


def check_axial_factor(factor: float) -> None:
    if not AXIAL_FACTORS[0] < factor < AXIAL_FACTORS[1]:
        raise AnalysisError(
            f"The axial factor must be near 1, not {factor:g}. It is the true z step divided by the z step in use."
        )


@dataclass(frozen=True)
class KeptPSF:
    """A PSF that a glass has shown: a mix of Gaussians, each lateral one times each axial one.

    Widths are standard deviations, and z is true depth.

    Attributes
    ----------
    name : str
        Says where and when it was measured.
    lateral_um : tuple of float
        The widths of the lateral Gaussians.
    offsets_um : tuple of float
        Where the axial Gaussians lie.
    axial_um : tuple of float
        Their widths.
    weights : tuple of float
        For each lateral Gaussian in turn, one for each axial one. They sum to 1.
    """

    name: str
    lateral_um: tuple[float, ...]
    offsets_um: tuple[float, ...]
    axial_um: tuple[float, ...]
    weights: tuple[float, ...]

    def __post_init__(self) -> None:
        for name in ("lateral_um", "offsets_um", "axial_um", "weights"):
            object.__setattr__(self, name, tuple(float(value) for value in getattr(self, name)))
        widths, weights = np.array(self.lateral_um + self.axial_um), np.array(self.weights)
        heights = len(self.offsets_um)
        complete = (len(self.axial_um), len(weights)) == (heights, heights * len(self.lateral_um))
        finite = np.isfinite([*widths, *self.offsets_um]).all()
        if not (complete and finite and (widths > 0).all() and (weights >= 0).all() and np.isclose(weights.sum(), 1)):
            raise AnalysisError(f"The saved PSF {self.name!r} is damaged. Measure it again.")

    def record(self) -> dict[str, Any]:
        """Its values for JSON.

        Returns
        -------
        dict
            By name.
        """
        return {name: np.asarray(value).tolist() for name, value in asdict(self).items()}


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
    """What the spheres are like, and how to locate them. Only the diameter is required.

    Sizes other than diameters are in voxels, as one number or as (z, y, x). Left as None, they follow from the
    diameter. Sections (§) are those of Jenkins & Egelhaaf (2008). Here `ssf` and `psf` have to be arrays;
    `acqlive.locate`, `acqlive.analyse` and `acqlive.acquire` also take the path of a file.

    Parameters
    ----------

    Raises
    ------
    AnalysisError
        If a value is out of range, or contradicts another.

    Examples
    --------
    >>> acqlive.LocateSettings(2.0)
    >>> acqlive.LocateSettings([1.2, 2.1], hard_diameter=[1.5, 2.4], median=3)
    """

    diameter: Diameters = option(
        Kind.DIAMETERS,
        Group.SAMPLE,
        "Dyed diameter",
        "Diameter of the dyed part of a particle, in µm. For a mixture, give one diameter for each species.",
    )
    method: Method = option(
        Kind.CHOICE,
        Group.METHOD,
        "Method",
        "How positions are refined. The joint fit is the most precise method, and the only one that fits radii. "
        "SSF (sphere spread function) refinement gives rough errors. The other methods give no errors.",
        default=Method.JOINT,
        choices={
            Method.JOINT: "Joint fit",
            Method.SSF: "SSF refinement",
            Method.CENTROID: "Centroid",
            Method.PARABOLIC: "Parabolic",
            Method.GAUSSIAN: "Gaussian",
        },
    )
    dark: bool = option(
        Kind.FLAG, Group.SAMPLE, "Dark particles", "The particles are dark, in a dyed solvent.", default=False
    )
    noise_length: ArrayLike | None = option(
        Kind.SIZE,
        Group.PAPER,
        "Noise length",
        "Noise length λ of the bandpass filter, in voxels. The filter smooths with a Gaussian of standard deviation "
        "√2 λ. See Jenkins & Egelhaaf (2008), §4.1.",
        default=None,
    )
    background: ArrayLike | None = option(
        Kind.SIZE,
        Group.PAPER,
        "Background half-width",
        "Half-width w of the moving average that the bandpass filter subtracts as background, in voxels.",
        default=None,
    )
    separation: ArrayLike | None = option(
        Kind.SIZE,
        Group.PAPER,
        "Separation",
        "A voxel is a candidate for a particle if it is the brightest within this distance, in voxels. "
        "See Jenkins & Egelhaaf (2008), §6.1.",
        default=None,
    )
    extent: ArrayLike | None = option(
        Kind.SIZE,
        Group.PAPER,
        "Extent",
        "Full width of the window for the centroid and the SSF, in voxels.",
        default=None,
    )
    threshold: float = option(
        Kind.SHARE,
        Group.PAPER,
        "Local threshold",
        "The centroid ignores voxels below this fraction of the particle's peak brightness.",
        default=0.1,
    )
    global_threshold: float = option(
        Kind.SHARE,
        Group.PAPER,
        "Global threshold",
        "Candidates that are dimmer than this fraction of the brightest candidate are removed.",
        default=0.0,
    )
    lattice: ArrayLike = option(
        Kind.SIZE,
        Group.PAPER,
        "χ² lattice",
        "How far SSF refinement searches to each side, in voxels. See Jenkins & Egelhaaf (2008), §7.2.",
        default=2,
    )
    ssf: np.ndarray | None = option(
        Kind.IMAGE,
        Group.METHOD,
        "Measured SSF",
        "A measured sphere spread function (SSF), for the ssf method or the wiener detector. It is an image of one "
        "particle as it appears in the stack, centred on the middle voxel.",
        default=None,
    )
    psf: np.ndarray | None = option(
        Kind.IMAGE,
        Group.METHOD,
        "Measured PSF",
        "A measured point spread function (PSF), bright on a dark background, with the voxel size of the stack. The "
        "joint fit uses this PSF at every depth, instead of determining the PSF from the stack.",
        default=None,
    )
    detector: Detector = option(
        Kind.CHOICE,
        Group.METHOD,
        "Detector",
        "How candidates for particles are found. By default, the detector is chosen from a small part of the stack.",
        default=Detector.AUTO,
        choices={
            Detector.AUTO: "Automatic",
            Detector.MAXIMA: "Local maxima",
            Detector.WIENER: "Wiener deconvolution",
            Detector.HOUGH: "Hough transform",
        },
    )
    hard_diameter: Diameters | None = option(
        Kind.DIAMETERS,
        Group.SAMPLE,
        "Hard diameter",
        "Diameter of the whole particle in µm, if it has an undyed shell. Give one for each dyed diameter.",
        default=None,
        if_empty="same as the dyed diameter",
    )
    hollow: float | None = option(
        Kind.SHARE,
        Group.SAMPLE,
        "Undyed core",
        "Diameter of the undyed core, as a fraction of the dyed diameter. Give 0 for fully dyed particles. "
        "By default it is measured.",
        default=None,
        most=MOST_HOLLOW,
        if_empty="measured, or give a fraction",
    )
    median: int = option(
        Kind.CHOICE,
        Group.METHOD,
        "Median filter",
        "Width of a median filter that removes single-pixel noise: 3, 5 or 7 pixels, or 0 for no filter.",
        default=0,
        choices={0: "None", 3: "3 x 3 pixels", 5: "5 x 5 pixels", 7: "7 x 7 pixels"},
    )
    uncorrected: bool = option(
        Kind.FLAG,
        Group.METHOD,
        "No corrections",
        "Do not correct drift during the scan, vibration, uneven z steps, the shift between odd and even rows, smear "
        "or stripes. The joint fit still measures the first four.",
        default=False,
    )
    afresh: bool = option(
        Kind.FLAG,
        Group.METHOD,
        "Independent fits",
        "Fit each stack of a series independently, without a warm start from the previous stack. This is slower, but "
        "each table then depends only on its own stack, and is exactly reproducible.",
        default=False,
    )
    kept_psf: KeptPSF | None = option(
        Kind.KEPT_PSF,
        Group.METHOD,
        "Saved PSF",
        "A PSF that was measured on a colloidal glass with this objective, and saved as a calibration. The joint fit "
        "stays close to this PSF, unless it does not fit the stack. Use it for crystals, because the image of a "
        "crystal contains little information about the PSF.",
        default=None,
    )

    def __post_init__(self) -> None:
        for name, choices in (("method", Method), ("detector", Detector)):
            if (value := getattr(self, name)) not in list(choices):
                raise AnalysisError(f"There is no {name} {value!r}. Choose one of {', '.join(choices)}.")
            object.__setattr__(self, name, choices(value))
        self._check_sizes()
        if self.median not in list(OPTIONS["median"].choices):
            raise AnalysisError(f"The median filter must be 3, 5 or 7 pixels wide, or 0 for none, not {self.median!r}.")
        for name in ("threshold", "global_threshold"):
            if not 0 <= getattr(self, name) < 1:
                raise AnalysisError(f"The {name} must be a fraction from 0 to below 1, not {getattr(self, name)}.")
        for name in settings_of_kind(Kind.SIZE):
            if (value := getattr(self, name)) is not None and (per_axis(name, value) > 4 * LARGEST_DIAMETER).any():
                raise AnalysisError(f"The {name} is in voxels, and {value!r} is far too large.")
        if (per_axis("lattice", self.lattice) > 8).any():
            raise AnalysisError(f"The lattice must be at most 8 voxels to each side, not {self.lattice!r}.")
        if self.ssf is not None:
            if self.method is not Method.SSF and self.detector is not Detector.WIENER:
                raise AnalysisError(
                    f"A measured SSF is used by the ssf method only, or by the wiener detector, not by {self.method}."
                )
            if len(self.diameters) > 1:
                raise AnalysisError(
                    "A measured SSF applies to one species only. Remove it, and the SSF of each species is measured."
                )
            self._check_image("ssf")
        if self.psf is not None:
            if self.method is not Method.JOINT:
                raise AnalysisError(f"A measured PSF is used by the joint method only, not by {self.method}.")
            self._check_image("psf")
        if self.kept_psf is not None:
            self._check_kept_psf()

    @property
    def diameters(self) -> tuple[float, ...]:
        """The dyed diameter of each species, in µm."""
        return _lengths("diameter", self.diameter)

    @property
    def hard_diameters(self) -> tuple[float, ...]:
        """The hard diameter of each species, in µm: the dyed one, unless another was given."""
        return self.diameters if self.hard_diameter is None else _lengths("hard diameter", self.hard_diameter)

    def _check_sizes(self) -> None:
        dyed = self.diameters
        hard = self.hard_diameters
        for name, values in (("diameter", dyed), ("hard_diameter", hard)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, values if len(values) > 1 else values[0])
        if (np.diff(np.log(np.sort(dyed))) < 0.03).any():
            raise AnalysisError(
                f"The diameters {dyed} are too similar to separate the species by size. Give each size only once."
            )
        if len(dyed) > MOST_SPECIES:
            raise AnalysisError(
                f"There can be up to {MOST_SPECIES} species. For a broad size distribution, give one diameter."
            )
        if len(hard) != len(dyed):
            raise AnalysisError(f"Give one hard diameter for each dyed diameter. That is {len(dyed)}, not {len(hard)}.")
        if np.less(hard, dyed).any():
            raise AnalysisError(
                f"The hard diameter ({self.hard_diameter}) is less than the dyed diameter ({self.diameter}). "
                "Swap them, or give the outer diameter of a dyed shell as the diameter."
            )
        if self.hollow is not None and not (
            isinstance(self.hollow, int | float | np.number) and 0 <= self.hollow <= MOST_HOLLOW
        ):
            raise AnalysisError(
                f"The undyed core (hollow) must be a fraction of the diameter, from 0 to {MOST_HOLLOW}, "
                f"not {self.hollow!r}."
            )

    def _check_kept_psf(self) -> None:
        if isinstance(self.kept_psf, dict):  # as a session's record has it
            object.__setattr__(self, "kept_psf", KeptPSF(**self.kept_psf))
        if not isinstance(self.kept_psf, KeptPSF):
            raise AnalysisError(
                f"A saved PSF must be the `psf` of the result of calibrate_psf, not {self.kept_psf!r:.100}."
            )
        if self.method is not Method.JOINT:
            raise AnalysisError(f"A saved PSF is used by the joint method only, not by {self.method}.")
        if self.psf is not None:
            raise AnalysisError("Give a saved PSF or the image of a measured PSF, but not both.")

    def _check_image(self, name: str) -> None:
        given = getattr(self, name)
        try:
            image = np.asarray(given, np.float32)
        except (TypeError, ValueError):
            raise AnalysisError(
                f"The {name.upper()} must be an array (z, y, x), not {given!r:.100}. Read a file with tifffile.imread, "
                f"or pass its path as {name}= to acqlive.locate, acqlive.analyse or acqlive.acquire."
            ) from None
        if image.ndim != 3 or min(image.shape) < 3:
            raise AnalysisError(f"The {name.upper()} must be (z, y, x), at least 3 voxels each way, not {image.shape}.")
        if name == "ssf" and any(size % 2 == 0 for size in image.shape):
            raise AnalysisError(f"The SSF must have odd sizes, so that it has a middle voxel, not {image.shape}.")
        if not np.isfinite(image).all() or np.ptp(image) == 0:
            raise AnalysisError(f"The {name.upper()} is uniform or contains NaNs. Give a measured image.")
        object.__setattr__(self, name, image)

    def windows(self, voxel: np.ndarray, species: int = 0) -> Windows:
        """The paper's sizes for one species, with the defaults filled in.

        Parameters
        ----------
        voxel : ndarray
            The voxel size (z, y, x), in µm.
        species : int, default 0
            The number of its diameter.

        Returns
        -------
        Windows
            Each size as (z, y, x), in voxels.

        Raises
        ------
        AnalysisError
            If a diameter spans absurdly few or many such voxels.
        """
        for given in self.diameters:
            self._check_span(given, voxel)
        diameter = self.diameters[species] / voxel

        def size(name: str, default: np.ndarray) -> np.ndarray:
            return default if getattr(self, name) is None else per_axis(name, getattr(self, name))

        noise_length = size("noise_length", np.maximum(NOISE_LENGTH * diameter, 0.5))
        background = np.ceil(size("background", BACKGROUND * diameter)).astype(int)
        if (background < np.sqrt(2) * noise_length).any():
            raise AnalysisError(
                "The bandpass filter removes everything. Make the background much larger than the noise_length."
            )
        return Windows(
            radius=diameter / 2,
            noise_length=noise_length,
            background=background,
            separation=np.maximum(size("separation", SEPARATION * diameter), 1),
            extent=np.maximum(size("extent", CENTROID_EXTENT * diameter), 3),
            ssf_extent=np.maximum(size("extent", SSF_EXTENT * diameter), 3),
            lattice=np.ceil(per_axis("lattice", self.lattice)).astype(int),
        )

    def _check_span(self, diameter: float, voxel: np.ndarray) -> None:
        span = diameter / voxel
        stated = (
            f"A diameter of {diameter:g} µm is {' x '.join(f'{size:.3g}' for size in span)} voxels "
            f"(z, y, x) of {' x '.join(f'{size:g}' for size in voxel)} µm."
        )
        limits = f"It must be at least 3 pixels and 1.5 planes, and at most {LARGEST_BINNED:g}. About 12 is best."
        if (span < SMALLEST_DIAMETER).any():
            for_beads = np.max(np.multiply(BEAD_IMAGE, voxel))
            raise AnalysisError(
                f"{stated} {limits} Check that the diameter and the voxel size are both in µm. For beads below the "
                f"resolution limit, give the full width of their image instead, such as {for_beads:.2g} µm."
            )
        if (span > LARGEST_BINNED).any():
            raise AnalysisError(f"{stated} {limits} Check that the diameter and the voxel size are both in µm.")
        in_voxels = [
            name for name in settings_of_kind(Kind.SIZE) if name != "lattice" and getattr(self, name) is not None
        ]
        if (span > LARGEST_DIAMETER).any() and (own := [*in_voxels, *self.supplied_images()]):
            raise AnalysisError(
                f"{stated} Above {LARGEST_DIAMETER:g} voxels the stack is binned, so remove the settings that depend "
                f"on the voxel size: {', '.join(own)}."
            )

    def supplied_images(self) -> dict[str, np.ndarray]:
        """The measured images among the settings.

        Returns
        -------
        dict
            `ssf` and `psf`, as far as they were given.
        """
        return {name: value for name, value in vars(self).items() if np.ndim(value) == 3}

    def record(self) -> dict[str, Any]:
        """The settings as plain values for JSON.

        Returns
        -------
        dict
            By name. A measured image is only noted as "supplied".
        """
        plain = vars(self) | dict.fromkeys(self.supplied_images(), "supplied")
        plain["kept_psf"] = self.kept_psf and self.kept_psf.record()
        return {name: np.asarray(value).tolist() for name, value in plain.items()}


OPTIONS = options_of(LocateSettings)
"""The description of each setting, by its name."""

list_in_docstring(OPTIONS, after="----------")(LocateSettings)


def settings_of_kind(kind: Kind) -> list[str]:
    return [name for name, described in OPTIONS.items() if described.kind is kind]
