"""A number as the user types it, with or without a unit."""

import re
import unicodedata

from acqlive.files.formats.units import length_um, seconds

_TYPED = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")
_PREFIXES = {"μ": 1e-6, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3}


def quantity(text: str, unit: str) -> float:
    """Its value in this unit, which a bare number has. Raises `ValueError`, with words for the user."""
    plain = unicodedata.normalize("NFKC", text).strip().replace(",", ".").replace("−", "-")
    typed = _TYPED.fullmatch(plain)
    factor = _factor(typed[2], unicodedata.normalize("NFKC", unit)) if typed else None
    if not (typed and factor) or abs(value := float(typed[1]) * factor) > 1e300:
        raise ValueError(f"“{text.strip()}” is not a number{f' in {unit}' if unit else ''}.")
    return float(f"{value:.12g}")  # 200 x 0.001 is 0.2


def _factor(typed: str, unit: str) -> float | None:
    if typed in ("", unit) or (typed, unit) == ("x", "×"):
        return 1.0
    for size_of in (length_um, seconds, _watts, _volts):
        if (given := size_of(1, typed)) and (own := size_of(1, unit)):
            return given / own
    return 1.0 if typed.lower() == unit.lower() else None


def _watts(value: float, unit: str) -> float | None:
    return _prefixed(value, unit, "w")


def _volts(value: float, unit: str) -> float | None:
    return _prefixed(value, unit, "v")


def _prefixed(value: float, unit: str, symbol: str) -> float | None:
    return value * _PREFIXES[unit[:-1]] if unit[-1:].lower() == symbol and unit[:-1] in _PREFIXES else None
