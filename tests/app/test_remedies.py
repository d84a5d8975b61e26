"""A message carries its remedy as data, and the terminal, the window and Python each have their own words for it."""

import ast
import pickle
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import acqlive
from acqlive import Finding, Remedy
from acqlive.control.messages import Messages
from acqlive.files.session_folder import SessionFolder, unused_name
from acqlive.files.stack_key import StackKey
from acqlive.files.stack_result import Unsaved, failure
from acqlive.remedies import COMMANDS, Text, advice, for_the_terminal, for_the_window
from interface import commands

ROOT = Path(__file__).parents[2]
SOURCE = [path for package in ("acqlive", "analysis", "devices") for path in (ROOT / package).rglob("*.py")]
OF_THE_TERMINAL = re.compile(r"(?<![\w-])--[a-z]|`acqlive |[a-z]\(s\)")
NEVER_IN_THE_WINDOW = ("remedies.py", "file_info.py", "obstacles.py")  # the last says why no window opens


def nodes(path):
    return list(ast.walk(ast.parse(path.read_text("utf-8"))))


def sentences(path):
    """Its strings, without the docstrings."""
    found = nodes(path)
    unsaid = {id(node.value) for node in found if isinstance(node, ast.Expr)}
    return [n.value for n in found if isinstance(n, ast.Constant) and isinstance(n.value, str) and id(n) not in unsaid]


def test_only_the_terminal_names_a_flag():
    paths = [p for p in SOURCE if "cli" not in p.relative_to(ROOT).parts and p.name not in NEVER_IN_THE_WINDOW]
    said = [(path.name, text) for path in paths for text in sentences(path)]
    assert len(said) > 1000
    assert [(name, text) for name, text in said if OF_THE_TERMINAL.search(text)] == []


def test_every_remedy_is_a_flag_or_a_command_that_exists():
    calls = [node for path in SOURCE for node in nodes(path) if isinstance(node, ast.Call)]
    names = {getattr(call.args[0], "value", "") for call in calls if getattr(call.func, "id", "") == "Remedy"} - {""}
    known = {f"`acqlive {name}`" for name in commands()} | {flag for own in commands().values() for flag in own}
    assert len(names) > 15
    assert {for_the_terminal(Text(Remedy(name))) for name in names} - known == set()
    assert set(COMMANDS) <= set(acqlive.__all__)


def test_one_error_in_three_wordings(tmp_path, command, capsys):
    np.save(tmp_path / "a.npy", np.zeros((9, 9, 9)))
    with pytest.raises(acqlive.FileError) as caught:
        acqlive.locate(tmp_path / "a.npy", 2)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.remedy == Remedy("voxel", ("Z", "Y", "X"))
    assert str(error).endswith("Give it in µm with `voxel=(z, y, x)`.")
    assert command("locate a.npy --diameter 2 --out a.csv") == 1
    assert capsys.readouterr().err.endswith("Give it in µm with --voxel Z Y X.\n")
    messages = Messages()
    messages.fail(error)
    assert messages.all[0].text.endswith("Give it in µm with “Voxel size”.")


def test_a_remedy_that_the_window_lacks_is_left_out_and_a_files_name_is_never_reworded():
    text = Text("x --voxel 1.csv exists. Choose another name", ", or give ", Remedy("overwrite", True), ".")
    assert for_the_window(Text("Stack 2: ", text)) == "Stack 2: x --voxel 1.csv exists. Choose another name."
    assert for_the_terminal(text).endswith("name, or give --overwrite.")
    assert text.endswith("name, or give `overwrite=True`.")


def test_a_finding_is_followed_by_how_to_do_it():
    findings = Finding("a", "Bright: analyse again.", Remedy("dark", False)), Finding("b", "Dim: look.")
    assert for_the_terminal(advice(*findings)) == "Bright: analyse again, using no --dark. Dim: look."
    assert for_the_window(advice(*findings)) == "Bright: analyse again. Dim: look."
    assert "using `dark=False`." in advice(*findings)


def test_a_stored_error_keeps_its_remedy(tmp_path):
    session = shutil.copytree(ROOT / "tests/fixtures/format-1/session", tmp_path / "run")
    error = acqlive.AnalysisError(Text("No cluster. Go on", ", without ", Remedy("scheduler"), "."))
    folder = SessionFolder(session, resuming=True)
    folder.store(Unsaved(failure(0, folder.stack_path(0), StackKey(), error)))
    assert for_the_terminal(acqlive.open_session(session).stacks[0].result.error).endswith("without --scheduler.")


def test_a_warning_reads_as_a_plain_string():
    """Test runners and loggers send it to other processes."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.warn(Text("Use ", Remedy("resume")), stacklevel=1)
    assert type(str(caught[0].message)) is str


@pytest.mark.parametrize("name", ["run1", "phi-58", "2026-03-14", "run1-2"])
def test_folders_are_numbered_on_and_a_users_own_number_stays(name, tmp_path):
    folder = tmp_path / name
    for _ in range(3):
        folder.mkdir()
        folder = unused_name(folder)
    assert folder.name == f"{name}-4"
