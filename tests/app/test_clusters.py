"""Real clusters that fail, fall behind, or are somebody else's."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from types import SimpleNamespace

import dask
import psutil
import pytest
import tifffile
from distributed import Client, Security

import acqlive
from acqlive import (
    AnalysisError,
    LocateSettings,
    Microscope,
    Notice,
    ScanPlan,
    Session,
    Simulation,
    StackResult,
    StackSaved,
    cli,
)
from acqlive.pipeline.local_cluster import KeptCluster
from acqlive_analysis import blocks
from scenes import render
from waiting import LONGEST_WAIT_S, is_alive

SMALL = Simulation(pixels=(64, 64), depth_um=12)
PLAN, SETTINGS, VOXEL = ScanPlan(2, 7, 0.2, stacks=3), LocateSettings(2, "centroid"), (0.2, 0.16, 0.16)

# Every process of a cluster runs this as it starts. A file in the folder FAULTS sets a fault off, once.
SABOTAGE = """
import os, pathlib, sys, time
def audit(event, arguments):
    if event == "open" and str(arguments[0]).endswith("0001.ome.tif"):
        for order in pathlib.Path(os.environ["FAULTS"]).glob("*.fault"):
            if order.stem != "always die":
                order.unlink()
            if order.stem == "memory":
                raise MemoryError
            if order.stem == "hang":
                order.with_name(f"{os.getpid()}.hangs").touch()
                time.sleep(3600)
            os._exit(1)
sys.addaudithook(audit)
"""
ELSEWHERE = """
import os, sys
sys.modules.update(dict.fromkeys(["PyQt6", "pyqtgraph", "pymmcore", "pymmcore_plus", "useq"]))
def audit(event, arguments):
    if event == "open" and str(arguments[0]).startswith(os.environ["NOT_HERE"]):
        raise FileNotFoundError(2, "No such file or directory")
