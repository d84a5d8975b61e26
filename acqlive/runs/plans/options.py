"""The plan that the options of `acquire` ask for, in Python or on the command line."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from useq import MDASequence

from acqlive.remedies import Remedy, Text
from acqlive.runs.keywords import settings_from
from acqlive.runs.plans.extras import ChannelExtras, check_names, extras_of, ramp_keywords, with_extras
from acqlive.runs.plans.plan_files import read_sequence
from acqlive.runs.plans.schedule import Schedule, read_times
from acqlive.runs.plans.sequences import from_here, sequence_of
from acqlive_analysis import AnalysisError, LocateSettings
from acqlive_devices import MicroscopeError, Ramp, ScanOrder, ScanPlan, xy_stage
from acqlive_devices.microscope import Microscope
from acqlive_devices.plan import Ends, one_ramp

Plan = ScanPlan | MDASequence


@dataclass(frozen=True)
class PlanOptions:
    """As `acquire` documents them."""

    mda: MDASequence | str | os.PathLike[str] | None = None
    shallow: float | None = None
    deep: float | None = None
    step: float | None = None
    relative: bool = False
    stacks: int = 1
    interval: float = 0.0
    until: float | None = None
    times: Sequence[float] | str | None = None
    order: str = ScanOrder.DEEP_TO_SHALLOW
    ramp: Ramp | Mapping[str, Ramp] | None = None
    ramp_laser: Ends | Mapping[str, Ends] | None = None
    ramp_gain: Ends | Mapping[str, Ends] | None = None

    def plan(self) -> Plan:
        """It needs no microscope, so that a mistake is found before one is loaded."""
        if self.order not in list(ScanOrder):
            raise MicroscopeError(f"The order must be {' or '.join(ScanOrder)}, not {self.order!r}.")
        if self.mda is not None:
            return self._from_sequence(self.mda if isinstance(self.mda, MDASequence) else read_sequence(self.mda))
        if self.shallow is None or self.deep is None or self.step is None:
            ends = Remedy("shallow"), ", ", Remedy("deep"), " and ", Remedy("step")
            raise MicroscopeError(
                Text("Give the range to scan with ", *ends, ", or give a whole plan with ", Remedy("mda"), ".")
            )
        self._check_ramped_channels([])
        order = ScanOrder(self.order)
        scan = ScanPlan(self.shallow, self.deep, self.step, self.stacks, self.interval, order, self._ramp(None))
        if self.times is not None:
            self._refuse_beside("times", "stacks", "interval", "until")
            schedule = Schedule.listed(read_times(self.times) if isinstance(self.times, str) else self.times)
        elif self.until is not None:
            schedule = Schedule.logarithmic(self.stacks, self.interval, self.until)
        else:
            return scan
        return sequence_of(scan, schedule, relative=self.relative)

    def placed(self, plan: Plan, microscope: Microscope) -> Plan:
        """That plan in the stages' own positions."""
        if not self.relative:
            return plan
        if isinstance(plan, ScanPlan):
            return plan.shifted(microscope.position_um)
        return from_here(plan, microscope.position_um, xy_stage.position(microscope.core))

    def _from_sequence(self, sequence: MDASequence) -> MDASequence:
        self._refuse_beside("mda", "shallow", "deep", "step", "stacks", "interval", "until", "times")
        names = [channel.config for channel in sequence.channels]
        self._check_ramped_channels(names)
        extras = extras_of(sequence)
        changes: dict[str, Any] = ramp_keywords(ramp) if (ramp := self._ramp(None)) else {}
        if self.order != ScanOrder.DEEP_TO_SHALLOW:
            changes["order"] = ScanOrder(self.order)
        channels = dict(extras.channels)
        for name in names:
            if ramp := self._ramp(name):
                channels[name] = channels.get(name, ChannelExtras()).model_copy(update=ramp_keywords(ramp))
        return with_extras(sequence, extras.model_copy(update=changes | {"channels": channels}))

    def _ramp(self, channel: str | None) -> Ramp | None:
        """The one that is given for that channel alone; or, without a channel, for all."""
        given: list[Any] = [self.ramp_laser, self.ramp_gain, self.ramp]
        return one_ramp(
            *(each.get(channel) if isinstance(each, Mapping) else None if channel else each for each in given)
        )

    def _check_ramped_channels(self, names: list[str]) -> None:
        for given in (self.ramp, self.ramp_laser, self.ramp_gain):
            check_names(given if isinstance(given, Mapping) else (), names, "A ramp")

    def _refuse_beside(self, name: str, *others: str) -> None:
        for other in others:
            if not _is_default(getattr(self, other), getattr(PlanOptions, other)):
                raise MicroscopeError(
                    Text("", Remedy(name), " cannot be used together with ", Remedy(other), ". Give only one of them.")
                )


def _is_default(value: Any, default: Any) -> bool:
    return value is None or (default is not None and value == default)


def settings_for(plan: Plan, keywords: Mapping[str, Any]) -> LocateSettings | dict[str, LocateSettings]:
    """A keyword that is given by channel comes first, then the plan's own for that channel, then one for all.

    A channel that gets no diameter is left out.
    """
    names = [] if isinstance(plan, ScanPlan) else [channel.config for channel in plan.channels]
    in_plan = {} if isinstance(plan, ScanPlan) else extras_of(plan).channels
    by_channel = {key: value for key, value in keywords.items() if isinstance(value, Mapping)}
    for key, values in by_channel.items():
        check_names(values, names, f"The setting {key}")
    if not (by_channel or any(each.analysis for each in in_plan.values())):
        return settings_from(**keywords)
    return settings_by_channel(names, keywords, {name: each.analysis for name, each in in_plan.items()})


def settings_by_channel(
    names: Sequence[str], keywords: Mapping[str, Any], in_plan: Mapping[str, Mapping[str, Any]] | None = None
) -> dict[str, LocateSettings]:
    by_channel = {key: value for key, value in keywords.items() if isinstance(value, Mapping)}
    for_all = {key: value for key, value in keywords.items() if key not in by_channel}
    settings = {}
    for name in names:
        own = for_all | dict((in_plan or {}).get(name, {}))
        own |= {key: values[name] for key, values in by_channel.items() if name in values}
        if own.get("diameter") is not None:
            try:
                settings[name] = settings_from(**own)
            except AnalysisError as error:
                raise AnalysisError(Text(f"In the channel {name}: ", error)) from error
    return settings
