"""The error that this package raises for anything a user can mend."""


class AnalysisError(ValueError):
    """A stack or a setting cannot be analysed. The message names the cause and the mend."""
