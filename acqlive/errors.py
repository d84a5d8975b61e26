"""The errors that a user can mend, and that the command line shows without a traceback."""

from collections.abc import Sequence

from acqlive.remedies import Remedy, Text
from acqlive_analysis import AnalysisError
from acqlive_devices import MicroscopeError


class FileError(ValueError):
    """A file or folder cannot be read or written as asked. The message names the cause and the mend."""

    @property
    def remedy(self) -> Remedy | None:
        """The mend as data, if it is a function or a keyword."""
        return Text(self).remedy


class ChoiceError(FileError):
    """A file cannot be opened until the option of its `remedy` is given: its channel, its series or its voxel size.

    `known` has the labels to choose from, or the sizes that the file does state.
    """

    def __init__(self, message: str, known: Sequence = ()) -> None:
        super().__init__(message)
        self.option = self.remedy.name if self.remedy else ""
        self.known = tuple(known)


class NoStackError(FileError):
    """A series is no z-stack as it is read. It has a `remedy` if other axes would make it one."""


class SinglePlanesError(NoStackError):
    """It has no z axis."""


class OtherSettingsError(FileError):
    """A folder holds results that were made with other settings."""


class StoppedError(AnalysisError):
    """The user gave up on a stack's analysis."""

    def __init__(self, message: str = "The analysis was stopped.") -> None:
        super().__init__(message)


class ClusterError(AnalysisError):
    """The cluster has failed, and not the analysis, so another try may succeed."""


USER_ERRORS = (AnalysisError, FileError, MicroscopeError)


def describe(error: BaseException) -> str:
    """An error's own message; with its type where that was not written for users."""
    return Text(error) if isinstance(error, USER_ERRORS) else f"{type(error).__name__}: {error}"
