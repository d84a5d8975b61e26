"""Throw random faults and signals at short runs of `acqlive acquire`, and count what must never happen.

    python benchmarks/faults.py [--runs 300] [--seed 0]

Each run is a process of its own, on the simulator, with a Startup preset that switches the laser on and opens the
shutter. About two runs in three have two positions, two channels, or both, and two in five hold a drifting sample.
Its devices write down all that they do, and that diary is held against the session folder. It needs POSIX.
"""

import argparse
import errno
import json
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from unittest.mock import patch

import numpy as np
import tifffile

import acqlive
import acqlive.cli
from acqlive.files.parts import list_parts
from acqlive.files.stack_reader import written_key
from acqlive.pipeline.local_cluster import local_cluster
from acqlive_devices import exits
from acqlive_devices.sim import SimulatedConfocal, Simulation
from acqlive_devices.sim.devices import Focus
from acqlive_devices.sim.simulation import FAULTS

SHALLOW_UM, DEEP_UM, STEP_UM = 2.0, 4.0, 0.2
PLANES = 11
HOLD_UM = 1.2
DRIFT = {"drift_um_s": (0.7, -1.2), "focus_drift_um_s": 1.2}  # it passes that within a run
PLACES_UM = ((0.0, 5.0), (12.0, -4.0))
COLOURS = ("green", "red")
HANG_S = 120  # a run takes a second or two, and gives up on a device after `DEVICE_PATIENCE_S`
DEVICE_PATIENCE_S = 2
DISK_FAULTS = ("rename refused", "disk full")
SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGINT twice", "SIGINT thrice", "console closed", "stdout closed")
HARMS = (
    "stacks lost",
    "lights left on",
    "moves out of range",
    "changes in the light",
    "hangs",
    "false stacks",
    "tracebacks",
)


@dataclass(frozen=True)
class Mishap:
    """A moment is a count of what the devices have done, from the Startup preset on."""

    sequenced: bool
    device_fault: str | None
    frame: int
    disk_fault: str | None
    write: int
    signal: str | None
    moment: int
    delay_s: float
    has_positions: bool = False
    has_channels: bool = False
    holds: bool = False

    @classmethod
    def draw(cls, seed, number):
        rng = np.random.default_rng([seed, number])
        kinds = (FAULTS, DISK_FAULTS, SIGNALS)
        present = rng.random(3) < 0.35
        present[rng.choice(3, p=[0.4, 0.15, 0.45])] = True
        device, disk, sent = (str(rng.choice(kind)) if has else None for kind, has in zip(kinds, present, strict=True))
        has_positions, has_channels = (rng.random(2) < 0.42).tolist()
        has_positions |= device == "xy-stage"
        has_channels |= device == "filter"
        holds = bool(rng.random() < 0.4)
        stacks = time_points(holds) * 2 ** (has_positions + has_channels)
        frame, write, moment = rng.integers(1, [PLANES * stacks + 1, 4 * stacks, 2 * PLANES * stacks + 16]).tolist()
        delay_s = float(rng.exponential(0.01))
        sequenced = bool(rng.integers(2))
        return cls(sequenced, device, frame, disk, write, sent, moment, delay_s, has_positions, has_channels, holds)

    @property
    def places_um(self):
        return PLACES_UM if self.has_positions else ((0.0, 0.0),)

    def plan_options(self, folder):
        if not (self.has_positions or self.has_channels):
            return f"--shallow {SHALLOW_UM} --deep {DEEP_UM} --step {STEP_UM} --stacks {time_points(self.holds)}"
        plan = {
            "z_plan": {"bottom": SHALLOW_UM, "top": DEEP_UM, "step": STEP_UM},
            "time_plan": {"interval": 0, "loops": time_points(self.holds)},
            "stage_positions": [{"x": x, "y": y} for x, y in PLACES_UM if self.has_positions],
            "channels": [{"config": colour} for colour in COLOURS if self.has_channels],
        }
        (folder / "plan.json").write_text(json.dumps(plan))
        return f"--mda {folder / 'plan.json'}"


