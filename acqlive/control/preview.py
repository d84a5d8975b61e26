"""A frame on its way to the screen, with what its grey levels say."""

from dataclasses import dataclass, field, replace

import numpy as np

from acqlive.files.stack_writer import FrameSettings
from acqlive_analysis.exposure.advice import Advice, level_advice
from acqlive_analysis.exposure.histogram import Histogram
from acqlive_analysis.exposure.snr import snr
from acqlive_devices.readout import Roi

FLOOR = 0
SATURATED = 255
"""The two shades that stand for clipped pixels. The greys lie between them."""


@dataclass(frozen=True)
class Preview:
    frame: np.ndarray
    histogram: Histogram
    snr: float | None
    advice: list[Advice]
    roi: Roi
    """The part of the camera's field that it shows."""
    settings: FrameSettings = field(default_factory=FrameSettings)

    @classmethod
    def of(
        cls, frame: np.ndarray, bit_depth: int, before: np.ndarray | None = None, roi: Roi | None = None
    ) -> "Preview":
        """`before` is the frame just before, of the same scene."""
        histogram = Histogram.of(frame, bit_depth)
        ratio = snr(frame, before) if before is not None and before.shape == frame.shape else None
        return cls(
            frame, histogram, ratio, level_advice(histogram, ratio), roi or (0, 0, frame.shape[1], frame.shape[0])
        )

    def cut_to(self, roi: Roi) -> "Preview | None":
        """What the camera would have given with that region. None if this frame does not cover it."""
        left, top = np.subtract(roi[:2], self.roi[:2])
        width, height = roi[2:]
        part = self.frame[top : top + height, left : left + width]
        covered = min(left, top) >= 0 and part.shape == (height, width)
        if not covered:
            return None
        cut = Preview.of(np.ascontiguousarray(part), self.histogram.top.bit_length(), roi=roi)
        return replace(cut, settings=self.settings)

    def shades(self, black: float = 0.0, white: float = 1.0) -> np.ndarray:
        """The frame as 8-bit shades, grey from `black` to `white`, which are shares of the detector's range.

        Clipping is marked by the recorded level, whatever the display's contrast.
        """
        histogram = self.histogram
        grey = (np.arange(len(histogram.counts)) / histogram.top - black) / max(white - black, 1e-9)
        table = (1.5 + 253 * grey.clip(0, 1)).astype(np.uint8)
        table[0] = FLOOR
        table[histogram.ceiling :] = SATURATED
        return table.take(self.frame)
