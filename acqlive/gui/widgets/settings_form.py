"""The fields of `LocateSettings`, with a button that measures the diameter."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QGridLayout, QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import Lengths, button, check_box
from acqlive.gui.widgets.layout import Label, box, column, form, row
from acqlive.gui.widgets.numbers import Number
from acqlive.gui.widgets.setting_fields import field_for
from acqlive.remedies import Text
from acqlive_analysis import Detector, LocateSettings, Method
from acqlive_analysis.options import Group
from acqlive_analysis.settings import OPTIONS
from acqlive_analysis.suggesting import Suggestion


def in_brief(settings: LocateSettings) -> str:
    """The diameters, and whatever else is said of the sample and of how to find it."""

    def listed(diameters: tuple[float, ...]) -> str:
        return f"{' and '.join(f'{diameter:g}' for diameter in diameters)} µm"

    words = {
        listed(settings.diameters): True,
        f"hard {listed(settings.hard_diameters)}": settings.hard_diameter,
        "dark": settings.dark,
        f"undyed core of {100 * (settings.hollow or 0):.3g} %": settings.hollow is not None,
        f"found by {OPTIONS['detector'].choices[settings.detector]}": settings.detector is not Detector.AUTO,
        f"median filter of {settings.median} pixels": settings.median,
    }
    return ", ".join(word for word, said in words.items() if said)


class SettingsForm(QWidget):
    """Each setting gets the field that its description asks for. `measure` starts on a suggestion."""

    def __init__(self, before: LocateSettings, measure: Callable[[], Future[Suggestion]]) -> None:
        super().__init__()
        self._before = before
        self._measure = measure
        # What a suggestion fills in stands beside its button.
        self.diameter = Number("µm", 0.05, 200, 3, 0.1)
        self.diameter.display(before.diameters[0])
        self.others = Lengths("their diameters, for a mixture")
        self.others.display(before.diameters[1:])
        self.dark = check_box(OPTIONS["dark"].label, checked=before.dark)
        self.suggest = button("Suggest", self._suggest, tip="Measure the particle size in the selected stack")
        self.suggestion = Label(wrap=True)
        self._waiting = QTimer(self)
        self._waiting.timeout.connect(self._show_suggestion)
        self.by_name = {
            name: field
            for name, option in OPTIONS.items()
            if name not in ("diameter", "dark") and (field := field_for(option, getattr(before, name)))
        }
        self._lay_out()

    def value(self) -> LocateSettings:
        """Raises a `ValueError` that says what is wrong."""
        values = {name: field.value() for name, field in self.by_name.items()}
        others = self.others.value()
        if values["method"] is not Method.JOINT:
            values["kept_psf"] = None
        # A measured image has no field here, so it is dropped where it would be refused.
        uses_ssf = (values["method"] is Method.SSF or values["detector"] is Detector.WIENER) and not others
        return replace(
            self._before,
            diameter=(self.diameter.value(), *others),
            dark=self.dark.isChecked(),
            psf=self._before.psf if values["method"] is Method.JOINT else None,
            ssf=self._before.ssf if uses_ssf else None,
            **values,
        )

    def _lay_out(self) -> None:
        first = row(self.diameter, self.dark, self.suggest, grow=self.diameter)
        sample = form((OPTIONS["diameter"].label, first), ("Other species", self.others))
        forms = {Group.SAMPLE: sample, Group.METHOD: form()}
        grid = QGridLayout()
        grid.setVerticalSpacing(4)
        for name, field in self.by_name.items():
            option = OPTIONS[name]
            for widget in field.widgets:
                widget.setToolTip(option.help)
            if option.group in forms:
                forms[option.group].addRow(Label(option.label), row(*field.widgets))
            else:
                line = grid.rowCount()
                for place, widget in enumerate([Label(option.label), *field.widgets]):
                    grid.addWidget(widget, line, place)
        upper = row(*(box(group.value, lines) for group, lines in forms.items()))
        upper.setStretch(0, 5)
        upper.setStretch(1, 4)
        self.suggestion.hide()
        self.setLayout(column(upper, self.suggestion, box(f"{Group.PAPER.value}, along z, y and x", grid)))

    def _suggest(self) -> None:
        self.suggestion.show()
        try:
            self._measuring = self._measure()
        except ValueError as error:
            self.suggestion.say(Text(error), theme.SERIOUS)
            return
        self.suggestion.say("Measuring…", theme.DIM)
        self.suggest.setEnabled(False)
        self._waiting.start(50)

    def _show_suggestion(self) -> None:
        if not self._measuring.done():
            return
        self._waiting.stop()
        self.suggest.setEnabled(True)
        if error := self._measuring.exception():
            self.suggestion.say(Text(error), theme.SERIOUS)
            return
        found = self._measuring.result()
        self.diameter.setValue(found.diameters[0])
        self.others.display(found.diameters[1:])
        self.dark.setChecked(found.dark)
        self.suggestion.say(found.describe(), theme.GOOD)
