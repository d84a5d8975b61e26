"""A plan as the steps of an experiment, each of which takes one stack."""

from collections.abc import Iterator
from dataclasses import dataclass

from acqlive.files.stack_key import StackKey
from acqlive_devices import ScanPlan


@dataclass(frozen=True)
class Step:
    key: StackKey
    after_s: float
    """From the start of the step before."""


def steps_of(plan: ScanPlan) -> Iterator[Step]:
    for time_point in range(plan.stacks):
        yield Step(StackKey(time_point=time_point), plan.interval_s if time_point else 0)
