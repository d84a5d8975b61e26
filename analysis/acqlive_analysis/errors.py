"""The error that this package raises for anything a user can mend, and the remedy that goes with a message."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Remedy:
    """What to do about an error or a finding, as data. The terminal, the window and Python each have words for it.

    Attributes
    ----------
    name : str
        A function to call, such as "resume"; or a keyword to give, such as "voxel".
    value : optional
        The keyword's value, if that is known; or the session's folder for a function.
    """

    name: str
    value: bool | float | str | tuple[str, ...] | None = None


class AnalysisError(ValueError):
    """A stack or a setting cannot be analysed. The message names the cause and the mend."""

    @property
    def remedy(self) -> Remedy | None:
        """The mend as data, if it is a function or a keyword."""
        return getattr(self.args[0], "remedy", None) if self.args else None
