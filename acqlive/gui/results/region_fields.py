"""The region that the structure and the dynamics are restricted to, in numbers."""

from PyQt6.QtWidgets import QGridLayout, QGroupBox

from acqlive.control.results import ResultsControl
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import OptionalNumber
from acqlive.gui.widgets.layout import Label
from acqlive_analysis import AnalysisError, Region

HOW = "Drag over a slice to draw it. The structure and the dynamics are those of this region."


class RegionFields(QGroupBox):
    def __init__(self, results: ResultsControl) -> None:
        super().__init__("Region")
        self._results = results
        self._shown = Region()
        self.fields = {
            axis: [OptionalNumber("µm", words, self._edited) for words in ("from the face", "to the face")]
            for axis in "xyz"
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
            if not all(field.valid for fields in self.fields.values() for field in fields):
                raise AnalysisError("A field in red holds no length. Type one, such as 5 µm, or leave it empty.")
            self._results.set_region(Region(**ranges))
            self.note.say(HOW, theme.DIM)
        except AnalysisError as error:
            self.note.say(f"{error} The region is still {self._shown}.", theme.SERIOUS)
