"""A stack's place in an experiment."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

Channel = str | int | None
"""Its name; or its number, if a file has several and does not name them; or None."""


@dataclass(frozen=True)
class StackKey:
    """Whoever makes a stack says this once, and the session stores it. The numbers count from 0."""

    position: int = 0
    channel: Channel = None
    time_point: int = 0

    @property
    def series(self) -> tuple[int, Channel]:
        """Equal for the stacks of one series, which is one position in one channel."""
        return self.position, self.channel

    def in_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """A particle table with these three columns after its own."""
        channel = pd.Series(None if self.channel is None else str(self.channel), table.index, dtype=str)
        return table.assign(position=self.position, channel=channel, time_point=self.time_point)


def several_series(keys: Iterable[StackKey]) -> bool:
    """A table of their stacks then needs the keys, to tell the series apart."""
    return len({key.series for key in keys}) > 1


def series_name(position: int, channel: Channel) -> str:
    """Such as "position 1, channel green"."""
    return f"position {position}" if channel is None else f"position {position}, channel {channel}"
