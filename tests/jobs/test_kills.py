"""Real processes, killed in mid-job. Every port is on loopback."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from gpuseg import io, jobs
from tests.scenes import photo


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.name != ".gpuseg-job.jsonl")
    return {path.name: path.read_bytes() for path in files}


@pytest.fixture
def undisturbed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("GPUSEG_BACKEND", "numba")
    for number in range(40):
        io.write_image(f"in/{number}.png", photo(noise=0.2, seed=number))
    jobs.run(jobs.Segment(3, seed=0, fidelity=None, noise="gaussian", blur=None), "in", "whole")
    return contents("whole")


def test_a_killed_job_resumes(undisturbed):
    command = [sys.executable, "-m", "gpuseg", "segment", "in", "-o", "out", "-k", "3", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        for _ in range(3):
            process.stdout.readline()
        process.kill()
    task = jobs.Segment(3, seed=0, fidelity=None, noise="gaussian", blur=None)
    summary = jobs.run(task, "in", "out")
    assert 3 <= summary.skipped < 40
    assert contents("out") == undisturbed


def test_a_local_cluster_survives_the_death_of_a_worker(undisturbed):
    killed, hosts, me = [], set(), psutil.Process()

    def kill_one(*_):
        if not killed:
            for process in (me, *me.children()):
                own = [x.laddr.ip for x in process.net_connections() if x.status == "LISTEN"]
                hosts.update(own)
                if own and process != me and not killed:
                    killed.append(process.pid)
            os.kill(killed[0], signal.SIGKILL)

    summary = jobs.run(jobs.Segment(3), "in", "out", workers=2, on_report=kill_one)
    assert (summary.done, hosts) == (40, {"127.0.0.1"})
    assert contents("out") == undisturbed


def test_a_running_scheduler_is_joined_by_its_address(undisturbed):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1",
        dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0",
    ) as cluster:  # fmt: skip
        assert (
            jobs.run(jobs.Segment(3), "in", "out", scheduler=cluster.scheduler_address).done == 40
        )
    assert contents("out") == undisturbed
