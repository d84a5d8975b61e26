"""The three packages keep to their layers."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import acqlive

ROOT = Path(__file__).parent.parent
QT = {"PyQt5", "PyQt6", "PySide6", "qtpy", "pyqtgraph"}
MICRO_MANAGER = {"pymmcore", "pymmcore_plus", "useq"}


def imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.partition(".")[0]


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("analysis", {"acqlive", "acqlive_devices"} | QT | MICRO_MANAGER),
        ("devices", {"acqlive", "acqlive_analysis"} | QT),
        ("acqlive", QT),
    ],
)
def test_imports_keep_to_the_layers(folder, forbidden):
    files = [file for file in (ROOT / folder).rglob("*.py") if not file.is_relative_to(ROOT / "acqlive" / "gui")]
    assert files
    assert {(file.name, name) for file in files for name in imported(file) if name in forbidden} == set()


def test_a_worker_loads_neither_qt_nor_micro_manager():
    code = "import sys, acqlive.pipeline.task, acqlive.pipeline.local_cluster; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "acqlive_analysis" in loaded
    assert not (QT | MICRO_MANAGER) & set(loaded)


def test_every_public_name_resolves():
    assert [getattr(acqlive, name).__name__ for name in acqlive.__all__] == acqlive.__all__
