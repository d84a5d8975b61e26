"""The fields that say when the time points are due."""

from PyQt6.QtWidgets import QLineEdit

from acqlive.control.request import Timing
from acqlive.control.run import RunControl
from acqlive.gui.widgets.inputs import Choice
from acqlive.gui.widgets.layout import Label, form
from acqlive.gui.widgets.numbers import Number


class ScheduleFields:
    def __init__(self, run: RunControl) -> None:
        self._run = run
        self.timing = Choice({timing.value: timing for timing in Timing}, lambda timing: run.edit(timing=timing))
        self.timing.setToolTip("In a logarithmic schedule, the intervals grow by a constant factor.")
        self.stacks = Number("", 1, 1_000_000, 0, 1, lambda stacks: run.edit(stacks=int(stacks)))
        self.interval = Number("s", 0, 1e6, 2, 1, lambda interval: run.edit(interval_s=interval))
        self.interval.setToolTip("From the start of one time point to the start of the next.")
        self.until = Number("s", 0, 1e8, 2, 600, lambda until: run.edit(until_s=until))
        self.until.setToolTip("From the first time point to the last. You can type a unit, as in “12 h”.")
        self.times = QLineEdit()
        self.times.setPlaceholderText("0, 30 s, 2 min, 1.5 h")
        self.times.setToolTip("The time of each time point, counted from the start of the run.")
        self.times.textEdited.connect(lambda times: run.edit(times=times))
        self._interval_name = Label()
        self.interval.setAccessibleName("Interval")
        self.form = form(
            ("Schedule", self.timing), ("Time points", self.stacks), ("Total time", self.until), ("Times", self.times)
        )
        self.form.insertRow(2, self._interval_name, self.interval)

    def refresh(self) -> None:
        request = self._run.state.request
        self.timing.display(request.timing)
        self.stacks.display(request.stacks)
        self.interval.display(request.interval_s)
        self.until.display(request.until_s)
        if self.times.text() != request.times:
            self.times.setText(request.times)
        self._interval_name.say("Interval" if request.timing is Timing.EVEN else "First interval")
        for field in (self.stacks, self.interval):
            self.form.setRowVisible(field, request.timing is not Timing.LISTED)
        self.form.setRowVisible(self.until, request.timing is Timing.LOGARITHMIC)
        self.form.setRowVisible(self.times, request.timing is Timing.LISTED)
