"""What the controls share: a state that is replaced whole, and a thread that does their work in order."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Generic, TypeVar

from acqlive.control.messages import Messages

State = TypeVar("State")
Done = Future[None]
"""Ends when a request has been carried out or refused. It holds no error: that goes to the messages."""


class Control(Generic[State]):
    def __init__(self, state: State, messages: Messages) -> None:
        self.state = state
        self.messages = messages
        self._lock = threading.RLock()
        self._worker = ThreadPoolExecutor(1, f"acqlive-{type(self).__name__}")
        self._closed = False

    def _update(self, **changes: Any) -> None:
        with self._lock:
            self.state = replace(self.state, **changes)  # type: ignore[type-var]

    def _submit(self, job: Callable[[], object]) -> Done:
        def guarded() -> None:
            with self.messages.catching():
                job()

        with self._lock:
            return finished() if self._closed else self._worker.submit(guarded)

    def settled(self) -> Done:
        """Ends after every request so far."""
        return self._submit(lambda: None)

    def close(self) -> None:
        """Wait for the requests so far, and take no more."""
        with self._lock:
            self._closed = True
        self._worker.shutdown()


def finished() -> Done:
    done: Done = Future()
    done.set_result(None)
    return done


class Derived(Control[State]):
    """It works something out from the stacks on show. Requests that wait are served by one update."""

    def __init__(self, state: State, messages: Messages) -> None:
        super().__init__(state, messages)
        self._updating = finished()

    def update(self) -> Done:
        with self._lock:
            if self._updating.done() or self._updating.running():
                self._updating = self._submit(self._update_wanted)
            return self._updating

    def _update_wanted(self) -> None:
        raise NotImplementedError
