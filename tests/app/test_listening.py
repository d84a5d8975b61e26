"""Analysing the stacks of another program's run, which pymmcore-plus's own runner and engine take."""

import os
import pickle
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
import useq
from pymmcore_plus import CMMCorePlus
from pymmcore_plus.mda import MDAEngine
from scipy.spatial import cKDTree

import acqlive
from acqlive import FileError, Microscope, Simulation
from acqlive.control.workbench import Workbench
from acqlive.files.session_folder import SessionFolder
from acqlive.runs.listening import listener as listener_module
from acqlive.runs.listening.assembly import Assembler
from acqlive_analysis.table import positions
from acqlive_devices.configuration import demo_folder
from acqlive_devices.signals import plain_signals
from acqlive_devices.sim import SimulatedConfocal
from acqlive_devices.system_presets import release
from waiting import LONGEST_WAIT_S, wait_for

DYES = Simulation(
    other_diameters_um=(1.4,),
    colours=("green", "red"),
    volume_fraction=0.4,
    pixels=(64, 64),
    depth_um=10,
    width_um=30,
    sequenceable=False,
)
Z = {"bottom": 2, "top": 7, "step": 0.25}
FEW = {"bottom": 2, "top": 3, "step": 0.25}
MANUAL = Path(__file__).parents[2] / "docs/other-software.md"
SCRIPT, QT_PROGRAM = re.findall(r"```python\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)
needs_adapters = pytest.mark.skipif(demo_folder() is None, reason="no demo adapters for this platform")


@pytest.fixture
def host():
    with Microscope(DYES) as microscope:
        microscope.core.setExposure(1)
        microscope.knobs.set("laser", 100)
        microscope.core.setAutoShutter(False)
        microscope.core.setShutterOpen(True)
        yield microscope


@pytest.fixture
def demo():
    with plain_signals():
        core = CMMCorePlus(mm_path=str(demo_folder()))
    core.loadSystemConfiguration(demo_folder() / "MMConfig_demo.cfg")
    core.setExposure(1)
    core.setROI(0, 0, 32, 32)
    yield core
    release(core)


@pytest.fixture
def saved(monkeypatch, tmp_path):
    """`saved(core, run)` listens while `run()` is called, and returns the stacks and the warnings.

    The messages go to an assembler in this process, and nothing is analysed, which makes it quick.
    """

    def listen(core, run, **choices):
        told = []
        folder = SessionFolder(tmp_path / "run")

        def start(listener, request):
            folder.create(request.started, request.analysis, plan={})
            assembler = Assembler(folder, request, lambda _: None, told.append)
            listener._write = lambda message: assembler.take(pickle.loads(pickle.dumps(message)))
            listener._to_recorder = folder

        monkeypatch.setattr(acqlive.Listener, "_start_recorder", start)
        monkeypatch.setattr(acqlive.Listener, "_receive", lambda _: None)
        choices = {"diameter": 2, "pitch": 0.16, "deeper": "larger"} | choices
        listener = acqlive.listen(core, out=folder.path, warn=told.append, **choices)
        run()
        listener.close(wait=False)
        listener._news.put(None)
        listener.close()
        return acqlive.open_session(folder.path).stacks, told

    return listen


def frames_of(core):
    """Copies of what the runner emits, as (event, pixels)."""
    frames = []
    core.mda.events.frameReady.connect(lambda image, event: frames.append((event, image.copy())))
    return frames


def keys(stacks):
    return [(stack.position, stack.channel, stack.time_point) for stack in stacks]


def assert_whole(stacks, frames, deeper=1):
    """Each stack has the host's own frames of its position, channel and time point, shallowest first."""
    for stack in stacks:
        own = [
            (deeper * event.z_pos, image)
            for event, image in frames
            if (event.index.get("p", 0), event.channel and event.channel.config, event.index.get("t", 0))
            == keys([stack])[0]
        ]
        assert stack.complete
        assert np.array_equal(stack.open().read(0), [image for _, image in sorted(own, key=lambda each: each[0])])


@pytest.mark.thorough
def test_a_hosts_run_gets_its_tables_verdicts_and_tracks_while_it_goes_on(host, scheduler, tmp_path):
    returned = threading.Event()
    plan = useq.MDASequence(z_plan=Z, channels=["green", "red"], time_plan={"interval": 0, "loops": 2})
    host.core.setExposure(4)
    host.core.mda.events.eventStarted.connect(lambda event: event.index["t"] and wait_for(returned.is_set))
    before = dict(os.environ), signal.getsignal(signal.SIGTERM), host.core.getAvailablePixelSizeConfigs()
    told = []
    choices = {"scheduler": scheduler, "warn": told.append, "on_result": lambda _: returned.set(), "note": "gel"}
    with acqlive.listen(host.core, diameter={"green": 2}, out=tmp_path, **choices) as listener:
        assert (host.simulator.position_um, host.simulator.frames) == (0, 0)
        host.core.run_mda(plan)
    assert before == (dict(os.environ), signal.getsignal(signal.SIGTERM), host.core.getAvailablePixelSizeConfigs())
    assert told == ["The channel red has no diameter, so it is saved and not analysed."]
    assert keys(listener.results) == [(0, "green", 0), (0, "green", 1)]
    truth = host.simulator.truth(2)
    true = positions(truth[truth["species"] == 0])
    whole = true[np.minimum(true, [5, 10, 10] - true).min(axis=1) > 1]
    assert cKDTree(positions(listener.results[1].table)).query(whole)[0].max() < 0.06
    session = acqlive.open_session(tmp_path)
    assert ([stack.saved_only for stack in session.stacks], session.note, session.warnings) == (
        2 * [False, True],
        "gel",
        (),
    )
    assert acqlive.track(tmp_path, warn=told.append).links > 10
    assert acqlive.report(tmp_path).exists()
    assert useq.MDASequence.from_file(tmp_path / "plan.useq.json") == plan
    assert acqlive.resume(tmp_path, scheduler) == []


@pytest.mark.parametrize(
    ("order", "go_up", "deeper"),
    [("tpcz", True, "larger"), ("tpcz", False, "larger"), ("tpzc", True, "smaller"), ("zcpt", False, "smaller")],
)
def test_stacks_are_sorted_out_whichever_way_they_run_and_interleave(host, saved, order, go_up, deeper):
    plan = useq.MDASequence(
        axis_order=order,
        z_plan=FEW | {"go_up": go_up},
        channels=["green", {"config": "red", "z_offset": 0.3}],
        stage_positions=[(0, 0), (5, 3)],
        time_plan={"interval": 0, "loops": 9},
    )
    frames = frames_of(host.core)
    stacks, told = saved(host.core, lambda: host.core.mda.run(plan), deeper=deeper)
    assert (len(set(keys(stacks))), len(stacks), told) == (36, 36, [])
    assert_whole(stacks, frames, 1 if deeper == "larger" else -1)
    assert stacks[0].open().voxel_um().tolist() == [0.25, 0.16, 0.16]


@needs_adapters
@pytest.mark.parametrize("sequenced", [False, True])
def test_the_demo_devices_are_listened_to_stepped_or_sequenced(demo, saved, sequenced):
    demo.setProperty("Z", "UseSequences", "Yes" if sequenced else "No")
    demo.mda.set_engine(MDAEngine(demo, use_hardware_sequencing=sequenced))
    frames = frames_of(demo)
    plan = useq.MDASequence(z_plan=FEW, time_plan={"interval": 0, "loops": 3})
    stacks, told = saved(demo, lambda: demo.mda.run(plan), pitch=None)
    assert (keys(stacks), told) == ([(0, None, time) for time in range(3)], [])
    assert_whole(stacks, frames)
    file = stacks[2].open()
    assert (file.metadata.notes["hardware_sequenced"], file.voxel_um()[1]) == (str(sequenced).lower(), 1)
    assert (np.diff(np.concatenate([stack.open().times_s(0) for stack in stacks])) > 0).all()


@needs_adapters
def test_a_frame_that_a_hardware_sequence_loses_is_named_and_its_stack_is_not_analysed(demo, saved, monkeypatch):
    demo.setProperty("Z", "UseSequences", "Yes")
    start = demo.startSequenceAcquisition
    lost = iter([0, 1, 0])
    monkeypatch.setattr(demo, "startSequenceAcquisition", lambda frames, *rest: start(frames - next(lost), *rest))
    plan = useq.MDASequence(z_plan=FEW, time_plan={"interval": 0.01, "loops": 3})
    stacks, told = saved(demo, lambda: demo.mda.run(plan))
    assert [stack.complete for stack in stacks] == [True, False, True]
    assert told[0] == "The camera lost 1 frame in a hardware sequence of 5."
    assert told[1].startswith("Stack 1 (position 0, time point 1) is saved, but not analysed. Frames of its hardware")


@pytest.mark.parametrize(("lost", "kept"), [(6, 0), (8, 2), (10, 4)])
def test_a_stepped_frame_that_is_lost_is_named(host, saved, monkeypatch, lost, kept):
    frame = SimulatedConfocal.frame
    monkeypatch.setattr(SimulatedConfocal, "frame", lambda self: (frame(self), 1 / (self.frames - lost))[0])
    plan = useq.MDASequence(z_plan=FEW, time_plan={"interval": 0, "loops": 3})
    host.core.mda.engine.use_hardware_sequencing = False
    stacks, (told,) = saved(host.core, lambda: host.core.mda.run(plan))
    assert f"Of its 5 planes, these did not arrive (numbered in scan order): {kept + 1}." in told
    assert [(stack.time_point, stack.open().shape_zyx[0]) for stack in stacks] == [
        (0, 5),
        *[(1, kept)] * bool(kept),
        (2, 5),
    ]


def test_a_cancelled_run_leaves_a_partial_stack_and_a_later_run_goes_on_with_the_series(host, saved):
    core = host.core
    core.mda.events.frameReady.connect(lambda: host.simulator.frames == 8 and core.mda.cancel())
    plan = useq.MDASequence(z_plan=FEW, time_plan={"interval": 0, "loops": 2})

    def three_runs():
        core.mda.run(plan)
        core.mda.run(plan)
        core.setXYPosition(20, 0)
        core.mda.run(plan.replace(time_plan=None))

    stacks, (told,) = saved(core, three_runs)
    assert [(stack.position, stack.time_point) for stack in stacks] == [(0, 0), (0, 1), (0, 2), (0, 3), (1, 0)]
    assert (stacks[1].path.name, stacks[1].open().shape_zyx[0]) == ("0001.partial.ome.tif", 3)
    assert "The run ended early" in told


@pytest.mark.parametrize("indexed", [False, True])
def test_events_that_are_made_by_hand_form_stacks_too(host, saved, indexed):
    def events():
        for time in range(3):
            yield useq.MDAEvent(z_pos=9, channel="red")  # an overview
            for z, depth in enumerate((4, 3.7, 3.4, 3.1)):
                yield useq.MDAEvent(z_pos=depth, channel="green", index={"t": time, "z": z} if indexed else {})

    frames = frames_of(host.core)
    stacks, told = saved(host.core, lambda: host.core.mda.run(events()))
    assert (keys(stacks), told) == ([(0, "green", time) for time in range(3)], [])
    assert np.array_equal(stacks[2].open().read(0), [image for _, image in frames[:-5:-1]])
    assert stacks[2].open().voxel_um()[0] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("plan", "choices", "words"),
    [
        ({"time_plan": {"interval": 0, "loops": 3}}, {}, "took no z-stack"),
        ({"z_plan": {"absolute": [1, 2, 4]}}, {}, "not evenly spaced"),
        ({"z_plan": FEW}, {"pitch": None}, "pixel pitch is unknown"),
    ],
)
def test_what_cannot_be_analysed_is_told_of(host, saved, plan, choices, words):
    host.core.deletePixelSizeConfig("Simulated")
    stacks, told = saved(host.core, lambda: host.core.mda.run(useq.MDASequence(**plan)), **choices)
    assert stacks == ()
    assert words in told[0]


