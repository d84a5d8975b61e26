"""How an acquired stack's voxels turn into µm, as its file records it."""

from dataclasses import dataclass, field

import numpy as np

from acqlive.files.stage_position import Axes
from acqlive_analysis.calibration.distortion import Distortion


@dataclass(frozen=True)
class VoxelScale:
    pitch_y_um: float
    pitch_x_um: float
    axial_factor: float = 1.0
    """True depth over the stage's travel."""
    distortion: Distortion | None = None
    """To be removed from the coordinates."""
    stage_axes: Axes | None = field(default=None, kw_only=True)
    """As in a `StagePosition`."""

    def voxel_um(self, step_um: float) -> tuple[float, float, float]:
        return step_um * self.axial_factor, self.pitch_y_um, self.pitch_x_um

    def field_on_stage_um(self, frame_shape: tuple[int, int]) -> tuple[float, float]:
        """How far the stage moves along its x and its y, to pass over one field."""
        field_um = np.multiply(frame_shape, (self.pitch_y_um, self.pitch_x_um))
        with np.errstate(divide="ignore"):
            along_y, along_x = np.min(field_um / np.abs(self.stage_axes or np.eye(2)), axis=1)
        return float(along_x), float(along_y)
