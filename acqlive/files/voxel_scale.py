"""How an acquired stack's voxels turn into µm, as its file records it."""

from dataclasses import dataclass

from acqlive_analysis.calibration.distortion import Distortion


@dataclass(frozen=True)
class VoxelScale:
    pitch_y_um: float
    pitch_x_um: float
    axial_factor: float = 1.0
    """True depth over the stage's travel."""
    distortion: Distortion | None = None
    """To be removed from the coordinates."""

    def voxel_um(self, step_um: float) -> tuple[float, float, float]:
        return step_um * self.axial_factor, self.pitch_y_um, self.pitch_x_um
