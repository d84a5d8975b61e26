"""What a plan says that useq has no field for. It stands under `acqlive` in the sequence's `metadata`."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from useq import MDASequence

from acqlive.files.session_record import first_fault
from acqlive.remedies import Remedy, Text
from acqlive.runs.plans.experiment import Hold
from acqlive_analysis.settings import OPTIONS
from acqlive_devices import MicroscopeError, Ramp, ScanOrder
from acqlive_devices.plan import Ends, one_ramp

KEY = "acqlive"
LONGEST_HOLD_UM = 1000.0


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
    hold: float | None = Field(default=None, gt=0, le=LONGEST_HOLD_UM)
    cluster: bool = False
    cluster_at: tuple[float, float] | None = None
    channels: dict[str, ChannelExtras] = {}

    @property
    def holding(self) -> Hold | None:
        if self.hold is None and (self.cluster or self.cluster_at):
            mend = ". Give the largest allowed travel of the stage", ", with ", Remedy("hold"), "."
            raise MicroscopeError(Text("A cluster can be followed only if the hold is switched on", *mend))
        return Hold(self.hold, self.cluster or bool(self.cluster_at), self.cluster_at) if self.hold else None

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
        raise MicroscopeError(f"{who} names the channel {unknown[0]!r}, which is not in the plan. {known}.")


def with_hold(
    sequence: MDASequence, hold: float | None, cluster: bool = False, cluster_at: tuple[float, float] | None = None
) -> MDASequence:
    """What is given takes the place of the plan's own. A `hold` of 0 switches it off."""
    if hold is not None and not 0 <= hold <= LONGEST_HOLD_UM:
        raise MicroscopeError(
            f"The travel for holding the sample must be between 0 and {LONGEST_HOLD_UM:g} µm, not {hold:g}."
        )
    changes: dict[str, Any] = {} if hold is None else {"hold": hold or None}
    if cluster or cluster_at is not None or hold == 0:
        changes |= {"cluster": cluster, "cluster_at": cluster_at}
    own = extras_of(sequence).model_dump(mode="json", exclude_defaults=True)
    return sequence.replace(metadata=sequence.metadata | {KEY: own | changes})


def with_extras(sequence: MDASequence, extras: Extras) -> MDASequence:
    return sequence.replace(metadata=sequence.metadata | {KEY: extras.model_dump(mode="json", exclude_defaults=True)})