sys.addaudithook(audit)
"""


def run(scheduler, out, during=lambda event, session: None):
    with Microscope(SMALL) as microscope, Session(microscope, PLAN, SETTINGS, out, scheduler=scheduler) as session:
        events = [(during(event, session), event)[1] for event in session.events()]
    assert [stack.complete for stack in acqlive.open_session(out).stacks] == [True] * 3
    errors = {event.index: event.error for event in events if isinstance(event, StackResult)}
    return [errors[index] for index in range(3)], " ".join(event.text for event in events if isinstance(event, Notice))


@pytest.fixture(scope="module")
def sabotaged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sabotage")
    (folder / "sitecustomize.py").write_text(SABOTAGE)
    with pytest.MonkeyPatch.context() as patch, closing(KeptCluster()) as cluster:
        patch.setenv("PYTHONPATH", str(folder))
        patch.setenv("FAULTS", str(folder))
        patch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "1")  # fewer deaths to wait for
        yield cluster, folder


@pytest.mark.parametrize(
    ("fault", "reason"), [("memory", "ran out of memory"), ("die", None), ("always die", "crashed at every attempt")]
)
@pytest.mark.thorough
def test_a_worker_that_dies_or_lacks_memory_costs_one_table_at_most(sabotaged, tmp_path, fault, reason):
    cluster, folder = sabotaged
    (folder / f"{fault}.fault").touch()
    (first, second, third), _ = run(cluster, tmp_path)
    assert first is None
    assert third is None
    assert (folder / f"{fault}.fault").exists() == (fault == "always die")
    assert second is None if reason is None else reason in second
    (folder / f"{fault}.fault").unlink(missing_ok=True)
    assert [result.error for result in acqlive.resume(tmp_path, cluster)] == [None] * bool(reason)


@pytest.mark.thorough
def test_a_worker_that_hangs_is_replaced_and_the_stack_is_tried_again(sabotaged, tmp_path, monkeypatch):
    cluster, folder = sabotaged
    leaps = count(1)

    def clock():
        """It stands still, except while a worker hangs."""
        hung = [int(path.stem) for path in folder.glob("*.hangs")]
        return 1e6 * next(leaps) if any(map(is_alive, hung)) else 0

    monkeypatch.setattr("acqlive.pipeline.cluster_workers.time", SimpleNamespace(monotonic=clock))
    (folder / "hang.fault").touch()
    errors, notices = run(cluster, tmp_path)
    assert errors == [None] * 3
    assert "stack 1 is tried again. No worker finished this stack in 301 s" in notices


@pytest.mark.thorough
def test_a_local_scheduler_that_goes_away_is_started_again(sabotaged, tmp_path):
    cluster, killed = sabotaged[0], []
    port = int(cluster.address().rpartition(":")[2])
    (leader,) = (
        each
        for each in psutil.Process().children()
        if each.status() != "zombie" and any(link.laddr.port == port for link in each.net_connections())
    )

    def kill_it(event, _):
        if isinstance(event, StackResult) and not killed:
            killed.extend([leader, *leader.children(recursive=True)])
            for member in killed:
                member.kill()

    assert run(cluster, tmp_path, kill_it)[0] == [None] * 3
    assert killed


@contextmanager
def others_cluster(folder, preamble, workers=1, tls=(), **environment):
    """`dask scheduler` and `dask worker`, on loopback."""
    (folder / "sitecustomize.py").write_text(preamble)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"{'tls' if tls else 'tcp'}://127.0.0.1:{probe.getsockname()[1]}"
    shared = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *tls]
    worker = ["worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny"]
    commands, processes = [["scheduler", "--host", address], *[worker] * workers], []
    with ExitStack() as stack:
        for command in commands:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *command, *shared],
                cwd=folder,
                env=os.environ | environment | {"PYTHONPATH": str(folder)},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        with Client(address, timeout=LONGEST_WAIT_S, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=LONGEST_WAIT_S)
        yield address, processes


@pytest.mark.thorough
def test_workers_without_our_files_qt_or_micro_manager_over_tls(tmp_path, monkeypatch):
    keys, ours = Security.temporary(), tmp_path / "ours"
    (tmp_path / "cert.pem").write_text(keys.tls_ca_file)
    (tmp_path / "key.pem").write_text(keys.tls_client_key)
    cert, key = str(tmp_path / "cert.pem"), str(tmp_path / "key.pem")
    tls = ("--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key)
    with (
        dask.config.set(
            {"distributed.comm.tls.ca-file": cert, "distributed.comm.tls.client": {"cert": cert, "key": key}}
        ),
        others_cluster(tmp_path, ELSEWHERE, 2, tls, NOT_HERE=str(ours)) as (address, processes),
    ):
        errors, notices = run(address, ours / "run")
        assert errors == [None] * 3
        assert notices.count("each stack is sent to the workers") == 1

        # A large stack's blocks go to both workers, and come back as one table.
        tifffile.imwrite(ours / "large.tif", render("glass").stack)
        monkeypatch.setattr(blocks, "MOST_VOXELS", 50 * 90 * 90)
        options = f"--diameter 2 --voxel .2 .16 .16 --method centroid --scheduler {address}".split()
        monkeypatch.setattr(
            sys, "argv", ["acqlive", "locate", str(ours / "large.tif"), *options, "--out", str(ours / "t.csv")]
        )
        with pytest.raises(SystemExit, match="0"):
            cli.main()
        here = acqlive.locate(ours / "large.tif", 2, VOXEL, method="centroid")
        assert acqlive.read_table(ours / "t.csv")[["x", "y", "z"]].to_numpy() == pytest.approx(
            here[["x", "y", "z"]].to_numpy(), abs=1e-3
        )

        # Its scheduler goes away for good: the scan goes on, and every stack is accounted for.
        def kill_it(event, session):
            if isinstance(event, StackSaved) and event.index == 0:
                session.pause()  # so that the last stack cannot be quicker than the kill
            if isinstance(event, StackResult) and event.index == 0:
                monkeypatch.setattr("acqlive.pipeline.cluster_link.CONNECT_TIMEOUT_S", 2)
                processes[0].kill()
                processes[0].wait()
                session.resume()

        first, *_, last = run(address, ours / "orphaned", kill_it)[0]
        assert first is None
        assert "Cannot reach a Dask scheduler" in last


def test_a_cluster_with_another_version_is_refused_before_the_start(tmp_path):
    (other := tmp_path / "acqlive-0.0.1.dist-info").mkdir()
    (other / "METADATA").write_text("Name: acqlive\nVersion: 0.0.1\n")
    with (
        others_cluster(tmp_path, "") as (address, _),
        pytest.raises(AnalysisError, match=r"has acqlive 0\.0\.1, but this computer"),
    ):
        run(address, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.thorough
def test_the_doctor_reports_each_part_and_the_mend_for_a_broken_install(tmp_path, scheduler):
    (tmp_path / "libmmgr_dal_Broken.so.0").write_bytes(b"not a library")
    (tmp_path / "mmgr_dal_Broken.dll").write_bytes(b"not a library")
    (tmp_path / "scope.cfg").write_text("Device,Camera,Broken,Camera\n")
    command = [sys.executable, "-m", "acqlive", "doctor", "--scheduler", scheduler]
    well, ill = (
        subprocess.run(each, capture_output=True, text=True)
        for each in (command, [*command, "--config", tmp_path / "scope.cfg"])
    )
    assert well.returncode == 0
    assert ill.returncode == 1
    for words in ("device interface version", "Qt: PyQt6", "runs tasks on"):
        assert words in well.stdout
    assert f"FAULT Micro-Manager: In use: {tmp_path}" in ill.stdout
    assert "mmcore install" in ill.stdout.partition("FAULT")[2]
