"""How the microscope images in each channel of a run. A preset may bring its own camera, binning or exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from acqlive.calibration.scale import Scale
from acqlive_devices.microscope import Microscope


@dataclass(frozen=True)
class Imaging:
    scale: Scale
    optics: Mapping[str, str]
    bit_depth: int
    frame_shape: tuple[int, int]
    frame_bytes: int
    exposure_ms: float
    knobs: Mapping[str, str]
    """Their values, by role."""

    @classmethod
    def of(cls, microscope: Microscope, scale: Scale) -> "Imaging":
        """As it is set now."""
        core = microscope.core
        readings = {str(role): microscope.knobs.read(role) for role in microscope.knobs.roles}
        return cls(
            scale,
            microscope.optics,
            microscope.bit_depth,
            microscope.frame_shape,
            core.getImageBufferSize(),
            core.getExposure(),
            {role: reading.amount(reading.value) for role, reading in readings.items()},
        )

    def record(self) -> dict[str, Any]:
        """For `session.json`."""
        plain = {"exposure_ms": self.exposure_ms, "bit_depth": self.bit_depth, "optics": dict(self.optics)}
        return plain | {"knobs": dict(self.knobs), "calibration": self.scale.record()}
