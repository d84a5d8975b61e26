"""Schedules, useq's sequences as plans, and the files that hold plans and positions. No microscope is needed."""

import json
from itertools import product

import numpy as np
import pytest
import useq
from hypothesis import given
from hypothesis import strategies as st

from acqlive import FileError, MicroscopeError, Ramp, ScanPlan
from acqlive.control.progress import Progress
from acqlive.events import PlaneTaken, StackSaved
from acqlive.runs.plans.plan_files import read_positions, read_sequence, sequence_to_json, write_positions
from acqlive.runs.plans.schedule import Schedule, read_times
from acqlive.runs.plans.sequences import experiment_of, from_here, sequence_of

Z = {"bottom": 2, "top": 4, "step": 0.5}
PLACES = [{"x": 0, "y": 0, "z": 10}, {"x": 30, "y": -5, "z": 12}]
MICRO_MANAGER_2 = {
    "format": "Micro-Manager Property Map",
    "map": {
        "StagePositions": {
            "array": [
                {
                    "Label": {"type": "STRING", "scalar": "Rand <1>"},
                    "DevicePositions": {
                        "array": [
                            {"Device": {"scalar": "Nosepiece"}, "Position_um": {"array": [4321.0]}},
                            {"Device": {"scalar": "Z"}, "Position_um": {"array": [7.5]}},
                            {"Device": {"scalar": "XY"}, "Position_um": {"array": [-120.0, 33.25]}},
                        ]
                    },
                }
            ]
        }
    },
}
MICRO_MANAGER_1 = {
    "VERSION": 3,
    "POSITIONS": [
        {
            "LABEL": "Rand <1>",
            "DEVICES": [
                {"DEVICE": "Nosepiece", "AXES": 1, "X": 4321.0, "Y": 0, "Z": 0},
                {"DEVICE": "Z", "AXES": 1, "X": 7.5, "Y": 0, "Z": 0},
                {"DEVICE": "XY", "AXES": 2, "X": -120.0, "Y": 33.25, "Z": 0},
            ],
        }
    ],
}


def experiment(direction=1, **plan):
    return experiment_of(useq.MDASequence(**{"z_plan": Z} | plan), direction, lambda: (20.0, 10.0))


def scanned_um(visit):
    return [visit.scan.positions_um[row] for row in visit.scan.scan_order]


def times_s(schedule):
    return schedule.delay_s + np.cumsum([0, *schedule.intervals_s()])


@given(st.integers(3, 300), st.floats(0.5, 100), st.floats(1.01, 1000))
def test_a_logarithmic_schedule_grows_by_one_factor_from_its_first_interval_to_its_end(points, first_s, stretch):
    until_s = stretch * first_s * (points - 1)
    times = times_s(Schedule.logarithmic(points, first_s, until_s))
    assert (len(times), times[1], times[-1]) == pytest.approx((points, first_s, until_s), rel=1e-5)
    factors = np.diff(times)[1:] / np.diff(times)[:-1]
    assert factors == pytest.approx(factors[0], rel=1e-4)


@given(st.lists(st.integers(0, 10**8), min_size=1, max_size=30, unique=True))
def test_listed_times_come_back_from_the_saved_plan(milliseconds):
    times = np.sort(milliseconds) / 1000
    saved = sequence_to_json(sequence_of(ScanPlan(4, 2, 0.5, ramp=Ramp("laser", 5, 9)), Schedule.listed(times)))
    again = experiment_of(useq.MDASequence.model_validate_json(saved), 1)
    assert times_s(again.schedule) == pytest.approx(times, abs=1e-5)
    assert again.visits[0].scan == ScanPlan(4, 2, 0.5, ramp=Ramp("laser", 5, 9))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("0, 30 s, 2 min, 1.5 h", [0, 30, 120, 5400]), ("0;1,5 min;", [0, 90]), (" 0 10 1e2 ", [0, 10, 100])],
)
def test_times_are_read_as_people_type_them(text, seconds):
    assert read_times(text) == seconds


