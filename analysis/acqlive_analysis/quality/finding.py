"""One line of a verdict."""

from dataclasses import dataclass

from acqlive_analysis.errors import Remedy


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a stack.

    Attributes
    ----------
    kind : str
        A fixed word for scripts, such as "saturated" or "bleaching".
    text : str
        What is wrong, and then what to do.
    remedy : Remedy or None
        That action as data, if it is to analyse or to track again with one keyword changed.
    """

    kind: str
    text: str
    remedy: Remedy | None = None
