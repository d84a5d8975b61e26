"""What the controls have to tell the user."""

import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from acqlive.errors import describe
from acqlive_analysis.exposure.advice import Concern


@dataclass(frozen=True)
class Message:
    text: str
    concern: Concern
    when: float = field(default_factory=time.time)


class Messages:
    """Any thread may post. `all` only grows."""

    def __init__(self) -> None:
        self.all: list[Message] = []

    def tell(self, text: str) -> None:
        self.all.append(Message(text, Concern.NONE))

    def warn(self, text: str) -> None:
        self.all.append(Message(text, Concern.MILD))

    def fail(self, error: BaseException | str) -> None:
        self.all.append(Message(error if isinstance(error, str) else describe(error), Concern.SERIOUS))

    def fail_by_bug(self, error: BaseException) -> None:
        """For an error that nothing caught. It may recur at every repaint, and is told once."""
        if not any(message.text == describe(error) for message in self.all[-20:]):
            traceback.print_exception(error)
            self.fail(error)

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Post an error in place of raising it."""
        try:
            yield
        except Exception as error:
            self.fail(error)
