"""What the user may choose of how the structure is measured."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from acqlive.files.stack_key import Channel
from acqlive_analysis import AnalysisError, Quality, Region
from acqlive_analysis.detection.species import hard_radii
from acqlive_analysis.settings import Diameters
from acqlive_analysis.structure.measuring import Measured, measure
from acqlive_analysis.structure.order import CrystalTest
from acqlive_analysis.structure.packing import Packing
from acqlive_analysis.table import flagged, species_of

ANY_CHANNEL = ""
GivenDiameters = float | Sequence[float] | Mapping[str, float | Sequence[float]] | None


@dataclass(frozen=True)
class Choices:
    """As `acqlive.structure` takes them."""

    test: CrystalTest = field(default_factory=CrystalTest)
    region: Region = field(default_factory=Region)
    hard_diameters: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """By the channel's name, with one for each species."""

    def check_channels(self, channels: Sequence[Channel]) -> None:
        names = list(dict.fromkeys(map(str, channels)))
        if ANY_CHANNEL in self.hard_diameters and len(names) > 1:
            raise AnalysisError(
                f"There are several channels ({', '.join(names)}). Name the channel of each hard diameter."
            )
        if unknown := sorted(self.hard_diameters.keys() - {ANY_CHANNEL, *names}):
            raise AnalysisError(
                f"A hard diameter is given for the channel {unknown[0]}, but no table has that channel."
            )

    def measure(
        self, table: pd.DataFrame, channel: Channel, diameter: Diameters | None = None, quality: Quality | None = None
    ) -> Measured:
        """`diameter` stands in where the table has no radius."""
        if hard := self.hard_diameters.get(str(channel), self.hard_diameters.get(ANY_CHANNEL)):
            if len(hard) != (species := np.size(diameter or 0)):
                raise AnalysisError(f"Give one hard diameter for each species. That is {species}, not {len(hard)}.")
            dyed = table["radius"].to_numpy(float)
            inner = np.isfinite(dyed) & ~flagged(table, "edge")
            radii = hard_radii(dyed, species_of(table), [each / 2 for each in hard], inner)
            if (radii <= 0).any():
                raise AnalysisError(
                    f"A hard diameter of {min(hard):g} µm gives some particles a radius of 0 or less. "
                    "Check that it is in µm."
                )
            table = table.assign(hard_radius=radii)
        return measure(Packing.of(table, diameter, quality, self.region, self.test.neighbours), self.test)


def by_channel(given: GivenDiameters) -> dict[str, tuple[float, ...]]:
    named = {} if given is None else given if isinstance(given, Mapping) else {ANY_CHANNEL: given}
    try:
        lengths = {str(name): tuple(np.array(each, float).ravel().tolist()) for name, each in named.items()}
    except (TypeError, ValueError):
        lengths = {ANY_CHANNEL: ()}
    if not all(each and all(0 < length < math.inf for length in each) for each in lengths.values()):
        raise AnalysisError(f"A hard diameter must be a positive length in µm, not {given}.")
    return lengths
