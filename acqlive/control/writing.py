"""The report and the exports of the session on show. They can take minutes, and so have a thread of their own."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from acqlive.control.base import Control, Done, finished
from acqlive.control.messages import Messages
from acqlive.control.results import ResultsControl
from acqlive.control.structure import StructureControl
from acqlive.control.tracks import TracksControl
from acqlive.files.atomic import make_folder, write_whole
from acqlive.files.saved_session import open_session
from acqlive.files.time_series import series_of
from acqlive.remedies import advice
from acqlive.results.charts import series_charts
from acqlive.results.exporting import Exporter, default_name
from acqlive.results.structure.outcome import is_a_fault
from acqlive.results.structure.structuring import TABLE as SPHERES
from acqlive.results.structure.structuring import write_structure
from acqlive.results.tracks.charts import track_charts
from acqlive.results.tracks.outcome import of_series
from acqlive.results.tracks.tracking import TABLE, track
from acqlive_analysis.settings import ONE_SIGMA


@dataclass(frozen=True)
class WritingState:
    doing: str = ""


@dataclass(frozen=True)
class ExportRequest:
    folder: Path
    format: str | None
    """Of the particles; None leaves them out."""
    magnify: float = 1.0
    tracks: bool = False
    charts: bool = False
    picture: bytes = b""
    """Of the view on show, as PNG."""
    stitch: bool = False
    structure: bool = False


class WritingControl(Control[WritingState]):
    def __init__(
        self, messages: Messages, results: ResultsControl, tracks: TracksControl, structure: StructureControl
    ) -> None:
        super().__init__(WritingState(), messages)
        self._results = results
        self._tracks = tracks
        self._structure = structure

    def report(self) -> Done:
        def job(session: Path) -> Path:
            from acqlive.results.report import write_report  # matplotlib is slow to import

            return write_report([session], None, False, structuring, **chosen)[0]

        tracked = self._tracks.state
        structuring = self._structure.state.choices
        chosen: dict[str, Any] = {"keep_flow": tracked.keep_flow, "region": structuring.region}
        chosen |= {"interval": tracked.interval_s} if tracked.interval_s else {}
        return self._write("Writing the report…", job)

    def export(self, request: ExportRequest) -> Done:
        review = self._results.state.review
        tracked = self._tracks.state
        choices = self._structure.state.choices

        def job(session: Path) -> Path:
            tracks = tracked.tracks
            if request.tracks:  # first, so that the particles get their numbers
                tracks = track(
                    session,
                    interval=tracked.interval_s,
                    keep_flow=tracked.keep_flow,
                    region=choices.region,
                    out=request.folder / TABLE,
                    warn=self.messages.warn,
                )
            if request.structure:
                saved = open_session(session)
                found = write_structure(
                    saved, choices, tracked.interval_s, request.folder / SPHERES, False, self.messages.warn
                )
                for finding in filter(is_a_fault, found.findings):
                    self.messages.warn(advice(finding))
                if request.charts:
                    from acqlive.results.chart_files import write_structure_charts

                    write_structure_charts(found, request.folder / "structure")
            if request.format:
                structuring = choices if request.structure else None
                exporter = Exporter(
                    session, ONE_SIGMA, request.magnify, self.messages.warn, request.stitch, structuring
                )
                name = default_name(request.format, request.stitch)
                exporter.write(request.format, request.folder / name, overwrite=False)
                for fault in exporter.unusable.values():
                    self.messages.fail(fault)
            if request.charts:
                from acqlive.results.chart_files import folder_of_series, write_charts

                for series in (all_series := series_of(open_session(session).stacks)):
                    own = folder_of_series(request.folder, series.position, series.channel)
                    charts = [*series_charts(series), *track_charts(of_series(tracks, series))]
                    write_charts(charts, own if all_series[1:] else request.folder / "series")
                if review:
                    write_charts(review.charts, request.folder / f"stack-{review.stack.index}")
            if request.picture:
                make_folder(request.folder)
                write_whole(request.folder / "view.png", request.picture)
            return request.folder

        return self._write("Exporting…", job)

    def _write(self, doing: str, job: Callable[[Path], Path]) -> Done:
        def announced(session: Path) -> None:
            self._update(doing=doing)
            try:
                self.messages.tell(f"Wrote {job(session)}")
            finally:
                self._update(doing="")

        session = self._results.state.path
        return self._submit(lambda: announced(session)) if session else finished()
