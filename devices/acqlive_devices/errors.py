"""The errors that this package raises for anything a user can mend."""


class MicroscopeError(RuntimeError):
    """A configuration, plan or device is at fault. The message names the cause and the mend."""

    @property
    def remedy(self) -> object:
        """The mend as an `acqlive.Remedy`, if it is a function or a keyword; otherwise None."""
        return getattr(self.args[0], "remedy", None) if self.args else None


class ShutterError(MicroscopeError):
    """The shutter is not known to be closed, so the laser may be on."""


class SilentDeviceError(MicroscopeError):
    """A call to a device has not returned, and may never."""


class NotFollowedError(MicroscopeError):
    """The focus stage did not follow a hardware sequence."""