@needs_adapters
def test_the_pitch_comes_from_a_calibration_and_another_binnings_from_the_core(demo, saved):
    with acqlive.open_microscope("demo") as microscope:
        y, x = np.ogrid[:512, :512]
        acqlive.calibrate(1000 + 900 * np.cos(y / 3.2) + 900 * np.cos(x / 3.2), period=21, microscope=microscope)
    demo.clearROI()
    plan = useq.MDASequence(z_plan=FEW, channels=["DAPI", {"group": "Camera", "config": "LowRes"}])
    stacks, told = saved(demo, lambda: demo.mda.run(plan), pitch=None)
    assert [stack.open().voxel_um()[2] for stack in stacks] == pytest.approx([21 / (6.4 * np.pi), 4], rel=1e-3)
    assert "pixel size of 4 µm is used as its pixel pitch" in " ".join(told)


def test_a_fault_in_what_runs_on_the_hosts_thread_does_not_reach_it(host, saved, monkeypatch):
    monkeypatch.setattr("acqlive.runs.listening.tap.Started", lambda *_: 1 / 0)
    frames = frames_of(host.core)
    _, told = saved(host.core, lambda: host.core.mda.run(useq.MDASequence(z_plan=FEW)))
    assert len(frames) == 5
    assert "ZeroDivisionError" in told[0]


