import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from acqlive.pipeline.local_cluster import NICENESS, local_cluster

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
if sys.platform != "win32":  # or one test would starve the cluster that another waits for
    os.nice(max(NICENESS - os.nice(0), 0))
settings.register_profile(
    "seeded", derandomize=True, max_examples=40, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def home(tmp_path_factory, monkeypatch):
    """No test sees the user's preferences, or another test's."""
    folder = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("ACQLIVE_HOME", str(folder))
    return folder


@pytest.fixture(scope="session")
def scheduler():
    """One real Dask cluster, for the tests that are not about starting one."""
    with local_cluster() as address:
        yield address
