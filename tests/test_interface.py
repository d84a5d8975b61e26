"""Scripts that were written for a release keep working."""

import json
from pathlib import Path

import numpy as np
import pytest

import acqlive
from interface import commands, describe, public_names

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = [json.loads(path.read_text("utf-8")) for path in sorted(FIXTURES.glob("interface-*.json"))]


def released(part):
    return [pytest.param(name, then, id=name) for release in RELEASES for name, then in release[part].items()]


def positional(parameters):
    return [each for each in parameters if "positional" in each.split()[1]]


def without_default(parameter):
    return " ".join(parameter.split()[:2])


def is_optional(parameter):
    _, kind, *default = parameter.split()
    return bool(default) or kind.startswith("var_")


@pytest.mark.parametrize(("name", "then"), released("names"))
def test_a_public_name_takes_the_arguments_and_has_the_attributes_that_it_had(name, then):
    now = describe(public_names()[name])
    assert set(then["attributes"]) <= set(now["attributes"])
    for call, before in then["calls"].items():
        after = now["calls"][call]
        assert set(before) <= {*after, *map(without_default, after)}  # one that was required may have become optional
        assert positional(after)[: len(positional(before))] == positional(before)
        assert [each for each in after if each not in before and not is_optional(each)] == []


@pytest.mark.parametrize(("name", "then"), released("commands"))
def test_a_command_takes_the_flags_that_it_took(name, then):
    now = commands()[name]
    for flag, before in then.items():  # one that was required may have become optional
        assert now[flag] == before or ("required" in before and now[flag].startswith(before.removesuffix("required")))
    assert [flag for flag in now if flag not in then and now[flag].endswith("required")] == []


@pytest.mark.parametrize("release", RELEASES)
def test_the_table_begins_with_the_columns_that_it_had(release):
    table = acqlive.locate(np.zeros((12, 30, 30)), 2, 0.2, method="centroid")
    assert list(table)[: len(release["columns"])] == release["columns"]


def test_a_saved_session_has_the_attributes_that_it_had():
    session = acqlive.open_session(FIXTURES / "format-1/session")
    assert {"path", "settings", "note", "stacks", "record", "warnings"} <= set(dir(session))
    assert {"index", "path", "frame", "channel", "series", "voxel_um", "complete", "result"} <= set(
        dir(session.stacks[0])
    )
    assert session.record == json.loads((session.path / "session.json").read_text("utf-8"))
