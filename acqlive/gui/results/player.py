"""Play the series of the stack on show, over and over."""

from collections.abc import Callable

from PyQt6.QtCore import QTimer

from acqlive.control.results import ResultsControl
from acqlive.control.results_state import ResultsState
from acqlive.files.time_series import series_of, series_with
from acqlive.gui.widgets.inputs import button
from acqlive.results.review import Review

EVERY_MS = 300


class Player:
    """`drawn` gives the review on show, once it is drawn with all its colours. The next is not asked for before."""

    def __init__(self, results: ResultsControl, drawn: Callable[[], Review | None]) -> None:
        self._results = results
        self._drawn = drawn
        self._path = results.state.path
        self.button = button("Play", lambda: None, tip="Show the stacks of this series one after another. Key: L")
        self.button.setCheckable(True)
        self._timer = QTimer(self.button)
        self._timer.setInterval(EVERY_MS)
        self._timer.timeout.connect(self._advance)
        self.button.toggled.connect(lambda plays: self._timer.start() if plays else self._timer.stop())

    def show_state(self, state: ResultsState) -> None:
        """Another session stops it, and so does a stack that cannot be shown."""
        self.button.setEnabled(len(state.stacks) > 1)
        if state.path != self._path or not state.review:
            self._path = state.path
            self.button.setChecked(False)

    def _advance(self) -> None:
        state = self._results.state
        review = self._drawn()
        if not (review and review.stack.index == state.selected and self.button.isVisible()):
            return
        if series := series_with(state.selected, series_of(state.stacks)):
            indices = [each.index for each in series.moments] or [each.index for each in series.stacks]
            place = indices.index(review.stack.index) if review.stack.index in indices else -1
            self._results.select(indices[(place + 1) % len(indices)])
