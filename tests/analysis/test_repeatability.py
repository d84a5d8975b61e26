"""One stack gives one table, to the last bit, however the process came to analyse it."""

import multiprocessing
import os
import subprocess
import sys

import numba
import numpy as np
import pandas as pd
import pytest

import acqlive
from scenes import render
from waiting import LONGEST_WAIT_S

SHAPE = (30, 80, 80)
VOXEL = (0.2, 0.16, 0.16)
LOCATE_EACH = """
import sys, numpy, acqlive
for name in sys.argv[1:]:
    diameter = (1.7, 2.5) if name == "binary" else 2
    acqlive.locate(numpy.load(f"{name}.npy"), diameter, (0.2, 0.16, 0.16)).to_pickle(f"{name}.pickle")
"""


@pytest.mark.thorough
def test_the_number_of_threads_does_not_matter(monkeypatch):
    expected = acqlive.locate(render("glass", SHAPE).stack, 2, VOXEL)
    for threads in (1, 5):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        pd.testing.assert_frame_equal(
            acqlive.locate(render("glass", SHAPE).stack, 2, VOXEL), expected, check_exact=True
        )


@pytest.mark.thorough
def test_freshly_compiled_and_cached_kernels_agree_in_any_order(tmp_path):
    def tables_from_a_new_process(*names):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
        subprocess.run([sys.executable, "-c", LOCATE_EACH, *names], cwd=tmp_path, env=environment, check=True)
        return pd.concat([pd.read_pickle(tmp_path / f"{name}.pickle") for name in sorted(names)])

    for name in ("glass", "binary"):
        np.save(tmp_path / f"{name}.npy", render(name, SHAPE).stack)
    compiled = tables_from_a_new_process("glass", "binary")
    cached = tables_from_a_new_process("binary", "glass")
    pd.testing.assert_frame_equal(cached, compiled, check_exact=True)


@pytest.mark.skipif(sys.platform != "linux", reason="only there is forking safe")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.thorough
def test_a_process_that_is_forked_after_a_locate_can_locate_too():
    request = render("glass", SHAPE).stack, 2, VOXEL
    expected = acqlive.locate(*request)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        forked = pool.apply_async(acqlive.locate, request).get(LONGEST_WAIT_S)
    pd.testing.assert_frame_equal(forked, expected, check_exact=True)
