"""A session's tables for an export or a report, after a user may have had them in a spreadsheet."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from acqlive.errors import FileError
from acqlive.files.stack_result import StackResult
from acqlive.files.table_file import read_table
from acqlive.remedies import Remedy, Text
from acqlive.results.figures import stacks_in_words
from acqlive_analysis import Finding, LocateSettings
from acqlive_analysis.quality.fit_findings import DOUBTS
from acqlive_analysis.table import COLUMNS, positions


def usable_table(
    result: StackResult, settings: LocateSettings, warn: Callable[[str], object] = lambda _: None
) -> pd.DataFrame:
    """With acqlive's columns alone, in their order. Raises `FileError` if it cannot be this stack's."""
    path = result.table_path
    assert path
    table = read_table(path, warn)
    if own := [str(name) for name in table.columns if name not in COLUMNS]:
        warn(f"The table {path} has gained {', '.join(own)}, which is left out.")
    if result.particles not in (None, len(table)):
        warn(f"The table {path} has {len(table)} rows, where the analysis found {result.particles} particles.")
    mend = Text("Undo that change, or delete it and make it anew with ", Remedy("resume"), ".")
    if result.quality:
        size = np.array(result.quality.size_um, float)
        if (np.abs(positions(table) - size / 2) > size + max(settings.diameters)).any():
            fault = "has particles far outside its stack, as if it had lost its decimal points"
            raise FileError(Text(f"The table {path} {fault}. ", mend))
    if not table["species"].between(0, len(settings.diameters) - 1).all():
        raise FileError(Text(f"The table {path} has a species that its session lacks. ", mend))
    return table[list(COLUMNS)]


def doubts_about(
    used: Sequence[StackResult], what: str, also: Sequence[str] = (), but: Sequence[str] = ()
) -> Iterator[Finding]:
    """What the stacks' verdicts say against a result from their tables. `also` and `but` are kinds of finding."""
    kinds = {*DOUBTS, *also} - {*but}
    doubts = {(result.index, finding.kind) for result in used for finding in result.findings if finding.kind in kinds}
    if doubts:
        indices, found = (sorted(set(each)) for each in zip(*doubts, strict=True))
        fault = (
            f"The verdict on {stacks_in_words(indices)} doubts the coordinates ({', '.join(found).replace('_', ' ')})"
        )
        yield Finding("doubtful_stacks", f"{fault}: mend that before you rely on {what}.")
