"""Messages that can reach the window name its buttons and fields, and no flag or command."""

import ast
import re
from pathlib import Path

import pytest

from acqlive.control.window_words import in_window_words
from acqlive.files.session_folder import unused_name

ROOT = Path(__file__).parents[2]
OF_THE_TERMINAL = re.compile(r"(?<![\w-])--[a-z]|`acqlive |[a-z]\(s\)")
NEVER_SHOWN = ("window_words.py", "file_info.py", "obstacles.py")  # the last says why no window opens


def sentences(path):
    """Its strings, with a word in place of each value that is put into them."""
    tree = ast.parse(path.read_text("utf-8"))
    unsaid = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    unsaid |= {id(part) for node in ast.walk(tree) if isinstance(node, ast.JoinedStr) for part in node.values}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in unsaid:
            yield node.value


def test_no_message_names_a_flag():
    paths = [path for package in ("acqlive", "analysis", "devices") for path in (ROOT / package).rglob("*.py")]
    said = [
        (p.name, in_window_words(text))
        for p in paths
        if "cli" not in p.relative_to(ROOT).parts
        for text in sentences(p)
    ]
    assert len(said) > 1000
    assert [(name, text) for name, text in said if name not in NEVER_SHOWN and OF_THE_TERMINAL.search(text)] == []


@pytest.mark.parametrize("name", ["run1", "phi-58", "2026-03-14", "run1-2"])
def test_folders_are_numbered_on_and_a_users_own_number_stays(name, tmp_path):
    folder = tmp_path / name
    for _ in range(3):
        folder.mkdir()
        folder = unused_name(folder)
    assert folder.name == f"{name}-4"
