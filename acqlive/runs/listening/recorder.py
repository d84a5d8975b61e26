"""The process that saves and analyses what the listener sends. If the host goes away, it finishes by itself."""

import os
import pickle
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from queue import SimpleQueue
from typing import IO

import psutil

from acqlive.errors import USER_ERRORS, FileError, describe
from acqlive.events import Notice
from acqlive.files.saved_stack import SavedStack
from acqlive.files.session_folder import SessionFolder
from acqlive.files.stack_result import StackResult, Unsaved, failure
from acqlive.pipeline.analysis_queue import AnalysisQueue
from acqlive.pipeline.cluster_workers import ClusterWorkers
from acqlive.pipeline.local_cluster import give_way
from acqlive.pipeline.task import Task
from acqlive.remedies import Remedy, Text
from acqlive.runs.listening.assembly import Assembler
from acqlive.runs.listening.messages import Request, RunEnded


class Recorder:
    """Making one claims the folder."""

    def __init__(self, request: Request, messages: IO[bytes], answers: IO[bytes]) -> None:
        self._request = request
        self._messages = messages
        self._answers = answers
        self._answering = threading.Lock()
        self._saved: SimpleQueue[SavedStack] = SimpleQueue()
        self._folder = SessionFolder(request.out)
        self._workers = ClusterWorkers(request.scheduler, request.analysis.usual, threading.Event())
        try:
            self._folder.create(request.started, request.analysis, note=request.note, plan={})
        except BaseException:
            self._workers.close()
            raise
        self._assembler = Assembler(self._folder, request, self._saved.put, self._tell)
        self._assembly = threading.Thread(target=self._assemble, name="acqlive-assembly")

    def run(self) -> None:
        self._assembly.start()
        with closing(self._folder):
            try:
                with closing(self._workers):
                    for event in AnalysisQueue(self._workers, self._folder, live=True).run(self._tasks()):
                        self._answer(replace(event, exception=None) if isinstance(event, StackResult) else event)
            except Exception as error:  # the stacks are still saved
                mend = "). Analyse the saved stacks later with ", Remedy("resume", str(self._folder.path)), "."
                self._tell(Text("The analysis has failed (", describe(error), *mend))
            self._assembly.join()

    def _assemble(self) -> None:
        ended = False
        while not ended:
            try:
                message = pickle.load(self._messages)
            except (EOFError, OSError, pickle.UnpicklingError):
                message = RunEnded(is_whole=False)
                ended = True
            try:
                self._assembler.take(message)
            except Exception as error:
                self._assembler.tell_once(f"acqlive missed a part of this run. {describe(error)}")
        self._folder.log("acqlive has stopped listening.")

    def _tasks(self) -> Iterator[Task | StackResult | None]:
        while self._assembly.is_alive() or not self._saved.empty():
            if self._saved.empty():
                yield None
                continue
            stack = self._saved.get()
            try:
                yield Task(stack, stack.open(), self._request.analysis.of(stack.channel))
            except FileError as error:
                yield self._folder.store(Unsaved(failure(stack.index, stack.path, stack.key, error)))

    def _tell(self, text: str) -> None:
        self._folder.log(text)
        self._answer(Notice(text))

    def _answer(self, event: object) -> None:
        with self._answering, suppress(OSError, ValueError):  # the host may be gone
            self._answers.write(pickle.dumps(event))
            self._answers.flush()


def _leave_a_core_free() -> None:
    """For the host, which a low priority alone would still keep waiting. A local cluster inherits this."""
    cores = list(range(os.cpu_count() or 1))
    with suppress(AttributeError, psutil.Error):  # macOS has no such call
        cores = psutil.Process().cpu_affinity()
        psutil.Process().cpu_affinity(cores[1:] or cores)
    os.environ.setdefault("NUMBA_NUM_THREADS", str(max(len(cores) - 1, 1)))


def main() -> None:
    # The pipes are kept from the cluster's processes, and from whatever prints. All has been imported by now: on
    # Windows, loading SciPy can hang while a thread waits on the standard input.
    messages = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    give_way()
    _leave_a_core_free()
    try:
        recorder = Recorder(pickle.load(messages), messages, answers)
    except USER_ERRORS as error:
        answers.write(pickle.dumps(error))
        sys.exit(1)
    answers.write(pickle.dumps(None))
    recorder.run()


if __name__ == "__main__":
    main()
