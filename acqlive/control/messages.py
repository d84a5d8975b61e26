"""What the controls have to tell the user."""

import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from acqlive.errors import describe
from acqlive.events import Notice, Waiting
from acqlive.remedies import Remedy, Text, for_the_window
from acqlive_analysis.exposure.advice import Concern
from acqlive_devices.errors import ShutterError


@dataclass(frozen=True)
class Message:
    text: str
    concern: Concern
    when: float = field(default_factory=time.time)
    laser_may_be_on: bool = False
    remedy: Remedy | None = None


class Messages:
    """Any thread may post. `all` only grows."""

    def __init__(self) -> None:
        self.all: list[Message] = []
        self.first_current = 0
        """The messages before this place are about an earlier run, session or configuration."""

    def begin_topic(self) -> None:
        self.first_current = len(self.all)

    def tell(self, text: str) -> None:
        self._post(text, Concern.NONE)

    def warn(self, text: str) -> None:
        self._post(text, Concern.MILD)

    def notice(self, notice: Notice) -> None:
        (self.tell if isinstance(notice, Waiting) else self.warn)(notice.text)

    def fail(self, error: BaseException | str) -> None:
        if isinstance(error, str):
            self._post(error, Concern.SERIOUS)
        else:
            self._post(describe(error), Concern.SERIOUS, _from_the_shutter(error))

    def _post(self, text: str, concern: Concern, laser_may_be_on: bool = False) -> None:
        self.all.append(Message(for_the_window(text), concern, time.time(), laser_may_be_on, Text(text).remedy))

    def fail_by_bug(self, error: BaseException) -> None:
        """For an error that nothing caught. It may recur at every repaint, and is told once."""
        if not any(message.text == for_the_window(describe(error)) for message in self.all[-20:]):
            traceback.print_exception(error)
            self.fail(error)

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Post an error in place of raising it."""
        try:
            yield
        except Exception as error:
            self.fail(error)


def _from_the_shutter(error: BaseException | None) -> bool:
    """Whether this error, or one that led to it, is a shutter's that did not close."""
    while error and not isinstance(error, ShutterError):
        error = error.__cause__ or error.__context__
    return error is not None
