"""Lengths and times in whatever unit, and whatever spelling, a file has them."""

import math
import re
import unicodedata

INCHES = ("in", "inch", "inches", '"')
_MICROMETRES = {"pm": 1e-6, "å": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "um": 1.0, "u": 1.0, "mum": 1.0, "micron": 1.0}
_MICROMETRES |= {"mm": 1e3, "cm": 1e4, "m": 1e6} | dict.fromkeys(INCHES, 25400.0)
_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "mikro": "u", "milli": "m", "centi": "c"}
_SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "minute": 60.0,
    "h": 3600.0,
    "hr": 3600.0,
    "hour": 3600.0,
}
SMALLEST_UM = 1e-6  # below this, a size is a placeholder


def _plain(unit: object) -> str:
    # ImageJ stores the micro sign as the six characters \u00B5, and a wrong code page garbles it.
    name = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    name = unicodedata.normalize("NFKC", re.sub("Âµ|Î¼|\ufffd", "µ", name)).lower().replace("μ", "u")
    name = re.sub(r"[\s.\-]", "", name)
    for word, symbol in _PREFIXES.items():
        name = re.sub(f"^{word}(?=m|sec)", symbol, name)
    return re.sub(r"sec(ond)?s?$", "s", re.sub(r"met(er|re)s?$", "m", name))


def _convert(value: object, unit: object, scales: dict[str, float]) -> float | None:
    name = _plain(unit)
    scale = scales.get(name) or (scales.get(name.removesuffix("s")) if len(name) > 3 else None)
    try:
        number = float(str(value).replace(",", ".")) * scale if scale else math.nan
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def length_um(value: object, unit: object) -> float | None:
    """None if the value or its unit is missing or unknown. A negative step only says which way the scan ran."""
    length = abs(_convert(value, unit, _MICROMETRES) or 0)
    return length if length > SMALLEST_UM else None


def seconds(value: object, unit: object) -> float | None:
    return _convert(value, unit, _SECONDS)
