"""Find the calibration that holds for a microscope as it is set now. It is better to find none than a stale one."""

import math
from collections.abc import Mapping

from acqlive.calibration import store
from acqlive.calibration.records import AxialCalibration, Calibration, PitchCalibration, Setting, StageCalibration
from acqlive.calibration.scale import Scale
from acqlive.files.preferences import config_key
from acqlive.remedies import Remedy, Text
from acqlive_analysis.calibration.distortion import Distortion
from acqlive_analysis.settings import AXIAL_FACTORS
from acqlive_devices import MicroscopeError, Role
from acqlive_devices.microscope import Microscope
from acqlive_devices.pixel_size import hand_over, withdraw

NOTABLE = 0.01  # a difference from Micro-Manager's pitch
SUSPECT = 0.15  # one that no scanner's error explains
SUSPECT_CHANGE = 0.03  # from an earlier calibration of the same optics
NAME_IT = Text("name it with ", Remedy("objective"))


def setting_of(microscope: Microscope) -> Setting:
    x, y, width, height = microscope.core.getROI()
    return Setting(
        config=config_key(microscope.name),
        optics=microscope.optics,
        nominal_pitch_um=microscope.nominal_pitch_um,
        roi=(x, y, width, height),
    )


def stage_setting_of(microscope: Microscope) -> Setting:
    """Neither objective nor zoom turns the image."""
    setting = setting_of(microscope)
    setting.optics = stage_optics(setting.optics, microscope.core.getXYStageDevice())
    return setting


def stage_optics(optics: Mapping[str, str], xy_stage: str) -> dict[str, str]:
    return {name: optics[name] for name in ("camera", "scanner") if name in optics} | {"XY stage": xy_stage}


def stage_calibration(known: list[Calibration], config: str, optics: Mapping[str, str]) -> StageCalibration | None:
    """The newest for these `stage_optics`."""
    records = (each for each in known if isinstance(each, StageCalibration))
    return next(
        (each for each in records if each.setting and (each.setting.config, each.setting.optics) == (config, optics)),
        None,
    )


def holds(record: Calibration, now: Setting) -> bool:
    then = record.setting
    if not isinstance(record, PitchCalibration | AxialCalibration):
        return False
    if not then or then.config != now.config or "objective" not in now.optics:
        return False
    if isinstance(record, AxialCalibration):  # zoom and binning do not change it
        return all(then.optics.get(name) == now.optics.get(name) for name in ("objective", "scanner"))
    # Micro-Manager's own size also changes with a magnifier that has no role. The user may have copied ours into it.
    sizes = [then.nominal_pitch_um or 0, math.sqrt((record.pitch_x_um or 0) * (record.pitch_y_um or 0))]
    optics = then.optics
    if now.nominal_pitch_um and "magnifier" in now.optics:  # a record may lack it, and that size then tells of it
        optics = {"magnifier": now.optics["magnifier"]} | optics
    return optics == now.optics and any(
        math.isclose(size, now.nominal_pitch_um or 0, rel_tol=1e-4) for size in sizes[: 1 + record.complete]
    )


def holding(microscope: Microscope, retired_too: bool = False) -> list[Calibration]:
    """The newest first."""
    now = setting_of(microscope)
    return [record for record in store.saved(lambda _: None, retired_too) if holds(record, now)]


def _difference(record: PitchCalibration, other: tuple[float | None, ...], name: str, least: float) -> str | None:
    """From another pitch (x, y), if it is above `least` along either axis."""
    pitches = zip("xy", (record.pitch_x_um, record.pitch_y_um), other, strict=True)
    offs = {axis: pitch / reference - 1 for axis, pitch, reference in pitches if pitch and reference}
    if max(map(abs, offs.values()), default=0) <= least:
        return None
    parts = " and ".join(f"{100 * off:+.1f} % along {axis}" for axis, off in offs.items())
    return f"The calibrated pixel pitch differs from {name} {other[0]:.6g} µm by {parts}."


def _from_nominal(record: PitchCalibration, least: float) -> str | None:
    nominal = record.setting.nominal_pitch_um if record.setting else None
    return _difference(record, (nominal, nominal), "Micro-Manager's", least)


def why_suspect(record: PitchCalibration, earlier: PitchCalibration | None = None) -> str | None:
    """None if it is near enough to Micro-Manager's pixel size, and to an `earlier` calibration."""
    difference = _from_nominal(record, SUSPECT)
    if earlier and not difference:
        pitches = earlier.pitch_x_um, earlier.pitch_y_um
        difference = _difference(record, pitches, "the earlier calibration's", SUSPECT_CHANGE)
    advice = f"Check that the period of the slide is {record.period_um:g} µm, and that the objective is the right one."
    return difference and f"{difference} So large a difference suggests a wrong period or objective. {advice}"


def difference_note(record: PitchCalibration) -> list[str]:
    return list(filter(None, [why_suspect(record) or _from_nominal(record, NOTABLE)]))


