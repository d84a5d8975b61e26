"""A rehearsal from the window."""

from dataclasses import dataclass
from pathlib import Path

from acqlive.control.base import Control, Done
from acqlive.control.messages import Messages
from acqlive.control.microscope import MicroscopeControl
from acqlive.control.microscope_state import Activity
from acqlive.pipeline.local_cluster import Scheduler
from acqlive.remedies import Text
from acqlive.runs.checks import Check, Health
from acqlive.runs.rehearsal import Rehearsal
from acqlive_devices.microscope import Microscope


@dataclass(frozen=True)
class RehearsalState:
    running: bool = False
    checks: tuple[Check, ...] = ()
    path: Path | None = None
    """Of its file, once that is written."""


class RehearsalControl(Control[RehearsalState]):
    """The microscope is free again while the cluster is tried."""

    def __init__(self, messages: Messages, microscope: MicroscopeControl, scheduler: Scheduler) -> None:
        super().__init__(RehearsalState(), messages)
        self._microscope = microscope
        self._scheduler = scheduler
        self._rehearsal: Rehearsal | None = None

    def start(self) -> Done:
        def at_the_microscope(microscope: Microscope) -> None:
            state = self._microscope.fresh_state()
            state.check_move()
            self._rehearsal = rehearsal = Rehearsal(microscope, self._microscope.cancel, state.limits_um)
            self._update(running=True, checks=(), path=None)
            try:
                for _ in rehearsal.at_the_microscope():
                    self._update(checks=tuple(rehearsal.checks))
            finally:
                self._submit(lambda: self._finish(rehearsal))

        return self._microscope.take_over(Activity.REHEARSING, at_the_microscope)

    def stop(self) -> None:
        if self.state.running and self._rehearsal:
            self._rehearsal.stop()

    def close(self) -> None:
        self.stop()
        super().close()

    def _finish(self, rehearsal: Rehearsal) -> None:
        try:
            list(rehearsal.on_the_cluster(self._scheduler))
            self._update(checks=tuple(rehearsal.checks), path=rehearsal.write())
        finally:
            self._update(running=False)
        for check in rehearsal.checks:
            if check.health is Health.FAULT:
                self.messages.warn(Text(f"Rehearsal, {check.subject.lower()}: ", check.text))
