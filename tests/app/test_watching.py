import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import tifffile

import acqlive
from acqlive import FileError, LocateSettings, Notice
from acqlive.runs.watching import Watch, WatchOptions
from scenes import render
from waiting import LONGEST_WAIT_S, wait_for

SETTINGS, STACK = LocateSettings(2, "centroid"), render("dilute").stack[:, :64, :64]
OPTIONS = {"voxel": (0.2, 0.16, 0.16), "settle_s": 0.2}


class Watching:
    def __init__(self, folder, scheduler, **options):
        self.watch, self.events = (
            Watch(folder, SETTINGS, options=WatchOptions(**OPTIONS | options), scheduler=scheduler),
            [],
        )
        self._thread = threading.Thread(target=lambda: [self.events.append(event) for event in self.watch.events()])

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.watch.stop()
        self._thread.join()

    @property
    def analysed(self):
        return [(event.path.name, event.time_point) for event in self.events if getattr(event, "result", None)]

    @property
    def notices(self):
        return " ".join(event.text for event in self.events if isinstance(event, Notice))


def test_a_stack_is_analysed_once_and_only_when_it_is_whole(tmp_path, scheduler):
    tifffile.imwrite(tmp_path / "früher.tif", STACK)
    tifffile.imwrite(tmp_path / ".whole", STACK, ome=True, metadata={"axes": "ZYX"})
    content = (tmp_path / ".whole").read_bytes()
    (tmp_path / "slow.tif").write_bytes(content[: len(content) // 2])
    (tmp_path / "notes.txt").write_text("no stack")
    with Watching(tmp_path, scheduler) as watching:
        wait_for(lambda: "slow.tif is truncated" in watching.notices and watching.analysed)
        assert watching.analysed == [("früher.tif", 0)]
        (tmp_path / "slow.tif").write_bytes(content)
        wait_for(lambda: len(watching.analysed) == 2)
    (tmp_path / "früher.tif").touch()
    np.save(tmp_path / "later.npy", STACK)
    with Watching(tmp_path, scheduler) as again:
        wait_for(lambda: again.analysed)
    assert again.analysed == [("later.npy", 0)]
    session = acqlive.open_session(tmp_path / "acqlive-analysis")
    expected = len(acqlive.locate(STACK, 2, OPTIONS["voxel"], method="centroid"))
    assert [(stack.path.name, stack.result.particles) for stack in session.stacks] == [
        (name, expected) for name in ("früher.tif", "slow.tif", "later.npy")
    ]
    with pytest.raises(FileError, match="other settings"):
        Watch(tmp_path, LocateSettings(3))


@pytest.mark.thorough
def test_watch_tracks_the_stacks_as_they_come(tmp_path, scheduler, command, capsys):
    whole = render("glass").stack[:36]
    for time_point in range(3):
        np.save(tmp_path / f"t{time_point}.npy", whole[:, :64, time_point : 64 + time_point])
    options = (
        f"--diameter 2 --voxel 0.2 0.16 0.16 --method centroid --scheduler {scheduler} --settle 0.1 --until-idle 1"
    )
    assert command(f"watch . {options} --track --interval 5") == 0
    printed = capsys.readouterr().out
    assert "over 2 stacks" in printed
    assert "at 5 s" in printed
    tracks = acqlive.read_table(tmp_path / "acqlive-analysis/tracks.csv")
    assert tracks["drift_x"].iloc[-1] == pytest.approx(-0.32, abs=0.02)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open for writing")
@pytest.mark.thorough
def test_a_readable_file_that_its_writer_still_holds_is_not_complete(tmp_path, scheduler):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:20], metadata=None)
    hold = [
        sys.executable,
        "-c",
        "import sys; file = open(sys.argv[1], 'ab'); print(flush=True); input()",
        tmp_path / "a.tif",
    ]
    with subprocess.Popen(hold, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        np.save(tmp_path / "b.npy", STACK)
        with Watching(tmp_path, scheduler) as watching:
            wait_for(lambda: watching.analysed)
            time.sleep(1.3)
            tifffile.imwrite(tmp_path / "a.tif", STACK, metadata=None)
            writer.communicate(b"\n")
            wait_for(lambda: len(watching.analysed) == 2)
    assert watching.analysed == [("b.npy", 0), ("a.tif", 0)]
    assert watching.notices == ""


@pytest.mark.thorough
def test_a_growing_series_and_a_folder_of_planes(tmp_path, scheduler):
    def series(count):
        tifffile.imwrite(tmp_path / "movie.tif", np.array([STACK] * count), imagej=True, metadata={"axes": "TZYX"})

    series(1)
    (tmp_path / "planes").mkdir()
    with Watching(tmp_path, scheduler, planes=len(STACK)) as watching:
        for number, plane in enumerate(STACK):
            tifffile.imwrite(tmp_path / "planes" / f"{number}.tif", plane)
            if number == 30:
                wait_for(lambda: "only 31 of 50 planes" in watching.notices)
                series(2)
        wait_for(lambda: len(watching.analysed) == 3)
    assert sorted(watching.analysed) == [("movie.tif", 0), ("movie.tif", 1), ("planes", 0)]


@pytest.mark.thorough
def test_bleaching_is_seen_across_numbered_files_also_after_a_restart_but_not_across_samples(tmp_path, scheduler):
    def save_and_watch(*files):
        with Watching(tmp_path, scheduler) as watching:
            for number, (name, brightness) in enumerate(files, 1):
                np.save(tmp_path / name, brightness * STACK)
                wait_for(lambda: len(watching.analysed) == number)  # noqa: B023

    save_and_watch(("glass_t9.npy", 1), ("glass_t10.npy", 0.7), ("gel_t1.npy", 0.5))
    save_and_watch(("glass_t11.npy", 0.6))
    verdicts = [stack.result.verdict for stack in acqlive.open_session(tmp_path / "acqlive-analysis").stacks]
    assert "faded" not in verdicts[0]
    assert "faded by 30 % since glass_t9.npy, if this is the same sample" in verdicts[1]
    assert "faded" not in verdicts[2]
    assert "faded by 40 % since glass_t9.npy" in verdicts[3]


@pytest.mark.thorough
def test_the_command_ends_when_idle_and_says_what_it_cannot_use(tmp_path, scheduler):
    tifffile.imwrite(
        tmp_path / "a.tif",
        STACK,
        imagej=True,
        resolution=(6.25, 6.25),
        metadata={"axes": "ZYX", "unit": "um", "spacing": 0.2},
    )
    tifffile.imwrite(tmp_path / "b.tif", STACK)
    options = ["--diameter=2", "--settle=0.1", "--until-idle=0.5", "--method=ssf", f"--scheduler={scheduler}"]
    done = subprocess.run(
        [sys.executable, "-m", "acqlive", "watch", tmp_path, *options],
        capture_output=True,
        text=True,
        timeout=LONGEST_WAIT_S,
    )
    assert done.returncode == 0
    assert "stack 0 (a.tif)" in done.stdout
    assert "1 stack analysed" in done.stdout
    assert "b.tif does not record its voxel size" in done.stderr
