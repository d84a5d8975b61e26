"""A calibration as it is saved, and as `calibrate --json` prints it."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, TypeAdapter

from acqlive.files.stage_position import Axes
from acqlive_analysis.calibration.axial import AxialFactor
from acqlive_analysis.calibration.pitch import Pitch
from acqlive_analysis.settings import KeptPSF

FORMAT_VERSION = 1
Map = list[list[float | None]]


class Setting(BaseModel):
    """The microscope as it was set."""

    config: str
    optics: dict[str, str]
    nominal_pitch_um: float | None
    """What Micro-Manager's own configuration said."""
    roi: tuple[int, int, int, int]

    @property
    def words(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self.optics.items() if name not in ("camera", "scanner"))


class _Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    format_version: int = FORMAT_VERSION
    date: datetime = Field(default_factory=lambda: datetime.now(UTC))
    setting: Setting | None = None
    """None if it was made from files alone."""
    notes: list[str] = []
    folder: Path | None = None
    """Where it is saved, with its evidence."""

    @property
    def day(self) -> str:
        return self.date.astimezone().date().isoformat()


class PitchCalibration(_Record):
    """The pixel pitch from a test slide. What the target cannot tell is None, and `notes` say why.

    Attributes
    ----------
    kind : Literal[pitch]
        Always "pitch".
    pitch_x_um : float or None
        In µm, at `at_px`.
    pitch_y_um : float or None
        Likewise.
    pitch_x_error_um : float or None
        Its standard deviation, in µm. The slide's own tolerance comes on top.
    pitch_y_error_um : float or None
        Likewise.
    rotation_deg : float
        Of the slide, in degrees anticlockwise as displayed, within ±45°.
    skew_deg : float or None
        How many degrees the y axis leans towards +x.
    skew_error_deg : float or None
        Its standard deviation.
    variation : float or None
        The most that a map differs from the stated pitch, as a share of it.
    period_um : float
        The slide's, in µm, as given.
    square_pixels : bool
        Whether the two pitches were taken as equal.
    targets : list[dict[str, Any]]
        For each image: `lines` or `lattice`, the periods' size and count, the marks and their scatter.
    at_px : tuple[float, float]
        The pixel (y, x) in the middle of the field, or of the target if that lies elsewhere.
    map_x_um : Map
        The x pitch in µm at even nodes, in rows from the first pixel to the last.
    map_y_um : Map
        Likewise.
    distortion : dict or None
        What `undistort` removes; None unless the target filled most of the field.
    date : datetime
        When it was made.
    setting : Setting or None
        The microscope's optics then; None if it was made from files alone.
    notes : list of str
        What to know of it, such as why a value is lacking.
    folder : Path or None
        Where it is saved, with its evidence.
    """

    kind: Literal["pitch"] = "pitch"
    pitch_x_um: PositiveFloat | None
    pitch_y_um: PositiveFloat | None
    pitch_x_error_um: float | None
    pitch_y_error_um: float | None
    rotation_deg: float
    skew_deg: float | None
    skew_error_deg: float | None
    variation: float | None
    period_um: float
    square_pixels: bool
    targets: list[dict[str, Any]]
    at_px: tuple[float, float]
    map_x_um: Map
    map_y_um: Map
    distortion: dict[str, Any] | None

    @classmethod
    def of(cls, pitch: Pitch, square_pixels: bool, setting: Setting | None, notes: list[str]) -> "PitchCalibration":
        """The record of a measurement.

        Parameters
        ----------
        pitch : Pitch
            What was measured.
        square_pixels : bool
            Whether the two pitches were taken as equal.
        setting : Setting or None
            The microscope's optics.
        notes : list of str
            On top of the measurement's own.

        Returns
        -------
        PitchCalibration
            It is not saved yet.
        """
        names = "pitch_x_um pitch_y_um pitch_x_error_um pitch_y_error_um rotation_deg skew_deg skew_error_deg variation"
        targets = []
        for lattice in pitch.lattices:
            periods = [
                float(1 / np.hypot(*family.phase.gradient(np.array(pitch.at_px)))) for family in lattice.families
            ]
            scatter = max(family.fit.scatter * period for family, period in zip(lattice.families, periods, strict=True))
            targets.append(
                {
                    "kind": "lines" if len(periods) == 1 else "lattice",
                    "period_px": periods,
                    "periods": [family.periods for family in lattice.families],
                    "marks": len(lattice.marks),
                    "scatter_px": scatter,
                }
            )
        return cls(
            **{name: getattr(pitch, name) for name in [*names.split(), "period_um", "at_px"]},
            square_pixels=square_pixels,
            targets=targets,
            map_x_um=_listed(pitch.map_x),
            map_y_um=_listed(pitch.map_y),
            distortion=pitch.distortion.record() if pitch.distortion else None,
            setting=setting,
            notes=[*pitch.notes, *notes],
        )

    @property
    def complete(self) -> bool:
        """Whether it has both pitches, which a run needs."""
        return bool(self.pitch_x_um and self.pitch_y_um)

    def figures(self) -> dict[str, str]:
        """Its figures in words.

        Returns
        -------
        dict
            By name.
        """
        figures = {}
        for axis in "xy":
            pitch = getattr(self, f"pitch_{axis}_um")
            error = getattr(self, f"pitch_{axis}_error_um")
            figures[f"Pitch along {axis}"] = (
                f"{pitch:#.6g} µm ± {100 * error / pitch:.3f} %" if pitch else "not measurable"
            )
        figures["Rotation"] = f"{self.rotation_deg:.2f}°"
        figures["Skew"] = (
            "not measurable" if self.skew_deg is None else f"{self.skew_deg:.3f}° ± {self.skew_error_deg:.3f}°"
        )
        if self.variation is not None:
            figures["Across the field"] = f"within {100 * self.variation:.2f} %"
        return figures


