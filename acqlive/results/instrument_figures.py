"""What the spheres tell of the microscope, and the error budget, as named figures with their units."""

from collections.abc import Callable
from functools import partial

import numpy as np

from acqlive.files.stack_result import StackResult
from acqlive.results.figures import UNKNOWN
from acqlive_analysis.quality.instrument import ErrorBudget, Instrument
from acqlive_analysis.quality.instrument_findings import MENDS, largest_part


def _factor(name: str, instrument: Instrument) -> str | None:
    value = getattr(instrument, name)
    return value and f"{value:.3f} ± {getattr(instrument, f'{name}_error'):.3f}"


def _drift(instrument: Instrument) -> str | None:
    if not (instrument.drift_um and instrument.drift_um_error):
        return None
    y, x = np.rint(1e3 * np.array(instrument.drift_um, float)).astype(int)
    error = f"± {1e3 * np.max(np.array(instrument.drift_um_error, float)):.0f} nm"
    return f"x {x}, y {y} {error}" if any(instrument.drift_um) else f"none detected ({error})"


def _shake(instrument: Instrument) -> str | None:
    if not instrument.shake_um:
        return None
    z, y, x = 1e3 * np.array(instrument.shake_um, float)
    return f"x {x:.0f}, y {y:.0f}, z {z:.0f} nm" if any(instrument.shake_um) else "none detected"


def _line_shift(instrument: Instrument) -> str | None:
    shift = instrument.line_shift_px
    return None if shift is None else f"{round(shift, 2) + 0:.2f} pixels"


def _motion(instrument: Instrument) -> str | None:
    motion = instrument.motion_um
    return None if motion is None else f"{1e3 * motion:.1f} ± {1e3 * (instrument.motion_um_error or 0):.1f} nm"


def _part(name: str, budget: ErrorBudget) -> str:
    z, y, x = 1e3 * np.array(getattr(budget, f"{name}_um"), float)
    return f"{np.hypot(y, x) / np.sqrt(2):.1f} nm in x, y; {z:.1f} nm in z ({100 * budget.shares[name]:.0f} %)"


def _shared(budget: ErrorBudget) -> str:
    shares = {"z scale": budget.shared_scale, "shear": budget.shared_shear}
    return ", ".join(f"{name} {100 * share:.2f} %" if share else f"{name} unknown" for name, share in shares.items())


_OF_INSTRUMENT: dict[str, Callable[[Instrument], str | None]] = {
    "Drift during the scan": _drift,
    "Vibration": _shake,
    "Odd-even row shift": _line_shift,
    "Motion during the scan": _motion,
    "Axial factor": partial(_factor, "axial_factor"),
    "Axial factor from shape": partial(_factor, "axial_factor_by_shape"),
    "Axial factor from contacts": partial(_factor, "axial_factor_by_contacts"),
}
_OF_BUDGET: dict[str, Callable[[ErrorBudget], str]] = {
    "Photon noise": partial(_part, "photons"),
    "Particle motion": partial(_part, "motion"),
    "Microscope instability": partial(_part, "instrument"),
    "Model mismatch": partial(_part, "misfit"),
    "Systematic error": _shared,
}
INSTRUMENT_NAMES = tuple(_OF_INSTRUMENT)
BUDGET_NAMES = tuple(_OF_BUDGET)


def instrument_figures(result: StackResult | None) -> dict[str, str]:
    instrument = result.quality.instrument if result and result.quality else None
    return {name: (figure(instrument) if instrument else None) or UNKNOWN for name, figure in _OF_INSTRUMENT.items()}


def budget_figures(result: StackResult | None) -> dict[str, str]:
    budget = result.quality.error_budget if result and result.quality else None
    return {name: figure(budget) if budget else UNKNOWN for name, figure in _OF_BUDGET.items()}


def what_to_change(result: StackResult | None) -> str:
    """Empty if there is no budget."""
    budget = result.quality.error_budget if result and result.quality else None
    return f"For smaller errors, {MENDS[largest_part(budget)]}." if budget else ""
