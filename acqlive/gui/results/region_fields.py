"""The region that the structure and the dynamics are restricted to, in numbers."""

from PyQt6.QtWidgets import QGridLayout, QGroupBox

from acqlive.control.results import ResultsControl
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.layout import Label
from acqlive.gui.widgets.numbers import OptionalNumber, refusal_in
from acqlive_analysis import AnalysisError, Region

HOW = "Drag over a slice, or type the limits. Structure and Dynamics then use only this region."


class RegionFields(QGroupBox):
    def __init__(self, results: ResultsControl) -> None:
        super().__init__("Region")
        self._results = results
        self._shown = Region()
        self.fields = {
            axis: [OptionalNumber("µm", words, self._edited) for words in ("edge of the stack",) * 2] for axis in "xyz"
        }
        self.note = Label(HOW, theme.DIM, wrap=True)
        grid = QGridLayout(self)
        grid.setContentsMargins(8, 4, 8, 7)
        grid.setVerticalSpacing(2)
        for line, (axis, (low, high)) in enumerate(self.fields.items()):
            for place, part in enumerate((Label(f"{axis} from", theme.DIM), low, Label("to", theme.DIM), high)):
                grid.addWidget(part, line, place)
        grid.addWidget(self.note, 3, 0, 1, 4)

    def show_region(self, region: Region) -> None:
        if region != self._shown:
            self._shown = region
            self.note.say(HOW, theme.DIM)
            for axis, fields in self.fields.items():
                for field, end in zip(fields, getattr(region, axis) or (None, None), strict=True):
                    field.display(end)

    def _edited(self, _: float | None) -> None:
        """An empty field stands for the face of the stack."""
        if not (review := self._results.state.review):
            return
        ranges = {}
        for axis, size in zip("zyx", review.size_um.round(2), strict=True):
            low, high = (field.value() for field in self.fields[axis])
            if (low, high) != (None, None):
                ranges[axis] = 0 if low is None else low, size if high is None else high
        try:
            if refusal := refusal_in(self):
                raise AnalysisError(refusal)
            self._results.set_region(Region(**ranges))
            self.note.say(HOW, theme.DIM)
        except AnalysisError as error:
            self.note.say(f"{error} The region is still {self._shown}.", theme.SERIOUS)
