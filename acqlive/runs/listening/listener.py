"""The host's side: start the recorder, feed it, and pass on what it has to tell."""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Self

import psutil
from pymmcore_plus import CMMCorePlus

from acqlive.calibration.lookup import check_scale_choices
from acqlive.errors import FileError
from acqlive.events import Notice
from acqlive.files.by_channel import ByChannel
from acqlive.files.preferences import Preferences, read_preferences
from acqlive.files.session_folder import SessionFolder
from acqlive.files.stack_result import StackResult
from acqlive.remedies import Remedy, Text
from acqlive.runs.keywords import documents_settings, settings_from
from acqlive.runs.listening.borrowed_core import CoreState
from acqlive.runs.listening.messages import Request, RunEnded, Skipped
from acqlive.runs.listening.tap import Started, Taken, Tap
from acqlive.runs.listening.translation import DIRECTIONS, Translator
from acqlive.runs.plans.options import settings_by_channel
from acqlive_analysis import AnalysisError
from acqlive_analysis.settings import Diameters
from acqlive_devices import MicroscopeError

MOST_WAITING_BYTES = 1_000_000_000  # and at most a quarter of the free memory
LOOK_EVERY_S = 0.1
START_OF_A_RUN_S = 0.2  # for one that has just been started on another thread


class Listener:
    """What `acqlive.listen` returns. Leaving its `with` block waits for the host's run, and then for the last result.

    Parameters
    ----------
    core, deeper, objective, on_result, warn
        As for `acqlive.listen`, which makes this object.
    request : Request
        The session's folder and the settings of its analysis.
    scale_choices : mapping
        `pitch`, `axial_factor` and `undistort`.

    Attributes
    ----------
    folder : Path
        The session's.
    """

    def __init__(
        self,
        core: CMMCorePlus,
        request: Request,
        deeper: str | None,
        objective: str | None,
        scale_choices: Mapping[str, Any],
        on_result: Callable[[StackResult], object] | None,
        warn: Callable[[str], object],
    ) -> None:
        self.folder: Path = request.out
        self._core = core
        self._on_result = on_result
        self._warn = warn
        self._results: list[StackResult] = []
        self._told: set[str] = set()
        self._news: SimpleQueue[StackResult | Notice | None] = SimpleQueue()
        self._translator = Translator(time.perf_counter(), deeper, scale_choices, self._tell_once)
        try:
            profiles = read_preferences().profiles
        except FileError as error:
            profiles = Preferences().profiles
            self._tell_once(str(error))
        self._start_recorder(request)
        most_bytes = min(MOST_WAITING_BYTES, psutil.virtual_memory().available // 4)
        self._tap = Tap(core, partial(CoreState.of, core, profiles, objective), most_bytes, self._tell_once)
        jobs = {"send": self._send, "receive": self._receive, "tell": self._tell}
        self._threads = [
            threading.Thread(target=job, name=f"acqlive-{name}", daemon=True) for name, job in jobs.items()
        ]
        for thread in self._threads:
            thread.start()

    @property
    def results(self) -> list[StackResult]:
        """Those that have returned, in the order of the stacks."""
        return sorted(self._results, key=lambda result: result.index)

    def close(self, wait: bool = True) -> None:
        """Stop listening. A stack that is being taken is kept as a partial one, and the whole ones are still analysed.

        Parameters
        ----------
        wait : bool, default True
            Return only after the last result. Otherwise the analysis goes on, even after your program has ended.
        """
        self._tap.close()
        for thread in self._threads if wait else self._threads[:1]:
            while thread.is_alive() and thread is not threading.current_thread():
                thread.join(0.1)  # on Windows, Ctrl-C cannot break into an endless wait

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        try:
            if not error_type:
                time.sleep(START_OF_A_RUN_S)
                while self._core.mda.is_running():
                    time.sleep(0.05)
        finally:
            self.close()

    def _start_recorder(self, request: Request) -> None:
        """Raises what keeps it from starting."""
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 - it lasts as long as the recorder
        self._recorder = recorder = subprocess.Popen(
            [sys.executable, "-P", "-m", "acqlive.runs.listening.recorder"],  # -P: the user's folder shadows no module
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            start_new_session=True,  # Ctrl-C is for the host
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert recorder.stdin
        assert recorder.stdout
        self._to_recorder = recorder.stdin
        self._from_recorder = recorder.stdout
        try:
            self._write(request)
            refusal = pickle.load(self._from_recorder)
        except (OSError, EOFError):
            refusal = RuntimeError(f"acqlive's recording process did not start: {self._last_words()}")
        except BaseException:
            recorder.kill()
            raise
        if refusal:
            recorder.communicate()
            self._output.close()
            raise refusal

    def _write(self, message: object) -> None:
        pickle.dump(message, self._to_recorder, pickle.HIGHEST_PROTOCOL)
        self._to_recorder.flush()

    def _send(self) -> None:
        """While it waits for the recorder, it holds no GIL."""
        while item := self._next():
            try:
                if isinstance(item, Taken):
                    self._write(self._translator.frame(item))
                else:
                    self._write(self._translator.run_started(item) if isinstance(item, Started) else item)
            except OSError:  # the recorder is gone, which `_receive` tells
                self._tap.close()
            except Exception as error:
                self._tell_once(f"acqlive missed a part of this run ({type(error).__name__}: {error}).")
            if isinstance(item, Taken):
                self._tap.sent(item)
        with suppress(OSError):
            self._to_recorder.close()

    def _next(self) -> Started | Taken | Skipped | RunEnded | None:
        """If each frame woke this thread, it would take the GIL just when the runner is busy."""
        while self._tap.queue.empty():
            time.sleep(LOOK_EVERY_S)
        return self._tap.queue.get()

    def _receive(self) -> None:
        with suppress(Exception), self._from_recorder:
            while True:
                self._news.put(pickle.load(self._from_recorder))
        if self._recorder.wait():
            fault = (
                f"acqlive has stopped listening, because its recording process has ended ({self._last_words()}). The "
                "run continues."
            )
            self._tell_once(Text(fault, " Analyse what was saved with ", Remedy("resume", str(self.folder)), "."))
            self._tap.close()
        self._output.close()
        self._news.put(None)

    def _last_words(self) -> str:
        code = self._recorder.wait()
        self._output.seek(0)
        lines = self._output.read().decode(errors="replace").strip().splitlines()
        return lines[-1] if lines else f"exit code {code}"

    def _tell_once(self, text: str) -> None:
        """From any thread, and at once."""
        if text not in self._told:
            self._told.add(text)
            self._news.put(Notice(text))

    def _tell(self) -> None:
        """On a thread of its own, as the user's functions may be slow, or raise."""
        while news := self._news.get():
            try:
                if isinstance(news, Notice):
                    self._warn(news.text)
                else:
                    self._results.append(news)
                    if self._on_result:
                        self._on_result(news)
            except Exception as error:
                print(f"acqlive: {type(error).__name__}: {error}", file=sys.stderr)


@documents_settings
def listen(
    core: CMMCorePlus,
    *,
    diameter: Diameters | Mapping[str, Diameters],
    out: str | os.PathLike[str],
    pitch: float | None = None,
    deeper: str | None = None,
    objective: str | None = None,
    axial_factor: float | None = None,
    undistort: bool = False,
    scheduler: str | None = None,
    note: str = "",
    on_result: Callable[[StackResult], object] | None = None,
    warn: Callable[[str], object] = warnings.warn,
    **settings: Any,
) -> Listener:
    """Save and analyse the z-stacks of each run on another program's core, while that run goes on.

    It moves nothing and sets nothing. Once it has returned, which takes a few seconds, no fault of acqlive reaches the
    run. Use it in a `with` block, or call `close` at the end. Any setting may be given by channel, as for `acquire`.

    Parameters
    ----------
    core : pymmcore_plus.CMMCorePlus
        The one whose `mda` runs the acquisitions.
    diameter : float or sequence of float, or a mapping of them
        Of the dyed spheres, in µm. A channel with no diameter is saved, and not analysed.
    out : str or path
        The session folder. One that holds a session already is refused.
    pitch : float, optional
        The pixel pitch in µm at the start of each run; by default as calibrated for these optics, or else the core's.
    deeper : {'larger', 'smaller'}, optional
        Which positions of the focus stage are deeper in the sample; by default as remembered, or as the stage says.
    objective : str, optional
        The name of the objective and zoom in use, if no device reports them. Calibrations go by it.
    axial_factor : float, optional
        True depth over the stage's travel; by default as calibrated, or else 1.
    undistort : bool, default False
        Remove the calibrated distortion from the coordinates.
    scheduler : str, optional
        The address of a Dask cluster, in place of a local one.
    note : str, optional
        Kept in `session.json`.
    on_result : callable, optional
        It gets each `StackResult` as it returns, on a thread of acqlive's. In a Qt program, give a signal's `emit`.
    warn : callable, default warnings.warn
        It gets the text of each warning, on that thread too.

    Returns
    -------
    Listener
        It is listening already.

    Other Parameters
    ----------------
    **settings
        The fields of `LocateSettings`, as follows. Sections (§) are those of Jenkins & Egelhaaf (2008).

    Raises
    ------
    FileError
        If the folder is in use, or cannot be made.

    Examples
    --------
    >>> import useq
    >>> with acqlive.Microscope("sim") as microscope:  # it stands for your own core
    ...     microscope.core.setShutterOpen(True)
    ...     with acqlive.listen(microscope.core, diameter=2, out="listened") as listener:
    ...         microscope.core.mda.run(useq.MDASequence(z_plan={"bottom": 2, "top": 8, "step": 0.2}))
    >>> table = listener.results[0].table
    """
    if deeper not in DIRECTIONS:
        raise MicroscopeError(
            f"`deeper` must be 'larger' or 'smaller', not {deeper!r}. It says which focus positions are deeper in the "
            "sample."
        )
    check_scale_choices(pitch, axial_factor)
    keywords = {"diameter": diameter, **settings}
    names = [name for value in keywords.values() if isinstance(value, Mapping) for name in value]
    own = settings_by_channel(list(dict.fromkeys(names)), keywords)
    for_all = {key: value for key, value in keywords.items() if not isinstance(value, Mapping)}
    if not (usual := settings_from(**for_all) if "diameter" in for_all else next(iter(own.values()), None)):
        raise AnalysisError("No channel has a diameter. Give a diameter for at least one channel.")
    folder = SessionFolder(out)
    folder.check_unused()
    request = Request(folder.path, time.time(), ByChannel(usual, own), "diameter" in for_all, scheduler, note)
    scale_choices = {"pitch": pitch, "axial_factor": axial_factor, "undistort": undistort}
    return Listener(core, request, deeper, objective, scale_choices, on_result, warn)
