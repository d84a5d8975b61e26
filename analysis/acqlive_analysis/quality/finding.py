"""One line of a verdict."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a stack.

    Attributes
    ----------
    kind : str
        A fixed word for scripts, such as "saturated" or "bleaching".
    text : str
        The fault, and after a colon the action.
    """

    kind: str
    text: str
