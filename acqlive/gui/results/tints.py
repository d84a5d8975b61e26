"""The colours of channels that are shown together."""

from collections.abc import Sequence
from itertools import cycle

from acqlive.files.stack_key import Channel

TINTS = {
    "green": (60, 255, 90),
    "red": (255, 70, 110),  # with some blue, so that it differs from green for most who are colour-blind
    "blue": (80, 150, 255),
    "yellow": (255, 220, 50),
    "cyan": (60, 240, 255),
}


def tints_of(channels: Sequence[Channel]) -> dict[Channel, str]:
    """A channel that is named after a colour gets that one."""
    named: dict[Channel, str] = {}
    for channel in channels:
        if fitting := [tint for tint in TINTS if tint in str(channel).lower() and tint not in named.values()]:
            named[channel] = fitting[0]
    rest = cycle([tint for tint in TINTS if tint not in named.values()] or TINTS)
    return {channel: named.get(channel) or next(rest) for channel in channels}
