"""The fields of `LocateSettings`, with a button that measures the diameter."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QGridLayout, QWidget

from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import Choice, Lengths, Number, OptionalNumber, button, check_box
from acqlive.gui.widgets.layout import Label, box, column, form, row
from acqlive_analysis import Detector, LocateSettings, Method
from acqlive_analysis.settings import MOST_HOLLOW
from acqlive_analysis.suggesting import Suggestion

METHODS = {
    "Joint fit": Method.JOINT,
    "SSF refinement": Method.SSF,
    "Centroid": Method.CENTROID,
    "Parabolic": Method.PARABOLIC,
    "Gaussian": Method.GAUSSIAN,
}
DETECTORS = {
    "Automatic": Detector.AUTO,
    "Local maxima": Detector.MAXIMA,
    "Wiener deconvolution": Detector.WIENER,
    "Hough transform": Detector.HOUGH,
}
MEDIANS = {"None": 0} | {f"{size} x {size} pixels": size for size in (3, 5, 7)}
SIZES = {
    "noise_length": "Noise length",
    "background": "Background",
    "separation": "Separation",
    "extent": "Extent",
    "lattice": "χ² lattice",
}
SHARES = {"threshold": "Local threshold", "global_threshold": "Global threshold"}


def in_brief(settings: LocateSettings) -> str:
    """The diameters, and whatever else is said of the sample and of how to find it."""

    def listed(diameters: tuple[float, ...]) -> str:
        return f"{' and '.join(f'{diameter:g}' for diameter in diameters)} µm"

    words = {
        listed(settings.diameters): True,
        f"hard {listed(settings.hard_diameters)}": settings.hard_diameter,
        "dark": settings.dark,
        f"{100 * (settings.hollow or 0):.3g} % hollow": settings.hollow is not None,
        f"{settings.detector} detector": settings.detector is not Detector.AUTO,
        f"median of {settings.median}": settings.median,
    }
    return ", ".join(word for word, said in words.items() if said)


class SettingsForm(QWidget):
    """`measure` starts on a suggestion."""

    def __init__(self, before: LocateSettings, measure: Callable[[], Future[Suggestion]]) -> None:
        super().__init__()
        self._before, self._measure = before, measure
        self.diameter, self.dark = Number("µm", 0.05, 200, 3, 0.1), check_box("Dark", checked=before.dark)
        self.suggest = button("Suggest", self._suggest, tip="Measure the spheres in the selected stack")
        self.suggestion, self._waiting = Label(wrap=True), QTimer(self)
        self._waiting.timeout.connect(self._show_suggestion)
        self.others, self.hard = Lengths("none; or their diameters"), Lengths("as dyed; or one for each species")
        self.hollow = OptionalNumber("%", "measured; or its share of the diameter")
        self.method, self.detector, self.median = Choice(METHODS), Choice(DETECTORS), Choice(MEDIANS)
        self.sizes = {
            name: [OptionalNumber("voxels", f"{axis}: automatic", positive=True) for axis in "zyx"] for name in SIZES
        }
        self.shares = {name: Number("% of peak", 0, 99, 1, 5) for name in SHARES}
        self._lay_out()
        self._display(before)

    def value(self) -> LocateSettings:
        """Raises a `ValueError` that says what is wrong."""
        method, detector, hollow = self.method.value(), self.detector.value(), self.hollow.value()
        if hollow is not None and not 0 <= hollow <= 100 * MOST_HOLLOW:
            raise ValueError(f"The undyed core is from 0 to {100 * MOST_HOLLOW:g} % of the diameter.")
        paper: dict = {name: share.value() / 100 for name, share in self.shares.items()}
        for name, fields in self.sizes.items():
            values = [field.value() for field in fields]
            if any(values) and not all(values):
                raise ValueError(f"{SIZES[name]}: give all three of z, y and x, or leave all three empty.")
            default = getattr(LocateSettings, name)
            paper[name] = default if values == [default] * 3 or not any(values) else tuple(values)
        uses_ssf = (method is Method.SSF or detector is Detector.WIENER) and not self.others.value()
        return replace(
            self._before,
            diameter=(self.diameter.value(), *self.others.value()),
            hard_diameter=self.hard.value() or None,
            hollow=None if hollow is None else hollow / 100,
            dark=self.dark.isChecked(),
            method=method,
            detector=detector,
            median=self.median.value(),
            psf=self._before.psf if method is Method.JOINT else None,
            ssf=self._before.ssf if uses_ssf else None,
            **paper,
        )

    def _lay_out(self) -> None:
        sample = form(
            ("Dyed diameter", row(self.diameter, self.dark, self.suggest, grow=self.diameter)),
            ("Other species", self.others),
            ("Hard diameter", self.hard),
            ("Undyed core", self.hollow),
        )
        methods = form(("Median filter", self.median), ("Detector", self.detector), ("Method", self.method))
        grid = QGridLayout()
        grid.setVerticalSpacing(4)
        lines: dict[str, list] = self.sizes | {name: [share] for name, share in self.shares.items()}  # type: ignore[operator]
        for line, (name, fields) in enumerate(lines.items()):
            for place, field in enumerate([Label((SIZES | SHARES)[name]), *fields]):
                grid.addWidget(field, line, place)
        upper = row(box("The spheres", sample), box("Find, then refine", methods))
        upper.setStretch(0, 5)
        upper.setStretch(1, 4)
        self.suggestion.hide()
        self.setLayout(column(upper, self.suggestion, box("The paper's parameters, along z, y and x", grid)))

    def _display(self, settings: LocateSettings) -> None:
        self.diameter.display(settings.diameters[0])
        self.others.display(settings.diameters[1:])
        self.hard.display(settings.hard_diameters if settings.hard_diameter else ())
        self.hollow.display(None if settings.hollow is None else 100 * settings.hollow)
        for name in ("method", "detector", "median"):
            getattr(self, name).display(getattr(settings, name))
        for name, fields in self.sizes.items():
            if (given := getattr(settings, name)) is not None:
                for field, size in zip(fields, np.broadcast_to(given, 3), strict=True):
                    field.display(float(size))
        for name, share in self.shares.items():
            share.display(100 * getattr(settings, name))

    def _suggest(self) -> None:
        self.suggestion.show()
        try:
            self._measuring = self._measure()
        except ValueError as error:
            self.suggestion.say(str(error), theme.SERIOUS)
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
            self.suggestion.say(str(error), theme.SERIOUS)
            return
        found = self._measuring.result()
        self.diameter.setValue(found.diameters[0])
        self.others.display(found.diameters[1:])
        self.dark.setChecked(found.dark)
        self.suggestion.say(found.describe(), theme.GOOD)
