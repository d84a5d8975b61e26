"""The errors that this package raises for anything a user can mend."""


class MicroscopeError(RuntimeError):
    """A configuration, plan or device is at fault. The message names the cause and the mend."""


class ShutterError(MicroscopeError):
    """The shutter is not known to be closed, so the laser may be on."""
