"""What measuring the structure of a session has come to."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from acqlive.errors import FileError
from acqlive.files.stack_key import Channel
from acqlive.files.table_file import read_table
from acqlive.results.figures import stacks_in_words
from acqlive_analysis import Finding, Region, StackStructure
from acqlive_analysis.structure.measuring import Measured

OF_A_SESSION = ("other_channels", "left_out", "doubtful_stacks")
"""The kinds of finding that no single stack has."""


@dataclass(frozen=True)
class Structure:
    """The crystals, the contacts and the profiles of a session's stacks, or of a table's frames.

    Attributes
    ----------
    stacks : tuple of StackStructure
        The figures of each, series after series, in the order of time.
    region : Region
        The part of each stack that they are about.
    findings : tuple of Finding
        Why a figure is missing, or has to be read with care. Their kinds are "too_small", "empty_region", "no_radii",
        "unsure_contacts", "overlapping", "shells", "apart", "other_channels", "left_out" and "doubtful_stacks".
    table_path, pairs_path : Path or None
        The files that `table` and `pairs` read, once they have been written.
    """

    stacks: tuple[StackStructure, ...] = ()
    region: Region = field(default_factory=Region)
    findings: tuple[Finding, ...] = ()
    table_path: Path | None = None
    pairs_path: Path | None = None
    _tables: tuple[pd.DataFrame, pd.DataFrame] | None = field(default=None, repr=False, compare=False)
    _last: dict[tuple[int, Channel], Measured] = field(default_factory=dict, repr=False, compare=False)
    """All of the last stack of each series, for its charts."""

    @property
    def table(self) -> pd.DataFrame:
        """The spheres in the region, with their own columns and those of the structure.

        Those are `row`, `contacts`, `contacts_expected`, `contacts_error`, `cluster`, `cluster_size`, `crystalline`,
        `lattice`, `crystallite`, `crystallite_size`, `q4`, `q6`, `w6`, `q4_averaged`, `q6_averaged` and `w6_averaged`.
        A value is NaN where an unseen neighbour could change it.
        """
        return self._tables[0] if self._tables else read_table(_written(self.table_path))

    @property
    def pairs(self) -> pd.DataFrame:
        """The near pairs: `frame`, the `row` of the `first` and of the `second`, `gap`, `gap_error` and `probability`.

        The lengths are µm, and the probability is that the two touch.
        """
        return self._tables[1] if self._tables else pd.read_csv(_written(self.pairs_path))

    def record(self) -> dict[str, Any]:
        """What `acqlive structure --json` prints.

        Returns
        -------
        dict
            Plain values: every attribute.
        """
        paths = {"table_path": self.table_path, "pairs_path": self.pairs_path}
        return {
            "stacks": list(map(asdict, self.stacks)),
            "region": asdict(self.region),
            "findings": list(map(asdict, self.findings)),
            **{name: path and str(path) for name, path in paths.items()},
        }


def _written(path: Path | None) -> Path:
    if not path:
        raise FileError("This structure has not been written to a file.")
    return path


def is_a_fault(finding: Finding) -> bool:
    """The others only say what a sample does not show, as when the spheres of a fluid move too much for contacts."""
    return finding.kind not in ("unsure_contacts", "apart", "too_small")


def by_series(stacks: Iterable[StackStructure]) -> dict[tuple[int, Channel], list[StackStructure]]:
    found = defaultdict(list)
    for stack in stacks:
        found[stack.position, stack.channel].append(stack)
    return found


def findings_of(stacks: Sequence[StackStructure]) -> Iterator[Finding]:
    """Each kind once for each channel, in the words of the last stack that had it."""
    found: dict[tuple[str, Channel], list[tuple[int, Finding]]] = defaultdict(list)
    for stack in stacks:
        for finding in stack.findings:
            found[finding.kind, stack.channel].append((stack.index, finding))
    for each in found.values():
        last = each[-1][1]
        which = f"{stacks_in_words(sorted(index for index, _ in each)).capitalize()}. " * (len(each) < len(stacks))
        yield Finding(last.kind, which + last.text, last.remedy)
