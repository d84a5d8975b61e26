"""The controls of one window, and the Dask cluster that they share."""

from pathlib import Path

from acqlive.control.calibration import CalibrationControl
from acqlive.control.devices import DevicesControl
from acqlive.control.messages import Messages
from acqlive.control.microscope import MicroscopeControl
from acqlive.control.microscope_state import End
from acqlive.control.positions import Positions
from acqlive.control.rehearsal import RehearsalControl
from acqlive.control.request import Request
from acqlive.control.results import ResultsControl
from acqlive.control.run import RunControl
from acqlive.control.structure import StructureControl
from acqlive.control.tracks import TracksControl
from acqlive.control.writing import WritingControl
from acqlive.errors import FileError
from acqlive.files.preferences import Preferences, read_preferences
from acqlive.pipeline.local_cluster import KeptCluster
from acqlive.runs import demo
from acqlive_analysis.compiling.background import FOR_A_FIRST_LOOK, FOR_ALL, compilation
from acqlive_devices import ScanPlan


class Workbench:
    """Without the address of a `scheduler`, a local cluster starts when it is first needed."""

    def __init__(self, scheduler: str | None = None) -> None:
        self.compilation = compilation(FOR_A_FIRST_LOOK if scheduler else FOR_ALL)
        self.messages = Messages()
        try:
            preferences = read_preferences()
        except FileError as error:
            preferences = Preferences()
            self.messages.warn(str(error))
        self.recent_configs = preferences.recent_configs
        request = Request.like(preferences.last_run)
        self._cluster = KeptCluster()
        self.microscope = MicroscopeControl(self.messages)
        self.devices = DevicesControl(self.messages, self.microscope)
        self.positions = Positions(self.messages, self.microscope)
        self.calibration = CalibrationControl(self.messages, self.microscope)
        self.rehearsal = RehearsalControl(self.messages, self.microscope, scheduler or self._cluster)
        self.results = ResultsControl(self.messages, scheduler or self._cluster)
        self.tracks = TracksControl(self.messages, self.results)
        self.structure = StructureControl(self.messages, self.results)
        self.writing = WritingControl(self.messages, self.results, self.tracks, self.structure)
        self.run = RunControl(self.messages, self.microscope, self.results, scheduler or self._cluster, request)

    def run_demo(self, plan: ScanPlan, folder: Path) -> None:
        """Load the demo's simulator, and start on it."""

        def start(_: object) -> None:
            if self.microscope.state.readout:
                self.microscope.set_end(End.SHALLOW, plan.shallow_um)
                self.microscope.set_end(End.DEEP, plan.deep_um)
                self.run.start(remembered=False)

        request = Request(plan.step_um, demo.SETTINGS, str(folder.absolute()), plan.order, plan.stacks, plan.interval_s)
        self.run.edit(**vars(request))
        self.microscope.load(demo.SIMULATION).add_done_callback(start)

    @property
    def busy(self) -> bool:
        """Whether closing would cut a scan or an analysis short."""
        return self.run.busy or self.results.state.analysing

    def close(self) -> None:
        """Close the shutter, save what was taken, and end every thread and process. It can take some seconds."""
        self.microscope.light_off()
        at_the_microscope = self.run, self.microscope, self.devices, self.rehearsal, self.calibration
        for part in (*at_the_microscope, self.results, self.tracks, self.structure, self.writing, self._cluster):
            with self.messages.catching():
                part.close()
