"""What the spheres tell of the microscope, what was corrected, and what the errors are made of."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from acqlive_analysis.quality.contacts import factor_from_contacts
from acqlive_analysis.quality.plain import Values, listed, number
from acqlive_analysis.quality.sections import Spheres
from acqlive_analysis.refinement.instrument.corrections import displacements
from acqlive_analysis.refinement.instrument.estimate import Estimate
from acqlive_analysis.refinement.instrument.measured import Measured

HIDDEN = 0.08  # an axial factor with a larger error says nothing
AGREEING = 2  # standard errors between shape and contacts
NOTABLE = 0.01  # of the z step
MEASURABLE = 3  # standard errors
SUSPICIONS_BORNE_OUT = 0.5  # of the shears that are only suspected, the rest are chance
NOTABLE_SHEAR = 0.005  # 50 nm across a stack of 10 µm


@dataclass(frozen=True)
class Instrument:
    """The microscope as the spheres show it. Each twin that ends in `_error` is a standard deviation.

    What the stack cannot tell is None.

    Attributes
    ----------
    axial_factor, axial_factor_error : float or None
        The true z step over the one in use, from the next two.
    axial_factor_by_shape, axial_factor_by_shape_error : float or None
        The one that makes the spheres round.
    axial_factor_by_contacts, axial_factor_by_contacts_error : float or None
        The one that makes them touch alike in all directions.
    drift_um, drift_um_error : list of float or None
        (y, x): the sample's steady travel from the first stored plane to the last; 0 if the stack shows none.
    shake_um, shake_um_error : list of float or None
        (z, y, x): the RMS displacement of a plane about that; 0 if the stack shows none.
    line_shift_px, line_shift_px_error : float or None
        How far the image in odd rows lies to the right of that in even rows.
    motion_um, motion_um_error : float or None
        The RMS displacement of a sphere about its own mean place while it is scanned, along one lateral axis.
    bend_um : list of float or None
        (z, y, x): the RMS of the planes' shifts along a smooth curve. Sideways, that is a flow or a changing drift.
    jump_planes : list of int
        The planes just before which the image jumps.
    jumps_um : list of float
        By how much.
    """

    axial_factor: float | None
    axial_factor_error: float | None
    axial_factor_by_shape: float | None
    axial_factor_by_shape_error: float | None
    axial_factor_by_contacts: float | None
    axial_factor_by_contacts_error: float | None
    drift_um: Values | None
    drift_um_error: Values | None
    shake_um: Values | None
    shake_um_error: Values | None
    line_shift_px: float | None
    line_shift_px_error: float | None
    motion_um: float | None
    motion_um_error: float | None
    bend_um: list[float] | None = None
    jump_planes: list[int] = field(default_factory=list)
    jumps_um: list[float] = field(default_factory=list)

    @property
    def z_step_is_off(self) -> bool:
        """Whether it is so measurably, and by more than 1 %."""
        return is_off(Estimate(self.axial_factor or 1, self.axial_factor_error or 0))


@dataclass(frozen=True)
class Corrected:
    """What was taken out of the stack before the spheres were fitted.

    Attributes
    ----------
    taken_off : list of str
        Any of "drift", "shake", "line_shift", "smear" and "stripes".
    plane_shifts_um : dict
        For "z", "y" and "x": how far each plane shows the sample displaced, by drift and shake. They are given even if
        they were left in. Otherwise a sphere lies in the image at its coordinates plus the shifts around its plane.
    smear : float
        The share of each pixel that a slow amplifier carried into the next.
    stripes : float
        The RMS depth of bands that change from plane to plane, in grey levels.
    instant_plane : float or None
        If planes were moved back, the coordinates are those of the instant at which this one was taken: the middle one.
    instant_s : float or None
        That instant, in seconds as in the table's `t`.
    plane_times_s : list of float or None
        When each plane was taken, if the file says.
    """

    taken_off: list[str]
    plane_shifts_um: dict[str, Values]
    smear: float
    stripes: float
    instant_plane: float | None
    instant_s: float | None = None
    plane_times_s: Values | None = None

    @property
    def shifts_taken_off(self) -> np.ndarray:
        """(plane, 3), in µm."""
        shifts = np.array([self.plane_shifts_um[axis] for axis in "zyx"], float).T
        return shifts * (self.instant_plane is not None)


@dataclass(frozen=True)
class ErrorBudget:
    """What a typical sphere's error is made of, as standard deviations (z, y, x) in µm, whose squares add up.

    Attributes
    ----------
    photons_um : list of float
        The noise, which more light would lower.
    motion_um : list of float
        Its own motion during its scan, and that of its neighbours.
    instrument_um : list of float
        What is unknown of the planes' shifts, or was left in.
    misfit_um : list of float
        What the model lacks, such as a lopsided PSF.
    shared_scale : float or None
        Not in the ellipsoids: the RMS error of the scale along z that all spheres share, as a share of any distance.
    shared_shear : float or None
        Likewise: that of the shear, in µm sideways for each µm of depth.
    doubtful_shear : float or None
        If the stack tells the shear too poorly to put it right or to rule it out: what the coordinates may have.
    """

    photons_um: Values
    motion_um: Values
    instrument_um: Values
    misfit_um: Values
    shared_scale: float | None
    shared_shear: float | None
    doubtful_shear: float | None = None

    @property
    def shares(self) -> dict[str, float]:
        """Each part's share of the variance, by its name, such as "photons"."""
        names = ("photons", "motion", "instrument", "misfit")
        variances = np.sum(np.array([getattr(self, f"{name}_um") for name in names], float) ** 2, axis=1)
        return dict(zip(names, (variances / (variances.sum() + 1e-30)).tolist(), strict=True))