@pytest.mark.parametrize("text", ["0, 1,5 min", "0, soon", "1:30", "2 m", "0, 20, 10", "5, 5", "-1, 3", ""])
def test_times_that_could_be_misread_are_refused(text):
    with pytest.raises(MicroscopeError):
        Schedule.listed(read_times(text))


@given(
    st.sampled_from(["tpcz", "tcpz", "ptcz", "cptz", "pctz"]), st.integers(1, 4), st.integers(1, 3), st.floats(-1, 1)
)
@pytest.mark.filterwarnings("ignore:Channels with skipped frames")
def test_the_stacks_are_those_of_useq_in_its_order(order, loops, every, offset):
    sequence = useq.MDASequence(
        axis_order=order,
        time_plan={"interval": 5, "loops": loops},
        stage_positions=PLACES,
        channels=["green", {"config": "red", "acquire_every": every, "z_offset": offset}],
        z_plan={"relative": [1, 0, -1]},
    )
    ours = experiment_of(sequence, 1)
    steps = list(ours.steps())
    events = list(sequence)
    assert len(steps) == ours.stacks
    assert [(*vars(step.key).values(), *step.visit.xy_um) for step in steps] == [
        (event.index["p"], event.channel.config, event.index["t"], event.x_pos, event.y_pos) for event in events[::3]
    ]
    assert np.ravel([scanned_um(step.visit) for step in steps]) == pytest.approx(
        [event.z_pos for event in events], abs=1e-3
    )


@pytest.mark.parametrize(("direction", "go_up"), [*product((1, -1), (True, False))])
def test_a_stack_is_taken_deep_to_shallow_whichever_way_the_z_plan_runs(direction, go_up):
    (visit,) = experiment(direction, z_plan=Z | {"go_up": go_up}).visits
    assert scanned_um(visit) == [4, 3.5, 3, 2.5, 2][::direction]
    (visit,) = experiment(direction, metadata={"acqlive": {"order": "shallow-to-deep"}}).visits
    assert scanned_um(visit) == [2, 2.5, 3, 3.5, 4][::direction]


def test_no_plane_passes_the_end_of_a_range_that_its_step_does_not_divide():
    assert max(scanned_um(experiment(z_plan=Z | {"step": 0.3}).visits[0])) <= 4


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ({"axis_order": "tpzc", "channels": ["a", "b"]}, "z is not the fastest axis"),
        ({"axis_order": "tcz", "stage_positions": PLACES}, "does not include the plan's `stage_positions`"),
        ({"z_plan": {"range": 4, "step": 1}}, "relative `z_plan`, but no z"),
        ({"grid_plan": {"rows": 2, "columns": 2}}, "relative `grid_plan`, but no x and y"),
        ({"z_plan": None}, "no `z_plan`"),
        ({"z_plan": {"absolute": [1, 2, 4]}}, "not evenly spaced"),
        ({"channels": [{"config": "a", "do_stack": False}]}, "do_stack"),
        ({"channels": [{"config": "a"}, {"config": "a", "group": "Other"}]}, "Two channels are named a"),
        ({"autofocus_plan": {"axes": ["p"]}, "z_plan": {"range": 4, "step": 1}}, "autofocus_plan"),
        ({"stage_positions": [{"x": 1, "y": 2}, {"z": 3}]}, "Only some positions"),
        ({"metadata": {"acqlive": {"oder": "shallow-to-deep"}}}, "metadata for acqlive"),
        ({"channels": ["a"], "metadata": {"acqlive": {"channels": {"b": {"diameter": 2}}}}}, "channel 'b'"),
    ],
)
def test_what_cannot_be_done_safely_is_refused_by_name(plan, words):
    with pytest.raises(MicroscopeError, match=words):
        experiment(**plan)