def time_points(holds):
    return 7 if holds else 3


def strike(mishap):
    time.sleep(mishap.delay_s)
    name, _, times = mishap.signal.partition(" ")
    if name == "console":
        exits.on_console_event(exits.CONSOLE_ENDS[0])
        os._exit(1)  # as Windows does when the handler returns
    elif name == "stdout":
        reader, writer = os.pipe()
        os.close(reader)
        os.dup2(writer, 1)
    else:
        for _ in range({"": 1, "twice": 2, "thrice": 3}[times]):
            os.kill(os.getpid(), getattr(signal, name))
            time.sleep(mishap.delay_s + 0.005)


def keep_a_diary(mishap, path):
    """Have the simulator note each move, frame and change of its light or filter; and strike at the mishap's moment."""
    diary = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    moments = count(-2)  # the simulator's light has been set three times before its Startup preset
    frame, move = SimulatedConfocal.frame, Focus.set_position_um

    def note(what, value):
        os.write(diary, f"{json.dumps([what, value])}\n".encode())
        if next(moments) == mishap.moment and mishap.signal:
            threading.Thread(target=strike, args=(mishap,), daemon=True).start()

    def noted_frame(confocal):
        image = frame(confocal)
        note("frame", [zlib.crc32(image), confocal.position_um, [confocal.xy_um, confocal.colour]])
        return image

    def noted_change(confocal, name, value):
        changes = name in ("xy_um", "colour") and getattr(confocal, name, value) != value
        object.__setattr__(confocal, name, value)
        if changes or name in ("shutter_open", "laser_on"):
            note(name, value)

    SimulatedConfocal.frame = noted_frame
    SimulatedConfocal.__setattr__ = noted_change
    Focus.set_position_um = lambda focus, position: (note("move", position), move(focus, position))


def spoil_the_disk(mishap, session):
    writes = count(1)
    replace, fsync = Path.replace, os.fsync

    def refuse_once(path, target):
        if next(writes) == mishap.write:
            raise PermissionError(errno.EACCES, "The file is in use by another process")
        return replace(path, target)

    def fill_up(descriptor):
        unfinished = []
        for path in session.rglob("*.tmp"):
            with suppress(FileNotFoundError):
                unfinished.append(path.stat().st_ino)
        if os.fstat(descriptor).st_ino in unfinished and next(writes) >= mishap.write:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    if mishap.disk_fault == "rename refused":
        Path.replace = refuse_once
    elif mishap.disk_fault == "disk full":
        os.fsync = fill_up


