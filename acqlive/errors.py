"""The errors that a user can mend, and that the command line shows without a traceback."""

from collections.abc import Sequence

from acqlive_analysis import AnalysisError
from acqlive_devices import MicroscopeError


class FileError(ValueError):
    """A file or folder cannot be read or written as asked. The message names the cause and the mend."""


class ChoiceError(FileError):
    """A file has several channels or series, or axes that could be read in several ways, and one has to be chosen."""

    def __init__(self, message: str, kind: str = "", labels: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.kind = kind
        self.labels = tuple(labels)


class NoVoxelError(FileError):
    """A file does not record the whole size of its voxels, and none was given."""

    def __init__(self, message: str, known_um: Sequence[float | None] = ()) -> None:
        super().__init__(message)
        self.known_um = tuple(known_um)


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
    return str(error) if isinstance(error, USER_ERRORS) else f"{type(error).__name__}: {error}"
