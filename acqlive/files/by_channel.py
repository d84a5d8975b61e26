"""The analysis settings of a session, which may differ from channel to channel."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from acqlive.files.stack_key import Channel
from acqlive_analysis import LocateSettings


@dataclass(frozen=True)
class ByChannel:
    usual: LocateSettings
    """Those of each channel that has none of its own."""
    own: Mapping[str, LocateSettings | None] = field(default_factory=dict)
    """By the channel's name. None if it is saved, and not analysed."""

    @classmethod
    def given(cls, settings: "LocateSettings | ByChannel") -> "ByChannel":
        return settings if isinstance(settings, ByChannel) else cls(settings)

    def analyses(self, channel: Channel) -> bool:
        return self.own.get(str(channel), self.usual) is not None

    def of(self, channel: Channel) -> LocateSettings:
        return self.own.get(str(channel)) or self.usual

    def record(self) -> dict[str, dict[str, Any] | None]:
        """For `session.json`: the channels' own."""
        return {name: own.record() if own else None for name, own in self.own.items()}

    def changed(self, channel: Channel, settings: LocateSettings) -> "ByChannel":
        """With other settings for that channel alone; or for all, if they have been the same."""
        if str(channel) not in self.own:
            return replace(self, usual=settings)
        own = {**self.own, str(channel): settings}
        return ByChannel(next(each for each in own.values() if each), own)


def image_name(setting: str, channel: str | None = None) -> str:
    """Of the file in the session's folder that holds a measured image. A channel's name may not suit a file."""
    return f"{setting}.tif" if channel is None else f"{setting}-{zlib.crc32(channel.encode()):08x}.tif"
