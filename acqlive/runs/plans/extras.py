"""What a plan says that useq has no field for. It stands under `acqlive` in the sequence's `metadata`."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from useq import MDASequence

from acqlive.files.session_record import first_fault
from acqlive_analysis.settings import OPTIONS
from acqlive_devices import MicroscopeError, Ramp, ScanOrder
from acqlive_devices.plan import Ends, one_ramp

KEY = "acqlive"


class _Ramped(BaseModel):
    ramp_laser: Ends | None = None
    ramp_gain: Ends | None = None

    @property
    def ramp(self) -> Ramp | None:
        return one_ramp(self.ramp_laser, self.ramp_gain)


class ChannelExtras(_Ramped):
    """Any other key is a setting of the analysis."""

    model_config = ConfigDict(extra="allow")

    @property
    def analysis(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Extras(_Ramped):
    """Its ramp is that of the channels that have none of their own."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    deeper: Literal["larger", "smaller"] | None = None
    """Which stage positions are deeper; by default as the microscope says."""
    order: ScanOrder = ScanOrder.DEEP_TO_SHALLOW
    delay_s: float = Field(default=0, ge=0)
    channels: dict[str, ChannelExtras] = {}

    def ramp_of(self, channel: str | None) -> Ramp | None:
        own = self.channels.get(channel) if channel else None
        return (own and own.ramp) or self.ramp


def ramp_keywords(ramp: Ramp | None) -> dict[str, Any]:
    """Both, so that they replace any other ramp."""
    return {"ramp_laser": None, "ramp_gain": None} | ({f"ramp_{ramp.role}": (ramp.shallow, ramp.deep)} if ramp else {})


def extras_of(sequence: MDASequence) -> Extras:
    try:
        extras = Extras.model_validate(sequence.metadata.get(KEY) or {})
    except ValidationError as error:
        raise MicroscopeError(
            f"The plan's metadata for {KEY} cannot be used ({first_fault(error)}). Its keys are: "
            f"{', '.join(Extras.model_fields)}."
        ) from None
    check_names(extras.channels, [channel.config for channel in sequence.channels], "The plan's metadata")
    for name, channel in extras.channels.items():
        if unknown := sorted(channel.analysis.keys() - OPTIONS.keys()):
            raise MicroscopeError(
                f"The plan's metadata has no key {unknown[0]!r} for the channel {name}. The keys are: "
                f"{', '.join([*ChannelExtras.model_fields, *OPTIONS])}."
            )
    return extras


def check_names(named: Any, channels: list[str], who: str) -> None:
    if unknown := [name for name in named if name not in channels]:
        known = f"Its channels are: {', '.join(channels)}" if channels else "It has no channels"
        raise MicroscopeError(f"{who} names the channel {unknown[0]!r}, which the plan lacks. {known}.")


def with_extras(sequence: MDASequence, extras: Extras) -> MDASequence:
    return sequence.replace(metadata=sequence.metadata | {KEY: extras.model_dump(mode="json", exclude_defaults=True)})
