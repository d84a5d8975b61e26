"""Each stack's position, channel and time point, and the series that follow from them."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from acqlive import StackResult
from acqlive.files.saved_stack import each_frame, stack_in_file
from acqlive.files.session_record import Source
from acqlive.files.sources import with_keys
from acqlive.files.time_series import series_of


def source(name, **stated):
    return Source(**{"path": f"/data/Pos7_5min/{name}.tif", "series": 0, "channel": 0, "voxel_um": (1, 1, 1)} | stated)


def at_once(names, **stated):
    return with_keys([source(name, **stated) for name in names.split()])


def one_by_one(names):
    known = []
    for name in names.split():
        known += with_keys([source(name)], known)
    return known


def analysed(sources, times=None):
    """The files' own `times`, if they have any. A scan takes 2.4 s."""
    stacks = [stack_in_file(index, each) for index, each in enumerate(each_frame(sources))]
    times = times or [stack.source.time_s for stack in stacks]
    return [
        replace(stack, result=StackResult(stack.index, stack.path, time_s=time_s, scan_s=2.4))
        for stack, time_s in zip(stacks, times, strict=True)
    ]


def keys(sources):
    return [(each.key.position, each.key.channel, each.key.time_point) for each in sources]


def in_short(sources):
    return " ".join(
        f"{position}{channel or ':'}:{time_point}".replace("::", ":") for position, channel, time_point in keys(sources)
    )


@pytest.mark.parametrize("keyed", [at_once, one_by_one])
@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("gel_t0 gel_t1 gel_t2", "0:0 0:1 0:2"),
        ("Pos0 Pos1 Pos4", "0:0 1:0 4:0"),
        ("ch0 ch1", "0ch0:0 0ch1:0"),
        ("a_Pos1_ch0_t0 a_Pos1_ch1_t0 a_Pos0_ch0_t0 a_Pos1_ch0_t1", "1ch0:0 1ch1:0 0ch0:0 1ch0:1"),
        ("Pos0/stack_1 Pos1/stack_1 Pos0/stack_2", None),
        ("Pos0_10s Pos1_10s Pos0_20s Pos1_20s", "0:0 1:0 0:1 1:1"),
        ("x_w1_s1_t1 x_w1_s2_t1 x_w2_s1_t1 x_w1_s1_t2", "1w1:0 2w1:0 1w2:0 1w1:1"),
        ("s0 s1 s2", "0:0 0:1 0:2"),
        ("Series001 Series002", "0:0 0:1"),
        ("gel_t0 glass_t0 gel_t1 glass_t1", "0:0 1:0 0:1 1:1"),
        ("run1_t0 run2_t0 run1_t1 run2_t1", "0:0 1:0 0:1 1:1"),
        ("gel1_000 gel2_000 gel1_001 gel2_001", "0:0 1:0 0:1 1:1"),
        ("run1_0s run2_0s run1_10s", "0:0 1:0 0:1"),
        ("gel_003_63x gel_004_63x", "0:0 0:1"),
        ("gel_T25_001 gel_T25_002", "0:0 0:1"),
        ("gel_100ms_001 gel_100ms_002", "0:0 0:1"),
        ("gel_24h_t0 gel_24h_t1", "0:0 0:1"),
        ("001_gel_t0 002_gel_t1", "0:0 0:1"),
        ("gel_14-30-00 gel_14-30-30 gel_14-31-00", "0:0 0:1 0:2"),
        ("gel_10um_t0 gel_40um_t0 gel_10um_t1", "0:0 1:0 0:1"),
    ],
)
def test_names_give_the_keys_whether_the_files_come_together_or_one_by_one(keyed, names, expected):
    if expected is None:  # a watched folder has no subfolders of stacks
        keyed, expected = at_once, "0:0 1:0 0:1"
    assert in_short(keyed(names)) == expected


def test_bursts_at_two_ages_are_two_series_and_wavelengths_are_channels():
    assert in_short(at_once("gel_24h_t0 gel_24h_t1 gel_48h_t0 gel_48h_t1")) == "0:0 0:1 1:0 1:1"
    assert keys(at_once("gel_488_t0 gel_561_t0 gel_488_t1")) == [(0, "488", 0), (0, "561", 0), (0, "488", 1)]


