"""The first run after an install: what is compiled, by whom, and where it is kept."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import acqlive_analysis
from acqlive_analysis.compiling.background import FOR_A_FIRST_LOOK, FOR_ALL, compilation
from acqlive_analysis.kernels.declaring import KERNELS, is_cached
from scenes import render

ONE_KERNEL = """
import numpy
from acqlive_analysis.compiling.background import compilation
from acqlive_analysis.detection.overlaps import _drop_lesser
from acqlive_analysis.kernels.declaring import cache_folder

names = ["acqlive_analysis.detection.overlaps:_drop_lesser"]
compilation(names).wait(names)
keep = numpy.ones(2, bool)
_drop_lesser(keep, numpy.array([[0, 1]]))
print(keep.tolist(), len(_drop_lesser.stats.cache_hits), cache_folder(_drop_lesser), sep=";")
"""
# Permissions do not stop an administrator, so here numba is told that it cannot write beside the source or at home.
READ_ONLY = """
from numba.core import caching

def refuse(locator):
    raise PermissionError

for name in dir(caching):
    if "InTree" in name or "UserWide" in name:
        getattr(caching, name).ensure_cache_path = refuse
import acqlive_devices.sim.packing
"""


def run(code, *arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=inherited | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip().split(";"), done.stderr


def test_every_kernel_is_on_the_list_and_is_cached_in_the_end():
    sources = Path(acqlive_analysis.__file__).parent.rglob("*.py")
    declared = sum(len(re.findall("^@kernel$", path.read_text("utf-8"), re.MULTILINE)) for path in sources)
    assert len(set(FOR_ALL)) == len(FOR_ALL) == declared
    compilation().wait()
    assert all(is_cached(KERNELS[name]) for name in FOR_ALL)


def test_another_process_compiles_and_the_user_is_told_once(tmp_path):
    (result, loaded, _), told = run(ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    assert (result, loaded) == ("[True, False]", "1")
    assert told.startswith("Compiling the analysis")
    assert told.endswith("Compiled 1 of 1 functions.\n")
    assert run(ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))[1] == ""


def test_a_kernel_is_compiled_at_its_first_call_if_the_other_processes_fail(tmp_path):
    broken = "import sys; sys.executable += '-gone'"
    (result, loaded, _), _ = run(broken + ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    assert (result, loaded) == ("[True, False]", "0")


def test_a_read_only_install_and_home_leave_the_temporary_folder(tmp_path):
    (result, _, folder), _ = run(READ_ONLY + ONE_KERNEL, TMPDIR=str(tmp_path))
    assert result == "[True, False]"
    assert Path(folder).is_relative_to(tmp_path)


@pytest.mark.skipif(sys.platform == "win32", reason="there, each user has a temporary folder of their own")
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    folder = tmp_path / f"acqlive-kernels-{os.getuid()}"
    folder.mkdir()
    folder.chmod(0o777)
    assert run(READ_ONLY + ONE_KERNEL, TMPDIR=str(tmp_path))[0] == ["[True, False]", "0", "None"]
    assert list(folder.iterdir()) == []


@pytest.mark.thorough
def test_a_first_look_and_a_fit_call_only_their_own_kernels_and_with_the_declared_types(tmp_path):
    np.save(tmp_path / "stack.npy", render("glass", (30, 96, 96)).stack)
    code = """
import sys, numpy, acqlive
from acqlive_analysis.kernels.declaring import KERNELS, signature
from acqlive_analysis.quality.first_look import first_look
from acqlive_analysis.refinement import searching
from acqlive_analysis.refinement.joint import fit

stack, voxel = numpy.load(sys.argv[1]), (0.2, 0.16, 0.16)
stack = stack.clip(max=numpy.quantile(stack, 0.99).astype(stack.dtype))
first_look(stack, voxel, acqlive.LocateSettings(2))
print(*(name for name, kernel in KERNELS.items() if kernel.signatures), end=";")
fit.MANY_VOXELS = searching.MANY_VOXELS = 0
fit.PSF_SPHERES = 50
acqlive.analyse(stack, 2, voxel, start_from=acqlive.analyse(stack, 2, voxel)).quality
print(*(name for name, kernel in KERNELS.items() if set(kernel.signatures) - {signature(kernel)}))
"""
    (looked_with, undeclared), _ = run(code, tmp_path / "stack.npy")
    assert set() < set(looked_with.split()) <= set(FOR_A_FIRST_LOOK)
    assert undeclared == ""


@pytest.mark.thorough
def test_the_first_demo_tells_of_its_progress_and_gives_the_results_in_order(tmp_path):
    code = "import acqlive.cli; acqlive.cli.main()"
    arguments = "demo", "--headless", "--stacks", 3, "--out", tmp_path / "run"
    lines, told = run(code, *arguments, NUMBA_CACHE_DIR=str(tmp_path / "kernels"))
    assert told.count("Compiling the analysis") == 1
    assert f"Compiled {len(FOR_ALL)} of {len(FOR_ALL)} functions." in told
    assert re.findall(r"^stack (\d):", ";".join(lines), re.MULTILINE) == ["0", "1", "2"]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the system says where the home folder is")
def test_micro_manager_loads_with_a_home_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch(mode=0o444)
    read_only = "import os; real = os.access; os.access = lambda path, mode: mode != os.W_OK and real(path, mode)"
    code = f"{read_only}; import acqlive; acqlive.acquire; print(os.environ['PYMM_LOG_FILE'])"
    (log,), _ = run(code, XDG_DATA_HOME=str(tmp_path / "file" / "data"), TMPDIR=str(tmp_path), PYMM_LOG_FILE="")
    assert Path(log).is_relative_to(tmp_path)
