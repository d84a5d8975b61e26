"""How a stack is drawn, in the slices and in 3D."""

from dataclasses import dataclass, field

import numpy as np

from acqlive.results.review import Layer, Review
from acqlive_analysis import Region
from acqlive_analysis.structure.region import overlap


@dataclass(frozen=True, eq=False)
class Look:
    review: Review
    layer: Layer
    levels: tuple[float, float]
    """The grey levels that are shown as black and white."""
    shares: np.ndarray | None
    """Each sphere's place on the colour scale; None draws no spheres."""
    magnification: float
    picked: int | None = None
    tint: str | None = None
    """The colour of its image and of all its spheres, if it is one of several channels."""
    others: tuple["Look", ...] = ()
    """The other channels, whose light is added."""
    hidden: np.ndarray | None = None
    """Whether each sphere is left out."""
    trails: np.ndarray | None = None
    """(sphere, stack, 3): its track without the drift, in µm from where it is now."""
    region: Region = field(default_factory=Region)

    @property
    def shown(self) -> np.ndarray:
        return np.ones(len(self.review.table), bool) if self.hidden is None else ~self.hidden

    @property
    def is_coloured(self) -> bool:
        return self.shares is not None and not np.isnan(self.shares).all()

    @property
    def box(self) -> np.ndarray:
        """The stack's lowest corner, and its highest."""
        return np.array([np.zeros(3), self.review.size_um])

    @property
    def region_box(self) -> np.ndarray:
        return overlap(self.box, self.region.corners)
