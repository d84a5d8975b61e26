"""A run in the terminal: progress bars, and a line for each stack."""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from threading import Event
from typing import TYPE_CHECKING

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from acqlive.cli.terminal import FAILED, INTERRUPTED, console, fail, say, warn
from acqlive.events import FirstLook, Notice, PlaneTaken, StackSaved, Waiting
from acqlive.files.saved_stack import SavedStack
from acqlive.files.stack_key import series_name
from acqlive.files.stack_result import StackResult
from acqlive.files.time_series import series_of
from acqlive.remedies import Text, advice
from acqlive.results.figures import backlog_s, headline, stacks_in_words
from acqlive.runs.batch import Batch
from acqlive_analysis.quality.plain import counted, duration
from acqlive_devices.exits import ENDING_SIGNALS, put_lights_out

if TYPE_CHECKING:
    from acqlive.runs.session import Session
    from acqlive.runs.watching import Watch

LAST_WAIT_S = 10


def _bars() -> Progress:
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    hidden = not console.is_terminal
    return Progress(
        *columns, console=console, transient=True, disable=hidden, redirect_stdout=False, redirect_stderr=False
    )


def _show(event: Notice | FirstLook) -> None:
    if isinstance(event, FirstLook):
        say(f"Preliminary result for stack {event.index}: {event.text}", "yellow" if event.findings else "dim")
    else:
        (say if isinstance(event, Waiting) else warn)(event.text)


def _report(result: StackResult, waiting: int = 0, in_file: bool = False, with_key: bool = False) -> bool:
    """Print a stack's line, and tell whether its analysis succeeded."""
    name = f"stack {result.index}" + (f" ({result.stack_path.name})" if in_file else "")
    name += f" ({series_name(*result.key.series)})" if with_key else ""
    if result.error:
        fail(Text(f"{name} was not analysed. ", result.error))
        return False
    backlog = f"; {waiting} more are waiting" if waiting > 1 else ""
    if left_s := backlog_s(waiting, result.pace_s):
        backlog += f", which will take {duration(left_s)}"
    line = f"{name}: {headline(result)} ({result.analysis_s:.1f} s{backlog}). "
    say(Text(line, advice(*result.findings) or result.verdict), "yellow" if result.findings else None)
    if result.notes:
        say(f"  {' '.join(result.notes)}", "dim")
    return True


def show_batch(batch: Batch) -> int:
    """Run a batch, and return the exit code."""
    analysed = returned = 0
    if (series := series_of(batch.stacks))[1:]:
        for each in series:
            say(f"At {each.name}: {stacks_in_words([stack.index for stack in each.stacks])}.")
    try:
        with _bars() as bars, closing(batch.run()) as events:
            bar = bars.add_task("Analyse (stacks)", total=len(batch.tasks))
            for event in events:
                if isinstance(event, Notice):
                    _show(event)
                else:
                    returned += 1
                    analysed += _report(event, len(batch.tasks) - returned, in_file=True)
                    bars.advance(bar)
    except KeyboardInterrupt:
        kept = f" Their results are in {batch.out}." if analysed else ""
        warn(f"Stopped after {analysed} of {len(batch.tasks)} stacks.{kept}")
        return INTERRUPTED
    return FAILED if analysed < returned else 0


@contextmanager
def _stop_on_signal(session: "Session | Watch", scan_ended: Event | None = None) -> Iterator[list[int]]:
    """Ctrl-C or SIGTERM stops the scan; a second one gives up on the analysis too. Yields the signals received.

    A third Ctrl-C switches the light off, gives the planes already taken a moment to be saved, and ends the process.
    """
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        session.stop(abandon_analysis=len(received) > 1)
        if received.count(signal.SIGINT) == 3:
            put_lights_out()
            if scan_ended:
                scan_ended.wait(LAST_WAIT_S)
            os._exit(INTERRUPTED)

    numbers = [signal.SIGINT, *ENDING_SIGNALS]
    # One that is ignored, as under nohup, stays so.
    numbers = [number for number in numbers if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def show_session(session: "Session") -> int:
    """Run a session, and return the exit code."""
    experiment = session.experiment
    say("\n".join([*session.announcement, "Press Ctrl-C to stop. The planes taken until then are saved."]))
    announced = session.announcement
    several = len(experiment.visits) > 1
    stacks = {visit: experiment.stacks_of(visit) for visit in experiment.visits}
    if session.scale.pitch or session.scale.axial:
        say(session.scale.describe())
    saved = saved_only = analysed = returned = 0
    told = False
    with _stop_on_signal(session, session.scan_ended) as signals, session, _bars() as bars:
        for line in (line for line in session.announcement if line not in announced):
            say(f"Updated for the camera and exposure of each channel: {line}")
        if session.gain_and_offset and session.gain_and_offset.reached:  # otherwise it comes as a warning
            say(session.gain_and_offset.message)
        scan_bar = bars.add_task("Scan (planes)", total=sum(visit.planes * count for visit, count in stacks.items()))
        to_analyse = sum(count for visit, count in stacks.items() if session.analysis.analyses(visit.channel_name))
        analysis_bar = bars.add_task("Analyse (stacks)", total=to_analyse)
        for event in session.events():
            if signals and not told:
                told = True
                say("Stopping. The saved stacks are still analysed. Press Ctrl-C again to skip the analysis.")
            match event:
                case PlaneTaken():
                    bars.advance(scan_bar)
                case StackSaved(complete=True):
                    saved += 1
                    saved_only += event.saved_only
                case StackSaved(in_place=False):  # a notice says why
                    bars.advance(scan_bar, -event.planes)
                case StackSaved():
                    warn(f"Stack {event.index} has only {event.planes} of {event.planned} planes: {event.path}")
                case FirstLook() | Notice():
                    _show(event)
                case StackResult():
                    returned += 1
                    analysed += _report(event, saved - saved_only - returned, with_key=several)
                    bars.advance(analysis_bar)
    say(f"{counted(saved, 'stack')} saved and {analysed} analysed, in {session.folder.path}")
    if analysed + saved_only < saved:
        say("To analyse the other stacks, run `acqlive resume` with that folder.")
    return INTERRUPTED if signals else FAILED if analysed + saved_only < saved else 0


def show_resuming(events: Iterator[Notice | StackResult]) -> int:
    """Run `resuming`, and return the exit code."""
    outcomes = []
    for event in events:
        if isinstance(event, Notice):
            _show(event)
        else:
            outcomes.append(_report(event))
    say(
        f"Analysed {sum(outcomes)} of the {counted(len(outcomes), 'stack')} that had no table."
        if outcomes
        else "There is nothing to analyse. No complete stack is without a table."
    )
    return 0 if all(outcomes) else FAILED


def show_watch(watch: "Watch", on_result: Callable[[SavedStack], object] | None = None) -> int:
    """Watch until Ctrl-C or the idle time, and return the exit code."""
    say(f"Watching {watch.watched}. Results go to {watch.folder.path}. Press Ctrl-C to stop.")
    analysed = returned = taken_up = 0
    begun: set[tuple] = set()
    with _stop_on_signal(watch):
        for event in watch.events():
            if not isinstance(event, SavedStack):
                _show(event)
            elif not event.result:
                taken_up += 1
                if begun and event.key.series not in begun:
                    say(f"Stack {event.index} begins another series, at {series_name(*event.key.series)}.")
                begun.add(event.key.series)
            else:
                returned += 1
                analysed += _report(event.result, taken_up - returned, in_file=True)
                if on_result:
                    on_result(event)
    say(f"{counted(analysed, 'stack')} analysed, in {watch.folder.path}")
    return FAILED if analysed < returned else 0
