"""How a run's voxels turn into µm, and on whose word."""

from dataclasses import dataclass
from typing import Any

from acqlive.calibration.records import AxialCalibration, PitchCalibration, StageCalibration
from acqlive.files.voxel_scale import VoxelScale

_BULKY = {"map_x_um", "map_y_um", "distortion", "kind", "format_version"}


@dataclass(frozen=True)
class Scale(VoxelScale):
    source: str = "given"
    """Of the pitch: `given`, `calibration` or `micro-manager`."""
    axial_source: str = "none"
    """`none`, `given`, or the source of an `AxialFactor`."""
    pitch: PitchCalibration | None = None
    axial: AxialCalibration | None = None
    warnings: tuple[str, ...] = ()
    stage: StageCalibration | None = None

    def describe(self) -> str:
        sources = {"given": "as given", "micro-manager": "from Micro-Manager, uncalibrated"}
        text = f"Pixel pitch calibrated on {self.pitch.day}" if self.pitch else f"Pixel pitch {sources[self.source]}"
        text += ", with its distortion removed." if self.distortion else "."
        return text + (f" Axial factor {self.axial.factor}, on {self.axial.day}." if self.axial else "")

    def record(self) -> dict[str, Any]:
        """For `session.json`."""
        plain = ("pitch_x_um", "pitch_y_um", "source", "axial_factor", "axial_source")
        used = {"pitch_calibration": self.pitch, "axial_calibration": self.axial, "stage_calibration": self.stage}
        return (
            {name: getattr(self, name) for name in plain}
            | {"distortion_removed": self.distortion is not None}
            | {name: each.model_dump(mode="json", exclude=_BULKY) if each else None for name, each in used.items()}
        )
