"""Make a calibration from images or at the microscope, and keep it."""

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any

import numpy as np
import tifffile
from numpy.typing import ArrayLike

from acqlive.calibration import store
from acqlive.calibration.from_spheres import check_same_objective, factor_from_spheres, objective_of
from acqlive.calibration.records import AxialCalibration, Calibration, PitchCalibration, Setting
from acqlive.calibration.slide_images import read_slide, simulated_slide, snap_slide
from acqlive.errors import FileError
from acqlive.files.saved_session import open_session
from acqlive.files.stack_reader import open_stack
from acqlive.remedies import Remedy, Text
from acqlive_analysis import AnalysisError
from acqlive_analysis.calibration.axial import factor_from_indices, factor_from_stack
from acqlive_analysis.calibration.index_model import IndexModel
from acqlive_analysis.calibration.pitch import Pitch, check_period, measure_pitch
from acqlive_devices import MicroscopeError, ScanPlan

if TYPE_CHECKING:  # to calibrate from files needs no Micro-Manager
    from acqlive_devices.microscope import Microscope

Source = ArrayLike | str | os.PathLike[str]
Folder = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Measured:
    """A pitch that has not been saved yet."""

    record: PitchCalibration
    pitch: Pitch
    images: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class MeasuredAxial:
    """An axial factor that has not been saved yet."""

    record: AxialCalibration
    voxels: np.ndarray | None
    """The stack through the gap, if it is from one."""


def calibrate(
    *images: Source,
    period: float,
    microscope: "Microscope | None" = None,
    square_pixels: bool = False,
    add: bool = False,
    channel: int | None = None,
    series: int | None = None,
    out: Folder = None,
) -> PitchCalibration:
    """Measure the pixel pitch from a test slide: a grid of lines or dots, a grating or a stage micrometer.

    Parameters
    ----------
    *images : array_like, str or path
        Images (y, x) of the slide. Without any, the microscope takes one. A grating needs a second, turned by about
        90°, for both pitches.
    period : float
        The distance in µm from one line, tick or dot to the very next.
    microscope : Microscope, optional
        The result is saved for its present optics, and later runs use it.
    square_pixels : bool, default False
        Take the x and y pitch as equal, as on a camera.
    add : bool, default False
        Join the images to those of the microscope's last calibration, as for a grating that has been turned.
    channel, series : int, optional
        Which of a file's, from 0, if it has several.
    out : str or path, optional
        A folder for a copy of the result, with the picture of the fit.

    Returns
    -------
    PitchCalibration
        The pitches in µm, with their errors.

    Raises
    ------
    AnalysisError
        If the image shows no regular pattern, or too little of one.

    Examples
    --------
    >>> with acqlive.open_microscope("sim") as microscope:
    ...     print(acqlive.calibrate(period=3, microscope=microscope).pitch_x_um)
    """
    check_period(period)
    if not microscope and (add or not images):
        raise AnalysisError(Text("Give an image of the slide, or a microscope", " by ", Remedy("microscope"), "."))
    setting = identify(microscope) if microscope else None
    earlier = _earlier_images(microscope, period) if microscope and add else []
    notes = []
    given = [
        read_slide(each, channel, series) if isinstance(each, str | os.PathLike) else np.asarray(each)
        for each in images
    ]
    if microscope and not given:
        with simulated_slide(microscope, "Grid", period) as notes:
            given = [snap_slide(microscope)]
    measured = measure([*earlier, *given], period, square_pixels, setting, notes)
    return keep(measured, microscope, out)


def identify(microscope: "Microscope") -> Setting:
    """What a calibration is saved for. Optics that cannot be told from others are refused."""
    from acqlive.calibration.lookup import NAME_IT, setting_of

    microscope.check_devices()
    if "objective" not in (setting := setting_of(microscope)).optics:
        fault = "No device reports which objective is in use, so this calibration could be used with a wrong one: "
        raise MicroscopeError(Text(fault, NAME_IT, ", or give the role to a device."))
    return setting


def measure(
    images: Sequence[np.ndarray], period: float, square_pixels: bool, setting: Setting | None, notes: Sequence[str] = ()
) -> Measured:
    if setting and (shape := np.shape(images[-1])) != setting.roi[:1:-1]:
        raise AnalysisError(
            f"The image has {shape} pixels, but the camera gives {setting.roi[:1:-1]}. Take the image with the "
            "present settings of the microscope."
        )
    pitch = measure_pitch(images, period, square_pixels)
    record = PitchCalibration.of(pitch, square_pixels, setting, list(notes))
    if setting:
        from acqlive.calibration.lookup import difference_note

        record.notes += difference_note(record)
    return Measured(record, pitch, tuple(images))


