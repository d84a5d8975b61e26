"""The axial factor that the spheres of a session have shown, as a calibration."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_result import StackResult
from acqlive.remedies import Remedy, Text
from acqlive_analysis import AnalysisError
from acqlive_analysis.calibration.axial import AxialFactor
from acqlive_analysis.quality.instrument_findings import against_calibrating
from acqlive_devices import MicroscopeError

POOREST = 0.02  # a factor with a larger error is no better than the refractive indices give


def factor_from_spheres(stacks: Sequence[SavedStack]) -> AxialFactor:
    """True depth over the stage's travel, whatever factor the stacks were analysed with.

    Stacks that are in doubt are left out. The errors of the rest have much in common, so their mean is no surer than
    the best of them, nor than they agree.
    """
    measured = []
    faults: set[str] = set()
    for stack in stacks:
        instrument = stack.result.quality.instrument if stack.result and stack.result.quality else None
        if not (stack.result and instrument and instrument.axial_factor and instrument.axial_factor_error):
            continue
        if own_faults := faults_of(stack.result):
            faults.update(own_faults)
        else:
            measured.append(_factor_in_use(stack) * np.array([instrument.axial_factor, instrument.axial_factor_error]))
    if faults and not measured:
        raise AnalysisError(
            f"The axial factor cannot be saved, because a finding ({', '.join(sorted(faults)).replace('_', ' ')}) can "
            "look like a wrong z step. Take a stack of particles at rest without that finding, or measure a gap."
        )
    if not measured:
        raise AnalysisError("No stack of that session has a measured axial factor. Analyse one with the joint fit.")
    factors, errors = np.transpose(measured)
    mean = np.average(factors, weights=errors**-2)
    error = max(errors.min(), np.sqrt(np.average((factors - mean) ** 2, weights=errors**-2)))
    if error > POOREST:
        raise AnalysisError(
            f"The particles give an axial factor of {mean:.3f} ± {error:.3f}. "
            f"An error above {POOREST} is too large for "
            "a calibration. Take a sharper stack of a dense sample, or measure a gap."
        )
    return AxialFactor(float(mean), float(error), "spheres", {"stacks": len(measured)})


def faults_of(result: StackResult) -> list[str]:
    """The kinds that keep a stack from calibrating the microscope."""
    return against_calibrating(result.findings, result.quality.evidence if result.quality else None)


def _factor_in_use(stack: SavedStack) -> float:
    """The z step that a stack was analysed with, over the stage's own."""
    file = stack.open()
    if not (recorded := file.metadata.voxel_um[0]):
        fault = f"{file.path.name} does not record the z step of the stage, so the axial factor cannot be saved."
        raise AnalysisError(
            Text(fault, " Analyse such files again with the factor", ", using ", Remedy("axial_factor"), ".")
        )
    return float(file.voxel_um()[0] / recorded * float(file.metadata.notes.get("axial_factor", 1)))


def objective_of(session: dict[str, Any]) -> str | None:
    """`session` is its `session.json`. One of files from other software does not say."""
    devices = session.get("devices") or {}
    knob = devices.get("roles", {}).get("objective")
    return knob and devices.get("properties", {}).get(knob["device"], {}).get(knob["name"])


def check_same_objective(then: str | None, now: str | None) -> None:
    if then and then != now:
        raise MicroscopeError(
            f"Those stacks were taken with the objective {then!r}, but {now!r} is in use. Change back to {then!r}."
        )