def test_a_relative_plan_counts_from_the_present_place_and_a_grid_from_the_field():
    grid = {"rows": 2, "columns": 2, "overlap": 10}
    sequence = from_here(useq.MDASequence(z_plan={"above": 2, "below": 0, "step": 1}, grid_plan=grid), 7, (100, 50))
    visits = experiment_of(sequence, 1, lambda: (20.0, 10.0)).visits
    assert [visit.xy_um for visit in visits] == [(91, 54.5), (109, 54.5), (109, 45.5), (91, 45.5)]
    assert [visit.position for visit in visits] == [0, 1, 2, 3]
    assert scanned_um(visits[3]) == [9, 8, 7]


@pytest.mark.parametrize(("interval_s", "total_s"), [(100, 220), (3, 60)])
def test_the_duration_and_the_time_left_count_every_position_and_channel(interval_s, total_s):
    plan = experiment(stage_positions=PLACES, channels=["a", "b"], time_plan={"interval": interval_s, "loops": 3})
    assert plan.duration_s(lambda visit: visit.planes * 1.0) == total_s
    progress = Progress(plan, plane_s={"a": 1.0, "b": 1.0})
    for index, taken in product(range(2), range(1, 6)):
        progress = progress.after(PlaneTaken(index, taken, 5, 0, 0, 0, 0), now=5 * index + taken - 1)
        progress = progress.after(StackSaved(index, None, 5, 5)) if taken == 5 else progress
    assert progress.remaining_s(now=10) == total_s - 10


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_plan_is_read_as_any_editor_saves_it(tmp_path, encoding, newline):
    text = (
        "# µm\nchannels: [grün]\nz_plan: {bottom: 010, top: 1.2e+1, step: 0.5}\ntime_plan: {interval: 1e2, loops: 2}\n"
    )
    (path := tmp_path / "plan.yaml").write_text(text, encoding, newline=newline)
    plan = experiment_of(read_sequence(path), 1)
    assert (plan.visits[0].channel_name, plan.visits[0].scan, plan.schedule.last_s) == (
        "grün",
        ScanPlan(10, 12, 0.5),
        100,
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("z_plan: {range: 4, step: 1}\nchanels: [a]", "the key chanels"),
        ("channels: [{config: a, exposur: 5}]", "the key channels.exposur"),
        ("channels: [a]\nchannels: [b]", "given twice"),
        ("time_plan: {interval: 1:30, loops: 3}", "hours or minutes"),
        ("z_plan: {range: 4, step: 0,5}", "decimal comma"),
        ("time_plan: {interval: 5 min, loops: 3}", "time_plan.interval: .* Times are in s"),
        ("", "not a plan"),
    ],
)
def test_a_plan_that_would_be_misread_is_refused(tmp_path, text, words):
    (path := tmp_path / "plan.yaml").write_text(text)
    with pytest.raises(FileError, match=words):
        read_sequence(path)


@pytest.mark.parametrize("suffix", ["yaml", "json"])
def test_what_useq_writes_is_read(tmp_path, suffix):
    plan = {"time_plan": {"interval": 90, "loops": 3}, "grid_plan": {"rows": 1, "columns": 2}, "channels": ["a"]}
    sequence = useq.MDASequence(z_plan=Z, stage_positions=PLACES, **plan)
    (path := tmp_path / f"plan.{suffix}").write_text(
        sequence.yaml() if suffix == "yaml" else sequence.model_dump_json()
    )
    assert read_sequence(path) == sequence


@pytest.mark.parametrize("content", [MICRO_MANAGER_1, MICRO_MANAGER_2])
def test_a_list_from_micro_manager_is_read_for_the_stages_in_use(tmp_path, content):
    (path := tmp_path / "PositionList.pos").write_text(json.dumps(content))
    told = []
    positions = read_positions(path, "XY", "Z", told.append)
    assert positions == [useq.Position(x=-120, y=33.25, z=7.5, name="Rand <1>")]
    assert "Nosepiece" in told[0]
    assert read_positions(path, "XY", "Piezo", told.append)[0].z is None
    with pytest.raises(FileError, match="the XY stage of this microscope is Table"):
        read_positions(path, "Table", "Z", told.append)
    write_positions(path, positions)
    assert read_positions(path, "XY", "Z", told.append) == positions