def keep(measured: Measured, microscope: "Microscope | None", out: Folder = None) -> PitchCalibration:
    record = measured.record
    if not (microscope or out):
        return record
    from acqlive.calibration.picture import draw  # matplotlib is slow to import

    title = ";  ".join(f"{name}: {text}" for name, text in list(record.figures().items())[:2])
    evidence = {f"slide-{index}.tif": _tiff(image) for index, image in enumerate(measured.images)}
    evidence["lattice.png"] = draw(measured.pitch, measured.images, title)
    if microscope:
        from acqlive.calibration.lookup import hand_to_core, holds, setting_of

        if not holds(record, setting_of(microscope)):
            raise MicroscopeError(
                "The objective, zoom or binning has changed since the slide was imaged. Measure again."
            )
        if record.complete and (lines := hand_to_core(microscope, record)):
            evidence["pixel-size.cfg"] = "".join(f"{line}\n" for line in lines).encode()
    return _save(record, evidence, microscope, out)


def calibrate_axial(
    stack: Source | None = None,
    *,
    height: float | None = None,
    step: float | None = None,
    shallow: float | None = None,
    deep: float | None = None,
    indices: tuple[float, float] | None = None,
    aperture: float | None = None,
    model: str = IndexModel.DIEL,
    spheres: Folder = None,
    microscope: "Microscope | None" = None,
    channel: int | None = None,
    series: int | None = None,
    cancel: Event | None = None,
    out: Folder = None,
    relative: bool = False,
) -> AxialCalibration:
    """Find the axial factor, which is true depth over the stage's travel.

    It is taken from the `spheres` of a session, measured through a gap or step of known `height`, or worked out from
    the refractive `indices`. It holds for one objective and one sample index.

    Parameters
    ----------
    stack : array_like, str or path, optional
        A stack (z, y, x) through the gap. Without one, the microscope scans it.
    height : float, optional
        Of the gap or step, in µm.
    step : float, optional
        The stage's own step, in µm; by default the file's.
    shallow, deep : float, optional
        The focus positions to scan between, in µm: well past both faces.
    indices : (immersion, sample), optional
        The two refractive indices.
    aperture : float, optional
        The objective's numerical aperture, which the indices need.
    model : {'diel', 'lyakin', 'paraxial'}, default 'diel'
        How the indices give the factor.
    spheres : str or path, optional
        A session folder whose stacks have been analysed with the joint fit, which measures the factor in each.
    microscope : Microscope, optional
        The result is saved for its present objective, and later runs use it.
    channel, series : int, optional
        Which of a file's, from 0, if it has several.
    cancel : threading.Event, optional
        Once it is set, the scan ends.
    out : str or path, optional
        A folder for a copy of the result.
    relative : bool, default False
        Count `shallow` and `deep` from where the focus is now.

    Returns
    -------
    AxialCalibration
        The factor, with its error.

    Raises
    ------
    AnalysisError
        If the stack shows no gap or step, or not one of that height; or the spheres do not tell the factor.

    Examples
    --------
    >>> factor = acqlive.calibrate_axial(indices=(1.518, 1.49), aperture=1.4).axial_factor
    """
    ways = {"height": height, "step": step, "indices": indices, "aperture": aperture, "spheres": spheres}
    scan = {"shallow": shallow, "deep": deep, "relative": relative, "cancel": cancel}
    measured = measure_axial(microscope, stack, channel=channel, series=series, model=model, **ways, **scan)  # type: ignore[arg-type]
    return keep_axial(measured, microscope, out)


def measure_axial(
    microscope: "Microscope | None",
    stack: Source | None = None,
    *,
    height: float | None = None,
    step: float | None = None,
    shallow: float | None = None,
    deep: float | None = None,
    indices: tuple[float, float] | None = None,
    aperture: float | None = None,
    model: str = IndexModel.DIEL,
    spheres: Folder = None,
    channel: int | None = None,
    series: int | None = None,
    cancel: Event | None = None,
    relative: bool = False,
) -> MeasuredAxial:
    """As `calibrate_axial`, but nothing is saved."""
    if sum(each is not None for each in (height, indices, spheres)) != 1:
        gap = "Give one of these: the height of a gap or step", " by ", Remedy("height")
        others = ", the refractive indices", " by ", Remedy("indices"), ", or a session whose spheres show the factor"
        raise AnalysisError(Text(*gap, *others, " by ", Remedy("spheres"), "."))
    setting = identify(microscope) if microscope else None
    voxels = None
    notes = []
    if spheres is not None:
        session = open_session(spheres)
        if microscope:
            check_same_objective(objective_of(session.record), microscope.optics.get("objective"))
        found = factor_from_spheres(session.stacks)
        notes = [f"It was measured in {session.path}."]
    elif height is None:
        if not (indices and aperture):
            fault = "The indices need the objective's numerical aperture too"
            raise AnalysisError(Text(f"{fault}: give it", " with ", Remedy("aperture"), "."))
        found = factor_from_indices(*indices, aperture, model)
    else:
        if stack is not None:
            voxels, step = _given_stack(stack, step, channel, series)
        elif microscope and shallow is not None and deep is not None and step is not None:
            plan = ScanPlan(shallow, deep, step)
            with simulated_slide(microscope, "Gap", height) as notes:
                voxels = _scan(microscope, plan.shifted(microscope.position_um) if relative else plan, cancel)
        else:
            raise AnalysisError("Give a stack through the gap; or a microscope, both ends and the step, to scan one.")
        found = factor_from_stack(voxels, step, height)
        found.given["step_um"] = step
    if setting:
        setting.optics = _axial_optics(setting)
    record = AxialCalibration.of(found, setting)
    record.notes = [*notes, "It is valid only for samples of this refractive index."]
    if microscope and not found.measured:
        from acqlive.calibration.lookup import holding

        if any(isinstance(each, AxialCalibration) and each.factor.measured for each in holding(microscope)):
            overridden = (
                "A measured axial factor is also saved. It is used in place of this one, until you stop using it"
            )
            record.notes.append(Text(overridden, ", with ", Remedy("forget", True), "."))
    return MeasuredAxial(record, voxels)


