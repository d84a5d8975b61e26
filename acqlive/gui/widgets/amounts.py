"""Numbers with their units, as people say them."""

import math

NONE = "–"


def nanometres(length_um: float | None) -> str:
    if length_um is None or not math.isfinite(length_um):
        return NONE
    return f"{1e3 * length_um:.1f} nm" if length_um < 0.1 else f"{1e3 * length_um:.0f} nm"


def round_length(most: float) -> float:
    """The largest of 1, 2, 5, 10, ... and their tenths that is at most `most`."""
    decade = 10.0 ** math.floor(math.log10(most))
    return max(step * decade for step in (0.5, 1, 2, 5) if step * decade <= most)
