"""Figures in plain forms: as lists that JSON can hold, and as per cent in a sentence."""

import math

from numpy.typing import ArrayLike

Values = list[float | None]


def number(value: float) -> float | None:
    """To five digits; None for NaN."""
    return float(f"{value:.5g}") if math.isfinite(value) else None


def listed(values: ArrayLike) -> Values:
    return [number(value) for value in values]  # type: ignore[union-attr,arg-type]


def percent(share: float) -> str:
    """A share to two digits, such as "2.1 %". One pixel in millions does not read as none."""
    if 0 < share < 1e-5:
        return "< 0.001 %"
    return f"{100 * share:.0f} %" if share >= 0.0995 else f"{100 * share:.2g} %"


def counted(count: int, noun: str) -> str:
    """Such as "1 stack" or "3 stacks"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def amount_of_bytes(count: float) -> str:
    power = min(max(int(math.log10(max(count, 1) / 0.9995) // 3), 1), 4)
    value = count / 1000**power
    return f"{value:.3g} {' kMGT'[power]}B" if value < 999.5 else f"{value:.0f} TB"


def duration(seconds: float) -> str:
    if 0 < seconds < 0.095:
        return f"{seconds:.1g} s"
    if seconds < 59.5:
        return f"{seconds:.1f} s" if seconds < 9.95 else f"{seconds:.0f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