def keep_axial(measured: MeasuredAxial, microscope: "Microscope | None", out: Folder = None) -> AxialCalibration:
    record = measured.record
    if microscope and record.setting and record.setting.optics != _axial_optics(identify(microscope)):
        raise MicroscopeError("The objective has changed since the axial factor was measured. Measure it again.")
    evidence = {} if measured.voxels is None else {"stack.tif": _tiff(measured.voxels)}
    return _save(record, evidence, microscope, out)


def _axial_optics(setting: Setting) -> dict[str, str]:
    """Zoom and binning do not change the axial factor."""
    return {name: value for name, value in setting.optics.items() if name in ("objective", "scanner")}


def forget(microscope: "Microscope", kinds: Sequence[str] = ("pitch", "axial")) -> int:
    """Retire the calibrations of the present optics, and count them."""
    from acqlive.calibration.lookup import hand_to_core, holding

    identify(microscope)
    records = [record for record in holding(microscope) if record.kind in kinds]
    for record in records:
        store.retire(record)
    if "pitch" in kinds:
        hand_to_core(microscope, None)
    return len(records)


def go_back_to(record: Calibration, microscope: "Microscope") -> None:
    """Use an earlier pitch or axial factor. The others of its kind are retired, so this too can be undone."""
    from acqlive.calibration.lookup import holding, holds

    if not holds(record, identify(microscope)):
        raise MicroscopeError(
            "The objective, zoom or binning has changed. Choose a calibration for the present optics."
        )
    store.restore(record)
    for other in holding(microscope):
        if other.kind == record.kind and other.folder != record.folder:
            store.retire(other)


def _save(record: store.Record, evidence: dict[str, bytes], microscope: Any, out: Folder) -> store.Record:
    if microscope:
        record = store.save(record, evidence, store.new_folder(record))
    return store.save(record, evidence, Path(out)) if out else record


def _earlier_images(microscope: "Microscope", period: float) -> list[np.ndarray]:
    from acqlive.calibration.lookup import holding

    last = next((each for each in holding(microscope) if isinstance(each, PitchCalibration)), None)
    if not (last and last.folder and last.period_um == period):
        fault = f"These optics have no calibration with a period of {period:g} µm to add to."
        raise AnalysisError(Text(fault, " Measure one first", ", without ", Remedy("add", True), "."))
    return [read_slide(last.folder / f"slide-{index}.tif") for index in range(len(last.targets))]


def _given_stack(
    source: Source, step: float | None, channel: int | None, series: int | None
) -> tuple[np.ndarray, float]:
    if isinstance(source, str | os.PathLike):
        file = open_stack(source, channel, series)
        if step is None and (depth := file.metadata.voxel_um[0]):
            step = depth / float(file.metadata.notes.get("axial_factor", 1))  # back to the stage's own
        source = file.read(0)
    if step is None:
        fault = "The stack does not record its z step."
        raise FileError(Text(fault, " Give the stage's step in µm", " with ", Remedy("step"), "."))
    return np.asarray(source), step


def _scan(microscope: "Microscope", plan: ScanPlan, cancel: Event | None) -> np.ndarray:
    stack = next((each for each in microscope.scan(plan, cancel=cancel) if not each.retaken), None)
    if stack and stack.fault:
        raise MicroscopeError(stack.fault) from stack.cause
    if not (stack and stack.complete):
        raise MicroscopeError("The scan through the gap was stopped.")
    return stack.planes


def _tiff(pixels: np.ndarray) -> bytes:
    file = io.BytesIO()
    tifffile.imwrite(file, pixels, photometric="minisblack", compression="zlib")
    return file.getvalue()
