"""`acqlive report`: one self-contained page on a session, or on several side by side."""

import json
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from importlib.resources import files
from itertools import count
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined

from acqlive.errors import USER_ERRORS, FileError
from acqlive.files.atomic import make_folder, write_whole
from acqlive.files.saved_session import SavedSession, open_session
from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_key import series_name, several_series
from acqlive.files.time_series import series_of
from acqlive.remedies import Text, advice, for_the_terminal
from acqlive.results import drawing
from acqlive.results.charts import Chart, series_charts, stack_charts
from acqlive.results.figures import quality_figures, stacks_in_words
from acqlive.results.instrument_figures import budget_figures, instrument_figures, what_to_change
from acqlive.results.review import Review
from acqlive.results.structure.charts import growth_charts, structure_charts
from acqlive.results.structure.choices import Choices
from acqlive.results.structure.figures import structure_figures
from acqlive.results.structure.outcome import Structure, by_series, is_a_fault
from acqlive.results.structure.structuring import measurer_of
from acqlive.results.tracks.charts import track_charts
from acqlive.results.tracks.figures import NAMES, of_the_scatter, track_figures
from acqlive.results.tracks.outcome import Tracks, of_series
from acqlive.results.tracks.tracking import given_interval, tracks_of
from acqlive.results.usable import usable_table
from acqlive_analysis.quality.plain import counted
from acqlive_analysis.table import particle_table


@dataclass
class _Section:
    """What the page says of one session."""

    letter: str
    session: SavedSession
    faults: list[str]
    shown: SavedStack | None
    """The stack whose error is the median."""
    charts: list[Chart] = field(default_factory=list)
    pictures: dict[str, str] = field(default_factory=dict)
    missing: str = ""
    """Why there are no pictures."""
    unusable: list[str] = field(default_factory=list)
    """What is wrong with each table that cannot be used."""
    tracks: Tracks = field(default_factory=Tracks)
    structure: Structure = field(default_factory=Structure)
    last_charts: dict[int, list[Chart]] = field(default_factory=dict)
    """Of the structure in the last stack of each series, by its index."""


def report(
    *sessions: str | os.PathLike[str], out: str | os.PathLike[str] | None = None, overwrite: bool = False
) -> Path:
    """Write one self-contained HTML page with the verdict, the charts, the settings and the calibration.

    Parameters
    ----------
    *sessions : str or path
        A session's folder; or up to five, to compare them.
    out : str or path, optional
        The page's file; by default a new `report.html` in the first session's folder.
    overwrite : bool, default False
        Replace that file if it exists.

    Returns
    -------
    Path
        The page.

    Raises
    ------
    FileError
        If a folder holds no session, or `out` exists.

    Examples
    --------
    >>> path = acqlive.report("run1")
    """
    return write_report(sessions, out, overwrite)[0]


def write_report(
    sessions: Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    structuring: Choices | None = None,
    **tracking: Any,
) -> tuple[Path, list[str]]:
    """As `report`. Beside the path, it returns what is wrong with each table that could not be used.

    `structuring` and `tracking` have those choices of `structure` and `track` that the user has made in the window.
    """
    if not 0 < len(sessions) <= len(drawing.COLOURS):
        raise FileError(f"A report can cover from 1 to {len(drawing.COLOURS)} sessions, not {len(sessions)}.")
    sections = [
        _section(letter, open_session(path), structuring, tracking)
        for letter, path in zip(ascii_uppercase, sessions, strict=False)
    ]
    target = Path(out).expanduser() if out else sections[0].session.path
    if (folder := target).is_dir():
        names = (folder / (f"report-{number}.html" if number > 1 else "report.html") for number in count(1))
        target = next(name for name in names if overwrite or not name.exists())
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8")).render(
        sections=sections,
        made=datetime.now().astimezone().strftime("%Y-%m-%d %H:%M"),
        figures_of=quality_figures,
        budget_of=budget_figures,
        instrument_of=instrument_figures,
        what_to_change=what_to_change,
        settings_of=_settings,
        stack_charts=_overlaid(sections, [section.charts for section in sections]),
        all_series=_all_series(sections),
        structures=_structures(sections),
        advice=lambda finding: for_the_terminal(advice(finding)),
        for_the_terminal=for_the_terminal,
        tracks_of=track_figures,
        of_the_scatter=of_the_scatter,
        counted=counted,
        is_a_fault=is_a_fault,
    )
    make_folder(target.parent)
    write_whole(target, page.encode(errors="replace"), overwrite)
    return target, [fault for section in sections for fault in section.unusable]