def is_off(axial_factor: Estimate) -> bool:
    return abs(axial_factor.value - 1) > max(NOTABLE, MEASURABLE * axial_factor.error)


def instrument_of(measured: Measured, whole: Spheres, depth_um: float) -> Instrument:
    """`whole` are the hard spheres that no face cuts."""
    by_shape = measured.axial_factor
    by_contacts = factor_from_contacts(whole, by_shape) if by_shape else None
    by_shape = by_shape if by_shape and by_shape.error < HIDDEN else None
    shear = measured.shear
    drifts = bool(shear and shear.shows) or "drift" in measured.taken_off
    values: dict[str, Any] = {
        "axial_factor": _combined(by_shape, by_contacts),
        "axial_factor_by_shape": by_shape,
        "axial_factor_by_contacts": by_contacts,
        "drift_um": (np.where(drifts, depth_um * shear.value, 0), depth_um * shear.error) if shear else None,
        "shake_um": measured.shake,
        "line_shift_px": measured.line_shift_px,
        "motion_um": measured.motion,
    }
    plain: dict[str, Any] = {
        "bend_um": listed(measured.bend_um) if measured.shake else None,
        "jump_planes": [int(plane) for plane in measured.jumps_um],
        "jumps_um": listed(list(measured.jumps_um.values())),
    }
    for name, pair in values.items():
        for key, value in zip((name, f"{name}_error"), pair or (np.nan, np.nan), strict=True):
            plain[key] = listed(value) if np.ndim(value) else number(value)
    return Instrument(**plain)


def _combined(by_shape: Estimate | None, by_contacts: Estimate | None) -> Estimate | None:
    """Their weighted mean. Half of any difference that their errors do not cover goes into its own."""
    if not (by_shape and by_contacts):
        return by_shape or by_contacts
    values, errors = np.transpose([by_shape, by_contacts])
    beyond = max(np.ptp(values) - AGREEING * np.hypot(*errors), 0)
    return Estimate(np.average(values, weights=errors**-2), np.hypot(np.sum(errors**-2) ** -0.5, beyond / 2))


def corrected_of(measured: Measured) -> Corrected:
    moved_back = bool(measured.shifts_taken_off.any())
    return Corrected(
        taken_off=list(measured.taken_off),
        plane_shifts_um={axis: listed(along.round(5)) for axis, along in zip("zyx", measured.shifts.T, strict=True)},
        smear=round(measured.smear, 3),
        stripes=number(measured.stripes) or 0.0,
        instant_plane=(len(measured.shifts) - 1) / 2 if moved_back else None,
    )


def budget_of(measured: Measured, instrument: Instrument) -> ErrorBudget:
    scale = np.nan
    if instrument.axial_factor and instrument.axial_factor_error:
        scale = np.hypot(instrument.axial_factor - 1, instrument.axial_factor_error)
    left = _shear_left(measured)
    photons, motion, of_planes, misfit = (listed(np.sqrt(each)) for each in measured.variances)
    return ErrorBudget(photons, motion, of_planes, misfit, number(scale), number(left), doubtful_shear(measured))


def _shear_left(measured: Measured) -> float:
    """Its RMS along one axis: what was left in, and what is not known."""
    if not (shear := measured.shear):
        return np.nan
    left_in = shear.value * ("drift" not in measured.taken_off)
    return float(np.sqrt(np.mean(left_in**2 + shear.error**2)))


def doubtful_shear(measured: Measured) -> float | None:
    """The RMS shear that may be in the coordinates, if that is notable. Without a sign of drift, it takes more."""
    shear = measured.shear
    if not shear or measured.flows:  # in a flow, none is taken off
        return None
    if shear.shows or "drift" in measured.taken_off:  # a plain one is left in only on request
        left = float(np.linalg.norm(shear.error))
    elif shear.suspected:
        left = _shear_left(measured) * np.sqrt(2 * SUSPICIONS_BORNE_OUT)  # along both axes together
    elif (left := _shear_left(measured)) < 2 * NOTABLE_SHEAR:
        return None
    return number(left) if left > NOTABLE_SHEAR else None


def displaced(table: pd.DataFrame, shifts_um: np.ndarray, step_um: float) -> pd.DataFrame:
    """A table with each sphere moved by the shifts (plane, 3) around its plane."""
    if not shifts_um.any():
        return table
    z, y, x = displacements(shifts_um, table["z"].to_numpy() / step_um).T
    return table.assign(z=table["z"] + z, y=table["y"] + y, x=table["x"] + x)


def true_scale(instrument: Instrument | None) -> np.ndarray:
    """What to multiply (z, y, x) by, to tell whether spheres overlap, or leave room for another."""
    shows = instrument and abs((instrument.axial_factor or 1) - 1) > (instrument.axial_factor_error or 0)
    return np.array([instrument.axial_factor if instrument and shows else 1, 1, 1], float)