def hand_to_core(microscope: Microscope, record: PitchCalibration | None) -> list[str]:
    """Returns the `.cfg` lines; none if no device tells the objective, as the preset would then hold for every one."""
    roles = microscope.knobs.roles
    if not (record and record.pitch_y_um and record.pitch_x_um and Role.OBJECTIVE in roles):
        withdraw(microscope.core)
        return []
    keys = [roles[role] for role in (Role.OBJECTIVE, Role.ZOOM) if role in roles]
    return hand_over(microscope.core, keys, record.pitch_y_um, record.pitch_x_um, record.skew_deg or 0)


def scale_for(
    microscope: Microscope, pitch: float | None = None, axial_factor: float | None = None, undistort: bool = False
) -> Scale:
    """For its present optics. Their calibration is handed to its core."""
    hand_to_core(microscope, _lateral(holding(microscope)))
    return scale_of(setting_of(microscope), microscope.core.getXYStageDevice(), pitch, axial_factor, undistort)


def _lateral(valid: list[Calibration]) -> PitchCalibration | None:
    return next((each for each in valid if isinstance(each, PitchCalibration) and each.complete), None)


def check_scale_choices(pitch: float | None, axial_factor: float | None) -> None:
    if pitch is not None and not 0 < pitch < math.inf:
        raise MicroscopeError(f"The pixel pitch must be a positive length in µm, not {pitch:g}.")
    if axial_factor is not None and not AXIAL_FACTORS[0] < axial_factor < AXIAL_FACTORS[1]:
        raise MicroscopeError(
            f"The axial factor cannot be {axial_factor:g}. It is the true depth over the stage's travel, and is near 1."
        )


def scale_of(now: Setting, xy_stage: str, pitch: float | None, axial_factor: float | None, undistort: bool) -> Scale:
    """What is given comes first, then a calibration, then Micro-Manager's pixel size."""
    check_scale_choices(pitch, axial_factor)
    warnings: list[str] = []
    known = store.saved(warnings.append)
    valid = [record for record in known if holds(record, now)]
    lateral = _lateral(valid)
    if pitch is not None:
        lateral = None
        pitches = (float(pitch), float(pitch))
        source = "given"
    elif lateral and lateral.pitch_y_um and lateral.pitch_x_um:
        pitches = (lateral.pitch_y_um, lateral.pitch_x_um)
        source = "calibration"
        warnings += filter(None, [why_suspect(lateral)])
    else:
        why_not = _why_not(known, now)
        if not now.nominal_pitch_um:
            fault = "The pixel pitch is unknown: Micro-Manager has no pixel size for the present objective."
            mend = " Measure it with ", Remedy("calibrate"), ", or give it in µm with ", Remedy("pitch"), "."
            raise MicroscopeError(Text(fault, *mend, why_not and " ", why_not))
        pitches = (now.nominal_pitch_um, now.nominal_pitch_um)
        source = "micro-manager"
        if why_not:
            warnings.append(Text(why_not, " Micro-Manager's pixel size is used."))

    axials = [each for each in valid if isinstance(each, AxialCalibration)]
    axial = max(axials, key=lambda each: each.factor.measured, default=None) if axial_factor is None else None
    factor, how = (
        (axial.axial_factor, axial.source) if axial else (axial_factor or 1.0, "given" if axial_factor else "none")
    )
    distortion = _distortion(lateral, now) if undistort else None
    stage = stage_calibration(known, now.config, stage_optics(now.optics, xy_stage))
    used = {"stage": stage, "stage_axes": stage.axes if stage else None}
    return Scale(*pitches, float(factor), distortion, source, how, lateral, axial, tuple(warnings), **used)  # type: ignore[arg-type]


def _why_not(known: list[Calibration], now: Setting) -> str:
    """Empty if this microscope has never been calibrated."""
    own = [
        each
        for each in known
        if isinstance(each, PitchCalibration) and each.setting and each.setting.config == now.config
    ]
    own = [each for each in own if each.setting and each.setting.optics.get("scanner") == now.optics.get("scanner")]
    if not own:
        return ""
    if "objective" not in now.optics:
        names = ", ".join(sorted({repr(each.setting.optics["objective"]) for each in own if each.setting}))
        return Text(
            f"There are calibrations for {names}, but no device reports which objective is in use: ", NAME_IT, "."
        )
    if any(holds(each, now) for each in own):
        fault = "The calibration of these optics has only one of the x and the y pixel pitch"
        return Text(f"{fault}. Add an image of the slide turned by 90°", ", with ", Remedy("add", True), ".")
    return f"No calibration is valid for the present optics ({now.words})."


def _distortion(record: PitchCalibration | None, now: Setting) -> Distortion:
    if not (record and record.setting and record.distortion):
        raise MicroscopeError(
            "No distortion has been measured for these optics, so none can be removed. Calibrate with a grid that "
            "fills the field, and do not type a pixel pitch."
        )
    x, y, width, height = now.roi
    left, top, across, down = record.setting.roi
    if x < left or y < top or x + width > left + across or y + height > top + down:
        raise MicroscopeError(
            "The distortion was measured in a smaller field than this one. Calibrate the whole field."
        )
    return Distortion.from_record(record.distortion).cropped(y - top, x - left)
