"""A session's tables for an export or a report, after a user may have had them in a spreadsheet."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from acqlive.errors import FileError
from acqlive.files.stack_result import StackResult
from acqlive.files.table_file import read_table
from acqlive.remedies import Remedy, Text
from acqlive.results.figures import stacks_in_words
from acqlive_analysis import Finding, LocateSettings
from acqlive_analysis.quality.fit_findings import DOUBTS
from acqlive_analysis.quality.plain import percent
from acqlive_analysis.table import COLUMNS, positions

HARMS = {
    "not_a_stack": "the planes do not form a z stack, so the z coordinates have no meaning",
    "polarity": "bright and dark are swapped, so the coordinates are not those of the particles",
    "bad_plane": "some planes are faulty, so particles near them may be misplaced or missing",
    "paused": "the scan was paused, so particles near the pause may be misplaced, missing or counted twice",
    "misfit": "the fit is unreliable, so the coordinates may be less accurate than their errors suggest",
    "dim": "dim particles were left out, so only the brighter particles are counted",
    "missed": "particles may be missing, so their neighbours may have too few contacts",
    "flow": "the sample moved during the scan, so the distances between particles are distorted",
    "overlap": "particles overlap, so there may be too many contacts",
    "axial_scale": "the z step may be wrong, so distances along z may be too long or too short",
}
"""For each kind of finding: what is wrong in a stack, and what that does to a result."""
Factors = tuple[float, float]
"""The true z step over the one in use; and the axial factor to give, which includes one that was given before."""


def usable_table(
    result: StackResult, settings: LocateSettings, warn: Callable[[str], object] = lambda _: None
) -> pd.DataFrame:
    """With acqlive's columns alone, in their order. Raises `FileError` if it cannot be this stack's."""
    path = result.table_path
    assert path
    table = read_table(path, warn)
    if own := [str(name) for name in table.columns if name not in COLUMNS]:
        warn(f"The table {path} has extra columns, which are left out: {', '.join(own)}.")
    if result.particles not in (None, len(table)):
        warn(f"The table {path} has {len(table)} rows, but the analysis found {result.particles} particles.")
    mend = Text("Undo that change, or delete the table and create it again with ", Remedy("resume"), ".")
    if result.quality:
        size = np.array(result.quality.size_um, float)
        if (np.abs(positions(table) - size / 2) > size + max(settings.diameters)).any():
            fault = "has particles far outside its stack, as if the decimal points were lost"
            raise FileError(Text(f"The table {path} {fault}. ", mend))
    if not table["species"].between(0, len(settings.diameters) - 1).all():
        raise FileError(Text(f"The table {path} has a species that is not in its session. ", mend))
    return table[list(COLUMNS)]


def doubts_about(
    used: Sequence[StackResult], what: str, also: Sequence[str] = (), but: Sequence[str] = ()
) -> Iterator[Finding]:
    """What the stacks' verdicts say against a result from their tables. `also` and `but` are kinds of finding.

    It is one finding, with some sentences for each kind. A measured z step comes last, as its remedy ends the text.
    """
    kinds = {*DOUBTS, *also} - {*but}
    by_kind: dict[str, dict[int, Finding]] = defaultdict(dict)
    factors: dict[bool, dict[int, Factors]] = defaultdict(dict)  # those above 1 are not averaged with those below
    for result in sorted(used, key=lambda result: result.index):
        instrument = result.quality.instrument if result.quality else None
        for finding in (each for each in result.findings if each.kind in kinds):
            if finding.kind == "axial_scale" and finding.remedy and instrument and instrument.axial_factor:
                measured, advised = instrument.axial_factor, finding.remedy.value
                factors[measured > 1][result.index] = (measured, advised if isinstance(advised, float) else measured)
            else:
                by_kind[finding.kind].setdefault(result.index, finding)
    parts = [_harm(found, what) for found in by_kind.values()] + [_z_step(each, what) for each in factors.values()]
    if parts:
        yield Finding("doubtful_stacks", " ".join(part.text for part in parts), parts[-1].remedy)


def _harm(found: dict[int, Finding], what: str) -> Finding:
    """`found` are of one kind, by their stacks. The last one gives the number and the action."""
    index, last = max(found.items(), key=lambda item: item[0])
    fault = f"{what[0].upper()}{what[1:]} may be wrong. In {stacks_in_words(list(found))}, {HARMS[last.kind]}."
    example = f" This is the finding for stack {index}." * (len(found) > 1)
    return replace(last, text=f"{fault}{example} {last.text}")


def _z_step(factors: dict[int, Factors], what: str) -> Finding:
    """Lengths along z are the true ones divided by the measured factor."""
    factor, advised = np.median(list(factors.values()), axis=0).round(3).tolist()
    step, result = ("large", "high") if factor < 1 else ("small", "low")
    fault = f"The z step is {percent(abs(1 / factor - 1))} too {step} in {stacks_in_words(list(factors))}"
    harm = f"{what} along z is {percent(abs(1 / factor**2 - 1))} too {result}"  # only the MSD asks, and it is a square
    mend = f"If the pixel pitch is calibrated, analyse again with this z step multiplied by {factor:g}"
    return Finding("axial_scale", f"{fault}, so {harm}. {mend}.", Remedy("axial_factor", advised))
