"""Keep the PSF that a glass has shown, for stacks of a crystal to borrow."""

import os
from datetime import datetime
from pathlib import Path

from acqlive.calibration import store
from acqlive.calibration.from_spheres import faults_of, objective_of
from acqlive.calibration.records import PsfCalibration
from acqlive.files.saved_session import open_session
from acqlive.files.stack_result import StackResult
from acqlive_analysis import AnalysisError
from acqlive_analysis.refinement.instrument.shear import crystal_order
from acqlive_analysis.refinement.joint.model.image_model import ImageModel

FEWEST_SPHERES = 100
MOST_ORDER = 0.3  # of that of a single crystal


def calibrate_psf(session: str | os.PathLike[str], out: str | os.PathLike[str] | None = None) -> PsfCalibration:
    """Keep the PSF that the joint fit has learned from a disordered sample, such as a glass or a gel.

    A dense crystal shows too few spatial frequencies to tell its own well. The PSF holds for one objective, pinhole,
    dye and solvent, and for similar depths.

    Parameters
    ----------
    session : str or path
        A session folder of one channel. Of its stacks that are in no doubt, the one with the most spheres is taken.
    out : str or path, optional
        The folder to save it in. By default it goes with the other calibrations, where the window offers it.

    Returns
    -------
    PsfCalibration
        Give its `folder` or its `psf` to an analysis, as `kept_psf`.

    Raises
    ------
    AnalysisError
        If no stack there shows the PSF well.

    Examples
    --------
    >>> acqlive.acquire("sim", shallow=3, deep=9, step=0.2, diameter=2, out="glass")
    >>> kept = acqlive.calibrate_psf("glass")
    """
    saved = open_session(session)
    results = [stack.result for stack in saved.stacks if stack.result and stack.result.model_path]
    if not results:
        raise AnalysisError(f"{saved.path} contains no fitted PSF. Analyse a stack of a glass with the joint fit.")
    if len({result.channel for result in results}) > 1:
        raise AnalysisError(
            f"{saved.path} has several channels, and each has its own PSF. Analyse one stack into a folder of its own."
        )
    best = max(results, key=lambda result: (not faults_of(result), result.particles))
    model = _model_of(best)
    source = f"stack {best.index} of {saved.path.name}, {datetime.now().astimezone():%Y-%m-%d %H:%M}"
    name = ", ".join(filter(None, [objective_of(saved.record), source]))
    notes = ["It is valid for this objective, pinhole, dye and solvent, and for similar depths."]
    record = PsfCalibration(psf=model.psf.kept(name), widths_um=model.psf.widths, notes=notes)
    return store.save(record, {}, Path(out) if out else store.new_folder(record))


def _model_of(result: StackResult) -> ImageModel:
    """Raises if the stack cannot be trusted with the PSF."""
    assert result.model_path
    model = ImageModel.from_bytes(result.model_path.read_bytes())
    if faults := faults_of(result):
        fault = (
            f"Every stack of that session has a finding that changes the images of the particles ({', '.join(faults)})"
        )
    elif (result.particles or 0) < FEWEST_SPHERES:
        fault = f"The best stack has only {result.particles} particles, and {FEWEST_SPHERES} are needed"
    elif crystal_order(model.spheres[:, :3], float(model.spheres[:, 3].mean())) > MOST_ORDER:
        fault = "The sample is a crystal, in which the PSF cannot be measured well"
    else:
        return model
    raise AnalysisError(f"{fault}, so the PSF is not saved. Take an unfiltered stack of a glass or a gel.")
