"""`help()` teaches every public name."""

import doctest
import enum
import inspect
import re
import shutil
import typing
from pathlib import Path

import pytest

import acqlive
from acqlive_analysis.settings import OPTIONS
from acqlive_analysis.table import COLUMNS
from interface import is_method, public_names

PUBLIC = {f"{thing.__module__}.{thing.__name__}": thing for thing in public_names().values()}


def members(thing):
    """A class's own public methods and properties, without those that pydantic adds."""
    names = [name for name in vars(thing) if not name.startswith(("_", "model_"))] if inspect.isclass(thing) else []
    found = (getattr(thing, name) for name in names)
    return [member for member in found if inspect.isroutine(member) or hasattr(member, "__get__")]


def entries(thing, *titles):
    """The names that head an entry in these sections of a docstring."""
    sections = re.split(r"^(\w[\w ]*)\n-+\n", inspect.getdoc(thing), flags=re.MULTILINE)
    text = "".join(body for title, body in zip(sections[1::2], sections[2::2], strict=True) if title in titles)
    headings = re.findall(r"^([*\w][^:\n]*)", text, flags=re.MULTILINE)
    return {name.strip(" *") for heading in headings for name in heading.split(",")}


def arguments(thing):
    return {name for name in inspect.signature(thing).parameters if name != "self" and not name.startswith("_")}


@pytest.mark.parametrize("thing", PUBLIC.values(), ids=list(PUBLIC))
def test_each_argument_and_each_result_is_documented(thing):
    assert thing.__doc__
    if inspect.isclass(thing) and not issubclass(thing, Exception | enum.Enum):
        assert arguments(thing) - {"format_version"} <= entries(thing, "Parameters", "Attributes")
    for member in members(thing) if inspect.isclass(thing) else [thing]:
        assert member.__doc__, member
        if is_method(member):
            assert arguments(member) <= entries(member, "Parameters", "Other Parameters"), member
            assert inspect.signature(member).return_annotation is None or entries(member, "Returns", "Yields"), member


@pytest.mark.parametrize("function", [acqlive.locate, acqlive.analyse, acqlive.acquire])
def test_a_function_that_takes_the_settings_lists_them(function):
    assert set(OPTIONS) <= entries(function, "Parameters", "Other Parameters")


def test_locate_names_every_column():
    assert [column for column in COLUMNS if f"`{column}`" not in acqlive.locate.__doc__] == []


@pytest.mark.parametrize("name", [name for name in acqlive.__all__ if inspect.isfunction(getattr(acqlive, name))])
def test_the_type_that_a_function_returns_is_exported(name):
    returned = inspect.signature(getattr(acqlive, name)).return_annotation
    for kind in typing.get_args(returned) or [returned]:
        assert not kind.__module__.startswith("acqlive") or getattr(acqlive, kind.__name__) is kind


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_examples_run(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "fixtures/format-1/session", tmp_path / "run1")
    shutil.copy(tmp_path / "run1/stacks/0000.ome.tif", tmp_path / "stack.ome.tif")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(acqlive.Simulation, "named", lambda _: acqlive.Simulation(pixels=(160, 160), depth_um=12))
    examples = [doctest.DocTestParser().get_examples(thing.__doc__) for thing in PUBLIC.values()]
    assert sum(map(bool, examples)) > 20
    for lines in examples:
        exec("".join(line.source for line in lines), {"acqlive": acqlive})
