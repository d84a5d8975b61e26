"""The tracks through the stacks on show: the MSD over its noise floor, the non-Gaussian parameter, and the drift."""

from acqlive.control.tracks import TracksControl, TracksState
from acqlive.files.time_series import TimeSeries
from acqlive.gui.results.chart_view import ChartView
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.amounts import NONE
from acqlive.gui.widgets.inputs import Choice, OptionalNumber
from acqlive.gui.widgets.layout import Figures, Label, SidePanel, box, column, row
from acqlive.results.charts import track_charts
from acqlive.results.tracks.outcome import Tracks, of_series
from acqlive.results.tracks.remarks import of_the_scatter, track_figures


class DynamicsPanel(SidePanel):
    def __init__(self, control: TracksControl) -> None:
        super().__init__()
        self._tracks = Tracks()
        self._charts = track_charts(self._tracks)
        self.doubts = Label(colour=theme.MILD, wrap=True)
        self.scatter = Label(wrap=True)
        self.figures = Figures(list(track_figures(None)))
        self.interval = OptionalNumber("s", "as the files say", control.give_interval, positive=True)
        self.interval.setToolTip("From one stack to the next, in place of the files' own times.")
        self.figures.addWidget(Label("Interval", theme.DIM), self.figures.rowCount(), 0)
        self.figures.addWidget(self.interval, self.figures.rowCount() - 1, 1)
        self.msd = ChartView(170)
        self.other = ChartView(110)
        self.choice = Choice({chart.title: place for place, chart in enumerate(self._charts) if place}, self._draw)
        self._box = box("Tracks", column(self.doubts, self.scatter, self.figures, spacing=3))
        msd = box("Mean squared displacement, without the drift", column(self.msd))
        layout = column(self._box, msd, row(self.choice), self.other, spacing=3)
        layout.setStretch(1, 3)
        layout.setStretch(3, 2)
        self.fill(layout)
        self._show_tracks()

    def show_state(self, state: TracksState, series: TimeSeries | None) -> None:
        self._box.setTitle("Tracks: linking…" if state.working else "Tracks")
        self.interval.display(state.interval_s)
        if (tracks := of_series(state.tracks, series)) is not self._tracks:
            self._tracks = tracks
            self._show_tracks()

    def _show_tracks(self) -> None:
        tracks = self._tracks
        self.doubts.say("\n".join(finding.text for finding in tracks.findings))
        if tracks.scatter:
            self.scatter.say(of_the_scatter(tracks.scatter), theme.TEXT)
        else:
            self.scatter.say(
                "" if tracks.stacks else "They appear once two stacks of a series are analysed.", theme.DIM
            )
        for label in (self.doubts, self.scatter):
            label.setVisible(bool(label.text()))
        for name, text in track_figures(tracks).items():
            self.figures.say(name, text or NONE)
        self._charts = track_charts(tracks)
        self.msd.show_chart(self._charts[0])
        self._draw(self.choice.value())

    def _draw(self, place: int) -> None:
        self.other.show_chart(self._charts[place])
