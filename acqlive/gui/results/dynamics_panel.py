"""The tracks through the stacks on show: their findings, their figures, and one of their charts."""

from acqlive.control.tracks import TracksControl, TracksState
from acqlive.files.time_series import TimeSeries
from acqlive.gui.results.chart_view import ChartView
from acqlive.gui.widgets import theme
from acqlive.gui.widgets.inputs import Choice, check_box
from acqlive.gui.widgets.layout import Figures, Label, SidePanel, box, column, row
from acqlive.gui.widgets.numbers import OptionalNumber
from acqlive.results.tracks.charts import track_charts
from acqlive.results.tracks.figures import NAMES, of_the_scatter, track_figures
from acqlive.results.tracks.outcome import Tracks, of_series


class DynamicsPanel(SidePanel):
    def __init__(self, control: TracksControl) -> None:
        super().__init__()
        self._tracks = Tracks()
        self._charts = track_charts(self._tracks)
        self.doubts = Label(colour=theme.MILD, wrap=True)
        self.scatter = Label(wrap=True)
        self.figures = Figures(NAMES)
        self.interval = OptionalNumber("s", "from the files", control.give_interval, positive=True)
        self.interval.setToolTip("The time from one stack to the next. It replaces the times in the files.")
        self.keep_flow = check_box("Do not subtract the flow", control.keep_flow)
        self.keep_flow.setToolTip("Subtract only the drift between stacks. The flow stays in the displacements.")
        choices = row("Interval", self.interval, self.keep_flow, grow=self.interval)
        self.chart = ChartView(200)
        self.choice = Choice({chart.title: place for place, chart in enumerate(self._charts)}, self._draw)
        self._box = box("Tracks", column(self.doubts, self.scatter, self.figures, choices, spacing=3))
        self.fill(column(self._box, row(self.choice), self.chart, spacing=3, grow=self.chart))
        self._show_tracks()

    def show_state(self, state: TracksState, series: TimeSeries | None) -> None:
        self._box.setTitle("Tracks: linking…" if state.working else "Tracks")
        self.interval.display(state.interval_s)
        self.keep_flow.setChecked(state.keep_flow)
        if (tracks := of_series(state.tracks, series)) is not self._tracks:
            self._tracks = tracks
            self._show_tracks()

    def _show_tracks(self) -> None:
        tracks = self._tracks
        self.doubts.say("\n".join(finding.text for finding in tracks.findings))
        self.scatter.say(of_the_scatter(tracks.scatter) if tracks.scatter else "")
        for label in (self.doubts, self.scatter):
            label.setVisible(bool(label.text()))
        self.figures.show_only(track_figures(tracks))
        self._charts = track_charts(tracks)
        self._draw(self.choice.value())

    def _draw(self, place: int) -> None:
        self.chart.show_chart(self._charts[place])