def _section(letter: str, session: SavedSession, structuring: Choices | None, tracking: dict[str, Any]) -> _Section:
    results = [stack.result for stack in session.stacks if stack.result and not stack.result.error]
    changes: list[str] = []
    unusable: dict[int, str] = {}
    for stored in results:
        try:
            usable_table(stored, session.analysis.of(stored.channel), changes.append)
        except FileError as error:
            unusable[stored.index] = Text(error)
    judged = [stack for stack in session.stacks if stack.result and stack.result.quality]
    judged = [stack for stack in judged if stack.index not in unusable] or judged
    judged.sort(key=lambda stack: stack.result.error_z_um or 0 if stack.result else 0)
    faults = [*unusable.values(), *changes, *_faults(session)]
    shown = judged[len(judged) // 2] if judged else None
    section = _Section(letter, session, faults, shown, unusable=list(unusable.values()))
    if shown and (result := shown.result) and result.quality:
        table: pd.DataFrame = particle_table(np.empty((0, 3)), {}, {})
        try:
            table = usable_table(result, session.analysis.of(result.channel))
            review = Review(shown, session.analysis.of(result.channel))
            section.pictures["slices"] = drawing.draw_slices(review)
            if len(table):
                section.pictures["reconstruction"] = drawing.draw_reconstruction(review)
        except USER_ERRORS as error:
            section.missing = Text(error)
        section.charts = stack_charts(result.quality, table)
    if len(results) > 1:
        section.tracks = tracks_of(session, faults.append, **tracking)
    _add_structure(section, structuring, tracking.get("interval"))
    with suppress(OSError, LookupError, TypeError):  # it stays on the microscope's computer
        evidence = Path(session.record["calibration"]["pitch_calibration"]["folder"]) / "lattice.png"
        section.pictures["lattice"] = drawing.address(evidence.read_bytes())
    return section


def _add_structure(section: _Section, choices: Choices | None, interval_s: float | None) -> None:
    session = section.session
    measurer = measurer_of(session, choices)
    for series in series_of(session.stacks):
        for result in (each.result for each in series.moments[-1:] if each.result.table_path):
            with suppress(FileError):
                section.last_charts[result.index] = structure_charts(
                    measurer.measure(result, measurer.table_of(result))
                )
    for result in measurer.waiting(session.stacks):
        measurer.take_in(result)
    section.structure = measurer.structure(session.stacks, interval_s or given_interval(session))


def _structures(sections: list[_Section]) -> Iterable[dict[str, Any]]:
    """Of each series, beside those of the same name elsewhere."""
    found = [by_series(section.structure.stacks) for section in sections]
    several = any(len(own) > 1 for own in found)
    by_name = [{series_name(*key) if several else "": stacks for key, stacks in own.items()} for own in found]
    for name in dict.fromkeys(name for own in by_name for name in own):
        each = [own.get(name, []) for own in by_name]
        last = [stacks[-1] if stacks else None for stacks in each]
        figures = list(map(structure_figures, last))
        charts = [
            [*(growth_charts(stacks) if stacks[1:] else ()), *section.last_charts.get(stacks[-1].index, ())]
            if stacks
            else []
            for section, stacks in zip(sections, each, strict=True)
        ]
        yield {
            "name": name,
            "last": list(zip(sections, last, strict=True)),
            "figures": {key: [own[key] for own in figures] for key in figures[0] if any(own[key] for own in figures)},
            "charts": _overlaid(sections, charts),
        }


def _faults(session: SavedSession) -> Iterable[str]:
    """Each kind once, in the words of the last stack that had it."""
    indices: dict[str, list[int]] = defaultdict(list)
    texts: dict[str, str] = {}
    for stack in session.stacks:
        result = stack.result
        found: dict[str, str] = {finding.kind: advice(finding) for finding in result.findings} if result else {}
        if not stack.complete:
            found["incomplete"] = "The scan stopped early. Use only the planes that were taken."
        elif not (stack.saved_only or (result and result.quality)):
            reason = (
                result.error if result and result.error else "The stack is not analysed, or its results are missing."
            )
            found[reason] = Text("No verdict. ", reason)
        for kind in found:
            indices[kind].append(stack.index)
        texts |= found
    yield from session.warnings
    if not session.stacks:
        yield "The session contains no stacks."
    for kind, numbers in indices.items():
        yield Text(texts[kind], f" ({stacks_in_words(numbers).capitalize()})")


def _all_series(sections: list[_Section]) -> Iterable[dict[str, Any]]:
    """The charts and the tracks of each series that has several stacks, beside those of the same name elsewhere."""
    found = [series_of(section.session.stacks) for section in sections]
    several = any(own[1:] for own in found)
    by_name = [{series.name if several else "": series for series in own if series.moments[1:]} for own in found]
    for name in dict.fromkeys(name for own in by_name for name in own):
        each = [own.get(name) for own in by_name]
        tracks = [of_series(section.tracks, series) for section, series in zip(sections, each, strict=True)]
        yield {
            "name": name,
            "charts": _overlaid(sections, [series_charts(series) if series else [] for series in each]),
            "tracks": list(zip(sections, tracks, strict=True)),
            "figures": [name for name in NAMES if any(track_figures(own)[name] for own in tracks)],
            "track_charts": _overlaid(sections, charts := list(map(track_charts, tracks))),
            "empty": [same[0] for same in zip(*charts, strict=True) if not any(chart.curves for chart in same)],
        }


def _overlaid(sections: list[_Section], charts: list[list[Chart]]) -> list[tuple[str, str]]:
    by_title: dict[tuple[str, str], list[tuple[str, Chart]]] = defaultdict(list)
    for key in dict.fromkeys((chart.title, chart.x_label) for own in charts for chart in own if chart.curves):
        for section, own in zip(sections, charts, strict=True):
            # A session without this chart keeps its place, and so its colour.
            empty = Chart(*key, next(chart.y_label for each in charts for chart in each if chart.title == key[0]), ())
            by_title[key].append(
                (section.letter, next((chart for chart in own if (chart.title, chart.x_label) == key), empty))
            )
    return [(title, drawing.draw_chart(group)) for (title, _), group in by_title.items()]


def _settings(session: SavedSession) -> dict[str, dict[str, str]]:
    """By heading, and then by name."""
    record = session.record
    devices = record.get("devices", {})
    knobs = {
        role: f"{devices.get('properties', {}).get(knob['device'], {}).get(knob['name'], '')} {knob['unit']}"
        for role, knob in devices.get("roles", {}).items()
    }
    by_channel = record.get("analysis_by_channel", {})
    own = {f"Analysis of {name}": each or {"analysed": "no"} for name, each in by_channel.items()}
    groups = {
        "Scan": record.get("plan"),
        **_experiment(record.get("experiment") or {}),
        "Microscope": {key: value for key, value in devices.items() if key not in ("roles", "properties")} | knobs,
        "Calibration": _calibration(record.get("calibration")),
        **{
            heading: {key.replace("diameter", "diameter_um"): value for key, value in analysis.items()}
            for heading, analysis in (own or {"Analysis": record["analysis"]}).items()
        },
        "Files": record.get("watched"),
        "Software": record.get("packages"),
    }
    shown = {heading: dict(_flat(values or {})) for heading, values in groups.items()}
    shown["Files"] |= _files(session.stacks if record.get("sources") else ())
    return {heading: rows for heading, rows in shown.items() if rows}


def _experiment(record: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """By heading."""
    positions = {f"position {number}": each for number, each in enumerate(record.get("positions", []))}
    channels = {
        f"Channel {name}": each | {"calibration": _calibration(each["calibration"])}
        for name, each in record.get("channels", {}).items()
    }
    return {"Schedule": {"times": record.get("times")}, "Positions": positions, **channels}


def _files(stacks: Sequence[SavedStack]) -> dict[str, str]:
    """Each by its whole name, or by its path if another has that name."""
    names = Counter(path.name for path in {stack.path for stack in stacks})
    several = several_series(stack.key for stack in stacks)
    rows = {}
    for stack in (stack for stack in stacks if stack.frame == 0):
        name = str(stack.path) if names[stack.path.name] > 1 else stack.path.name
        name += f", {series_name(*stack.key.series)}" if several else ""
        rows[name] = f"voxel {_text(list(stack.voxel_um or ()))} µm" + (f"; axes {stack.axes}" if stack.axes else "")
    return rows


def _calibration(record: dict[str, Any] | None) -> dict[str, Any]:
    if not record:
        return {"source": "Not calibrated by acqlive. The voxel size comes from the file, or was given."}
    values = {key: value for key, value in record.items() if not key.endswith("_calibration")}
    if pitch := record.get("pitch_calibration"):
        for axis in "xy":
            values[f"error along {axis}"] = f"{100 * pitch[f'pitch_{axis}_error_um'] / pitch[f'pitch_{axis}_um']:.3f} %"
        values |= {"measured on": pitch["date"][:10], "period of the slide_um": pitch["period_um"]}
        values["variation across the field"] = (
            f"within {100 * pitch['variation']:.2f} %" if pitch["variation"] is not None else None
        )
    if axial := record.get("axial_calibration"):
        values |= {
            "error of the axial factor": axial["axial_factor_error"],
            "date of the axial factor": axial["date"][:10],
            **axial["given"],
        }
    return values


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterable[tuple[str, str]]:
    units = {"um": "µm", "s": "s", "ms": "ms"}
    for key, value in values.items():
        stem, _, unit = key.rpartition("_")
        name = prefix + (stem if stem and unit in units else key).replace("_", " ")
        if isinstance(value, dict):
            yield from _flat(value, f"{name}: ")
        elif value not in (None, "", []):
            yield name, f"{_text(value)} {units.get(unit, '') if stem else ''}".strip()


def _text(value: Any) -> str:
    if isinstance(value, list):
        return (" " if isinstance(value[0], str) else ", ").join(map(_text, value))
    return f"{value:.6g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)