@pytest.mark.parametrize("keyed", [at_once, one_by_one])
@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("gel_0s gel_10s gel_20s gel_50s", [0, 10, 20, 50]),
        ("gel_0.25min gel_0.5min gel_0min", [15, 30, 0]),
        ("gel_30s gel_1min gel_1min30s gel_2h", [30, 60, 90, 7200]),
        ("gel2_10_sec gel2_1,5_min gel2_0p5h", [10, 90, 1800]),
        ("t0ms t500ms t1000ms", [0, 0.5, 1]),
        ("gel_t0_0s gel_t1_12s", [0, 12]),
        ("gel_100ms_t0 gel_100ms_t1", [None, None]),
        ("gel_24h_t0 gel_24h_t1", [None, None]),
        ("3D_5um_w1_s1_t1", [None]),
    ],
)
def test_a_number_with_a_unit_of_time_is_the_stacks_time(keyed, names, times):
    assert [each.time_s for each in keyed(names)] == times
    assert {each.key.series for each in keyed(names)} == {keyed(names)[0].key.series}


def test_each_file_with_several_time_points_is_a_series_and_a_growing_one_keeps_its_own():
    assert in_short(each_frame(at_once("gel_1 gel_2", frames=2))) == "0:0 0:1 1:0 1:1"
    assert in_short(each_frame(at_once("gel_ch0 gel_ch1", frames=2))) == "0ch0:0 0ch0:1 0ch1:0 0ch1:1"
    begun = at_once("gel_1 gel_2")
    grown = with_keys([source("gel_1", frames=2), source("gel_2", frames=2)], begun)
    assert [each.key.position for each in grown] == [0, 1]


@pytest.mark.parametrize(
    ("names", "times", "expected"),
    [
        ("t10 t11 t8 t9", None, [(2, 0, None), (3, 1, None), (0, 2, None), (1, 3, None)]),
        ("t1 t2 t4 t5", None, [(0, 0, None), (1, 1, None), (2, 3, None), (3, 4, None)]),
        ("t0 t10 t20 t50", None, [(0, 0, None), (1, 1, None), (2, 2, None), (3, 5, None)]),
        ("1430 1500 1530", None, [(0, 0, None), (1, 1, None), (2, 2, None)]),
        ("1440 1450 1500", None, [(0, 0, None), (1, 1, None), (2, 2, None)]),
        ("t1 t2 t3", [1.21, 1.2, 1.22], [(0, 0, None), (1, 1, None), (2, 2, None)]),
        ("a b c d", [30, 0, 10.1, 40], [(1, 0, 0), (2, 1, 10.1), (0, 3, 30), (3, 4, 40)]),
        ("t1 t2 t2 t3", None, [(0, 0, None), (2, 1, None), (3, 2, None)]),
        ("g_50s g_0s g_10s g_20s", None, [(1, 0, 0), (2, 1, 10), (3, 2, 20), (0, 5, 50)]),
    ],
    ids=["by number", "a gap", "in tens", "clock", "over the hour", "own clocks", "by time", "again", "by its name"],
)
def test_stacks_are_put_in_order_by_their_times_or_else_their_names(names, times, expected):
    (series,) = series_of(analysed(at_once(names), times))
    assert [(each.index, each.slot, each.time_s) for each in series.moments] == expected


def test_each_stage_position_and_channel_is_a_series_of_its_own():
    sources = [source(name, series=n % 2, stated_position=n % 2) for n, name in enumerate(["t0", "t0", "t1", "t1"])]
    found = series_of(analysed(with_keys(sources)), interval_s=5)
    assert [[(each.index, each.time_s) for each in series.moments] for series in found] == [
        [(0, 0), (2, 5)],
        [(1, 0), (3, 5)],
    ]
    for names in ("Pos0 Pos1", "ch0 ch1"):
        assert [len(series.stacks) for series in series_of(analysed(at_once(names)))] == [1, 1]


@given(st.permutations([(position, time_point) for position in range(3) for time_point in range(8, 12)]))
def test_the_order_in_which_files_arrive_changes_no_series(arrivals):
    stacks = analysed(one_by_one(" ".join(f"gel_Pos{position}_t{time_point}" for position, time_point in arrivals)))
    assert len({stack.key for stack in stacks}) == len(arrivals)
    found = [[arrivals[moment.index] for moment in series.moments] for series in series_of(stacks)]
    assert found == [[(position, time_point) for time_point in range(8, 12)] for position in range(3)]
