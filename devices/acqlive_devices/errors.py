"""The error that this package raises for anything a user can mend."""

LASER_ON = "THE LASER MAY BE ON"
"""In the message of every error after which the shutter is not known to be closed."""


class MicroscopeError(RuntimeError):
    """A configuration, plan or device is at fault. The message names the cause and the mend."""