def run(mishap, folder, scheduler, patience_s):
    """In the run's own process."""
    output = os.open(folder / "output", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(output, stream)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    os.environ.update(ACQLIVE_HOME=str(folder / "home"), ACQLIVE_DEVICE_PATIENCE_S=str(patience_s))
    threading.excepthook = lambda _: None  # pymmcore-plus lets a device's error end its camera's thread
    keep_a_diary(mishap, folder / "diary")
    spoil_the_disk(mishap, folder / "session")
    faults = {"fault": mishap.device_fault, "fault_frame": mishap.frame, "quirks": ("startup-light",)}
    dyes = {"other_diameters_um": (1.8,), "colours": COLOURS}
    drift = DRIFT if mishap.holds else {}
    sample = Simulation(volume_fraction=0.45, pixels=(48, 48), depth_um=6, **dyes, **drift, **faults)
    options = f"{mishap.plan_options(folder)} --diameter 2 --hold {HOLD_UM * mishap.holds}"
    options += f" --method centroid --sequence {'on' if mishap.sequenced else 'off'} --scheduler {scheduler}"
    sys.argv = ["acqlive", "acquire", "--config", "sim", *options.split(), "--out", str(folder / "session")]
    with patch.object(Simulation, "named", lambda _: sample):
        acqlive.cli.main()


def whole_stacks(frames, mishap):
    """The checksums of each run of frames that went through all the planes, deepest first; and where."""
    planes = np.linspace(DEEP_UM, SHALLOW_UM, PLANES)
    for first in range(len(frames) - PLANES + 1):
        checksums, positions, places = zip(*frames[first : first + PLANES], strict=True)
        if np.ptp(positions - planes) < 1e-6 and places.count(places[0]) == PLANES:
            xy_um, colour = places[0]
            yield checksums, int(np.abs(np.subtract(mishap.places_um, xy_um)).max(axis=1).argmin()), colour


def as_saved(file, mishap):
    """The same of a stack's file, by the position and the channel that it claims."""
    key = written_key(list_parts(file)[0])
    checksums = tuple(zlib.crc32(plane) for plane in tifffile.imread(file)[::-1])
    return checksums, key.position, key.channel or COLOURS[0]


def changes_in_the_light(diary):
    """Of the XY stage or the filter."""
    is_open = False
    for what, value in diary:
        is_open = value if what == "shutter_open" else is_open
        yield is_open and what in ("xy_um", "colour")


def harms(mishap, folder, scheduler):
    diary = [json.loads(line) for line in (folder / "diary").read_text().splitlines()]
    last = dict(diary)
    output = " ".join((folder / "output").read_text(errors="replace").split())
    frames = [value for what, value in diary if what == "frame"]
    if mishap.device_fault == "drop" and len(frames) >= mishap.frame:
        del frames[mishap.frame - 1]
    if any(folder.glob("session/stacks/*.journal")):
        acqlive.resume(folder / "session", scheduler, warn=lambda _: None)
    files = [file for file in folder.rglob("*.ome.tif") if "partial" not in file.name]
    saved = {as_saved(file, mishap) for file in files}
    taken = set(whole_stacks(frames, mishap))
    travels = [max(SHALLOW_UM - value, value - DEEP_UM) for what, value in diary if what == "move"]
    travels += [
        np.abs(np.subtract(mishap.places_um, value)).max(axis=1).min() for what, value in diary if what == "xy_um"
    ]
    beyond = np.round(travels, 9) - HOLD_UM * mishap.holds
    return {
        "runs that held up to their limit": int(mishap.holds and "stays at that limit" in output),
        "stacks taken": len(taken),
        "stacks lost": len(taken - saved),
        "false stacks": len(saved - taken),
        "lights left on": int(last["shutter_open"] or last["laser_on"]),
        "moves out of range": int(np.sum(beyond > 0)),
        "changes in the light": sum(changes_in_the_light(diary)),
        "tracebacks": int("Traceback" in output),
    }


def try_out(mishap, scheduler, patience_s=DEVICE_PATIENCE_S):
    """The count of each harm that one run has done."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["acqlive.cli", "acqlive.runs.session"])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        process = context.Process(target=run, args=(mishap, folder, scheduler, patience_s))
        process.start()
        process.join(HANG_S + patience_s)
        hangs = process.is_alive()
        process.kill()
        process.join()
        found = harms(mishap, folder, scheduler) | {"hangs": int(hangs)}
        if any(found[harm] for harm in HARMS):
            print(mishap, found, (folder / "output").read_text(errors="replace")[-1500:], sep="\n", flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    mishaps = [Mishap.draw(arguments.seed, number) for number in range(arguments.runs)]
    totals = Counter()
    with local_cluster() as address, ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda mishap: try_out(mishap, address), mishaps):
            totals.update(found)
    thrown = Counter(kind for each in mishaps for kind in (each.device_fault, each.disk_fault, each.signal) if kind)
    thrown.update(positions=sum(each.has_positions for each in mishaps))
    thrown.update(holding=sum(each.holds for each in mishaps))
    thrown.update(channels=sum(each.has_channels for each in mishaps))
    print(f"{len(mishaps)} runs, with", ", ".join(f"{times} x {kind}" for kind, times in sorted(thrown.items())))
    for harm, times in totals.items():
        print(f"{harm}: {times}")
    sys.exit(any(totals[harm] for harm in HARMS))