class AxialCalibration(_Record):
    """The axial factor of one objective, for samples of one refractive index.

    Attributes
    ----------
    kind : Literal[axial]
        Always "axial".
    axial_factor : float
        True depth over the stage's travel.
    axial_factor_error : float
        Its standard deviation.
    source : str
        "gap", "step" or "spheres" if it was measured, and otherwise the name of the model.
    given : dict
        The figures that it rests on.
    date : datetime
        When it was made.
    setting : Setting or None
        The microscope's optics then; None if it was made from files alone.
    notes : list of str
        What to know of it, such as why a value is lacking.
    folder : Path or None
        Where it is saved, with its evidence.
    """

    kind: Literal["axial"] = "axial"
    axial_factor: PositiveFloat
    axial_factor_error: float
    source: str
    given: dict[str, float]

    @classmethod
    def of(cls, found: AxialFactor, setting: Setting | None) -> "AxialCalibration":
        """The record of a factor.

        Parameters
        ----------
        found : AxialFactor
            As measured or worked out.
        setting : Setting or None
            The microscope's optics.

        Returns
        -------
        AxialCalibration
            It is not saved yet.
        """
        return cls(
            axial_factor=found.factor,
            axial_factor_error=found.error,
            source=found.source,
            given=found.given,
            setting=setting,
        )

    @property
    def factor(self) -> AxialFactor:
        """The factor with its error, in a form that prints as words."""
        return AxialFactor(self.axial_factor, self.axial_factor_error, self.source, self.given)

    def figures(self) -> dict[str, str]:
        """Its figures in words.

        Returns
        -------
        dict
            By name.
        """
        return {"Axial factor": str(self.factor)}


class StageCalibration(_Record):
    """How the XY stage's axes lie against those of one camera.

    Attributes
    ----------
    kind : Literal[stage]
        Always "stage".
    axes : 2 x 2 floats
        The rotation, perhaps with a reflection, that turns a distance (y, x) in the image into one (y, x) on the stage.
    scale : float
        The stage's travel over that of the image. It is 1 if the stage and the pixel pitch are both right.
    misfit_um : float
        The most that an image was off its test move, in µm.
    date : datetime
        When it was made.
    setting : Setting or None
        The camera and the stage.
    notes : list of str
        What to know of it.
    folder : Path or None
        Where it is saved, with its frames.
    """

    kind: Literal["stage"] = "stage"
    axes: Axes
    scale: PositiveFloat
    misfit_um: float

    def figures(self) -> dict[str, str]:
        """Its figures in words.

        Returns
        -------
        dict
            By name.
        """
        (_, along_y), (_, along_x) = self.axes
        return {
            "Angle": f"{np.degrees(np.arctan2(along_y, along_x)):.2f}° from the stage's x to the image's",
            "Mirrored": "yes" if np.linalg.det(self.axes) < 0 else "no",
            "Scale": f"{self.scale:.3f} µm of the stage for 1 µm of the image",
            "Misfit": f"up to {self.misfit_um:.2f} µm",
        }


class PsfCalibration(_Record):
    """The PSF that a glass has shown. No run uses it unless it is chosen, as `kept_psf`.

    Attributes
    ----------
    kind : Literal[psf]
        Always "psf".
    psf : KeptPSF
        What the analysis is given.
    widths_um : tuple[float, float]
        The lateral and the axial standard deviation of the Gaussian that blurs an edge as much.
    date : datetime
        When it was made.
    setting : None
        It is not tied to a configuration.
    notes : list of str
        What to know of it.
    folder : Path or None
        Where it is saved.
    """

    kind: Literal["psf"] = "psf"
    psf: KeptPSF
    widths_um: tuple[PositiveFloat, PositiveFloat]

    def figures(self) -> dict[str, str]:
        """Its figures in words.

        Returns
        -------
        dict
            By name.
        """
        lateral, axial = (f"{1e3 * width:.0f} nm" for width in self.widths_um)
        return {"Name": self.psf.name, "Lateral width": lateral, "Axial width": axial}


Calibration = PitchCalibration | AxialCalibration | StageCalibration | PsfCalibration
CALIBRATION: TypeAdapter[Calibration] = TypeAdapter(Annotated[Calibration, Field(discriminator="kind")])


def _listed(values: np.ndarray) -> Map:
    return [[float(f"{value:.7g}") if np.isfinite(value) else None for value in row] for row in values]