def test_when_the_disk_stands_still_the_memory_is_bounded_and_what_was_skipped_is_told(
    host, monkeypatch, scheduler, tmp_path
):
    monkeypatch.setattr(listener_module, "MOST_WAITING_BYTES", 200_000)
    plan = useq.MDASequence(z_plan=FEW, time_plan={"interval": 0, "loops": 40})
    told = []
    with acqlive.listen(
        host.core, diameter={"none": 2}, out=tmp_path, scheduler=scheduler, warn=told.append
    ) as listener:
        recorder = psutil.Process(listener._recorder.pid)
        family = [recorder, *recorder.children()]  # on Windows, a launcher stands before Python
        for process in family:
            process.suspend()
        try:
            host.core.mda.run(plan)
            assert (host.simulator.frames, listener._tap.queue.qsize() < 25) == (200, True)
            wait_for(lambda: told)
        finally:
            for process in family:
                process.resume()
    assert "The disk is too slow" in told[0]
    assert any(text.startswith("acqlive skipped") and text.endswith("to (t=39, z=4).") for text in told)
    assert 2 < sum(stack.complete for stack in acqlive.open_session(tmp_path).stacks) < 40


def test_the_hosts_run_goes_on_though_the_recorder_dies_and_a_callback_raises(host, scheduler, tmp_path):
    told = []

    def warn(text):
        told.append(text)
        raise RuntimeError(text)

    with acqlive.listen(host.core, diameter=2, out=tmp_path, scheduler=scheduler, warn=warn) as listener:
        host.core.mda.events.frameReady.connect(lambda: host.simulator.frames == 7 and listener._recorder.kill())
        host.core.mda.run(useq.MDASequence(z_plan=FEW, time_plan={"interval": 0, "loops": 20}))
    assert host.simulator.frames == 100
    assert "has stopped listening" in told[-1]


