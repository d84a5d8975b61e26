"""Confocal z-stacks of colloids, with particle coordinates and error ellipsoids while you acquire."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from acqlive.calibration.calibrating import calibrate, calibrate_axial
    from acqlive.errors import FileError
    from acqlive.events import Notice, PlaneTaken, StackResult, StackSaved
    from acqlive.files.saved_session import open_session
    from acqlive.files.table_file import read_table
    from acqlive.results.exporting import export
    from acqlive.results.report import report
    from acqlive.runs.acquiring import acquire
    from acqlive.runs.auto_gain import set_gain_and_offset
    from acqlive.runs.locating import analyse, locate, suggest
    from acqlive.runs.opening import open_microscope
    from acqlive.runs.resuming import resume
    from acqlive.runs.session import Session
    from acqlive_analysis import AnalysisError, Located, LocateSettings, ellipsoids
    from acqlive_devices import Knob, MicroscopeError, Ramp, Role, ScanPlan
    from acqlive_devices.microscope import Microscope
    from acqlive_devices.sim import Simulation

__all__ = [
    "AnalysisError",
    "FileError",
    "Knob",
    "LocateSettings",
    "Located",
    "Microscope",
    "MicroscopeError",
    "Notice",
    "PlaneTaken",
    "Ramp",
    "Role",
    "ScanPlan",
    "Session",
    "Simulation",
    "StackResult",
    "StackSaved",
    "acquire",
    "analyse",
    "calibrate",
    "calibrate_axial",
    "ellipsoids",
    "export",
    "locate",
    "open_microscope",
    "open_session",
    "read_table",
    "report",
    "resume",
    "set_gain_and_offset",
    "suggest",
]

# Names are imported when first used, so that a cluster worker never loads Micro-Manager.
_HOMES = {
    "acqlive.runs.acquiring": ["acquire"],
    "acqlive.runs.auto_gain": ["set_gain_and_offset"],
    "acqlive.calibration.calibrating": ["calibrate", "calibrate_axial"],
    "acqlive.events": ["Notice", "PlaneTaken", "StackResult", "StackSaved"],
    "acqlive.results.exporting": ["export"],
    "acqlive.results.report": ["report"],
    "acqlive.runs.resuming": ["resume"],
    "acqlive.errors": ["FileError"],
    "acqlive.runs.locating": ["analyse", "locate", "suggest"],
    "acqlive.runs.opening": ["open_microscope"],
    "acqlive.files.saved_session": ["open_session"],
    "acqlive.runs.session": ["Session"],
    "acqlive.files.table_file": ["read_table"],
    "acqlive_analysis": ["AnalysisError", "Located", "LocateSettings", "ellipsoids"],
    "acqlive_devices": ["Knob", "MicroscopeError", "Ramp", "Role", "ScanPlan"],
    "acqlive_devices.microscope": ["Microscope"],
    "acqlive_devices.sim": ["Simulation"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("acqlive")
    raise AttributeError(f"module 'acqlive' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
