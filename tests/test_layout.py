"""The three packages, and the folders in them, keep to their layers."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

import acqlive

ROOT = Path(__file__).parent.parent
QT = {"PyQt5", "PyQt6", "PySide6", "qtpy", "pyqtgraph"}
MICRO_MANAGER = {"pymmcore", "pymmcore_plus", "useq"}
ORDER = {
    "acqlive": "_analysis _devices remedies errors files events calibration pipeline runs results control gui cli",
    "acqlive.gui": "obstacles widgets setup calibrate acquire results help menus message_bar main_window app",
    "acqlive_analysis": (
        "errors kernels options settings clipping missing stack table ellipsoid blocks "
        "detection refinement quality structure exposure calibration following compiling locating suggesting"
    ),
}
MOST_LOOSE = 12


def folder_of(package):
    return Path(find_spec(package).origin).parent


def files_of(module):
    origin = Path(find_spec(module).origin)
    return origin.parent.rglob("*.py") if origin.stem == "__init__" else [origin]


def imported(file):
    """The full name of everything that a file imports, also inside a function or for types alone."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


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
    assert {(file.name, name) for file in files for name in imported(file) if name.split(".")[0] in forbidden} == set()


@pytest.mark.parametrize("package", ORDER)
def test_each_part_of_a_package_imports_only_those_before_it(package):
    order = ORDER[package].split()
    backwards = set()
    for part in order:
        for file in files_of(f"{package}.{part}"):
            parts = {
                name.removeprefix(f"{package}.").partition(".")[0]
                for name in imported(file)
                if name.startswith(f"{package}.")
            }
            backwards |= {(file.name, other) for other in parts if other in order[order.index(part) + 1 :]}
    assert backwards == set()


@pytest.mark.parametrize("package", ORDER)
def test_every_part_has_its_place_in_the_order_and_few_lie_loose(package):
    folder = folder_of(package)
    modules = {file.stem for file in folder.glob("*.py")}
    folders = {file.parent.name for file in folder.glob("*/__init__.py")}
    assert (modules | folders) - {"__init__", "__main__"} == set(ORDER[package].split())
    assert len(modules) <= MOST_LOOSE


@pytest.mark.parametrize("package", ["acqlive", "acqlive_analysis", "acqlive_devices"])
def test_no_module_shadows_a_public_name(package):
    assert {path.stem for path in folder_of(package).iterdir()} & set(import_module(package).__all__) == set()


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(file.relative_to(folder_of(package).parent).with_suffix("").parts): file
        for package in ("acqlive", "acqlive_analysis", "acqlive_devices")
        for file in folder_of(package).rglob("*.py")
    }
    needs = {name: set(imported(file)) & set(modules) for name, file in modules.items()}
    assert len(list(TopologicalSorter(needs).static_order())) == len(modules)


def test_a_worker_loads_neither_qt_nor_micro_manager():
    code = "import sys, acqlive.pipeline.task, acqlive.pipeline.local_cluster; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "acqlive_analysis" in loaded
    assert not (QT | MICRO_MANAGER) & set(loaded)


def test_every_public_name_resolves():
    assert [getattr(acqlive, name).__name__ for name in acqlive.__all__] == acqlive.__all__