def test_what_is_wrong_with_the_request_is_raised_at_once(host, tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(FileError, match="Cannot start a session"):
        acqlive.listen(host.core, diameter=2, out=tmp_path / "file/run")
    with pytest.raises(acqlive.MicroscopeError, match="positive length"):
        acqlive.listen(host.core, diameter=2, pitch=0, out=tmp_path / "run")


def test_the_window_shows_the_results_of_another_process_as_they_arrive(host, scheduler, tmp_path):
    bench = Workbench(scheduler)
    results = bench.results
    try:
        with acqlive.listen(host.core, diameter=2, method="centroid", out=tmp_path, scheduler=scheduler):
            results.open(tmp_path).result()
            assert (results.state.stacks, results.state.pending) == ((), True)
            for index in range(2):
                host.core.mda.run(useq.MDASequence(z_plan=Z))
                wait_for(lambda: (review := results.state.review) and review.stack.index == index and len(review.table))  # noqa: B023
        wait_for(lambda: not results.state.pending and len(bench.tracks.state.tracks.stacks) == 2)
        assert not results.state.can_resume
    finally:
        bench.close()


@needs_adapters
@pytest.mark.thorough
def test_the_manuals_script_runs(tmp_path):
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=LONGEST_WAIT_S, check=True)
    assert [line[:12] for line in done.stdout.splitlines()] == ["Time point 0", "Time point 1"]


@needs_adapters
@pytest.mark.thorough
def test_the_manuals_qt_program_runs_and_keeps_qts_signals(tmp_path):
    driver = f"""
names = {{"__name__": "the_program"}}
exec({QT_PROGRAM!r}, names)
names["verdict"].returned.connect(names["app"].quit)
names["app"].exec()
print(type(names["core"].mda.events).__name__, names["verdict"].text())
"""
    command = [sys.executable, "-c", driver]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=LONGEST_WAIT_S, check=True)
    assert done.stdout.startswith("QMDASignaler Stack 0: ")
