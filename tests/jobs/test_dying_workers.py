"""Jobs whose workers keep dying. Every port is on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import pytest
from distributed import LocalCluster

from gpuseg import io, jobs
from gpuseg.jobs import cluster
from tests.scenes import photo


@pytest.fixture(autouse=True)
def _pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPUSEG_BACKEND", "torch")
    monkeypatch.setattr("gpuseg.jobs.defaults.MIN_CHUNKS", 2)
    for name in "abcd":
        io.write_image(f"in/{name}.png", photo(12, 14))


def deadly_task():
    """It ends the process that is given `b.png`, and leaves the file `died`."""
    marker = Path("died").absolute()

    class Deadly(jobs.Segment):
        def process(self, chunks, setup):
            if any(target.source.name == "b.png" for chunk in chunks for target in chunk):
                marker.touch()
                os._exit(9)
            return super().process(chunks, setup)

    return Deadly(2)


def test_workers_start_in_a_process_that_has_not_imported_dask():
    command = ["-m", "gpuseg", "segment", "in", "-o", "out", "--workers", "1"]
    subprocess.run([sys.executable, *command], check=True)


def test_a_deadly_file_is_named_the_rest_are_done_and_the_environment_is_kept(monkeypatch):
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    before = dict(os.environ)
    # With this, Dask takes every restart for too slow.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"}):
        summary = jobs.run(deadly_task(), "in", "out", workers=1)
    (failure,) = summary.failures
    assert f"every worker that was given {Path('in/b.png')} died" in failure.error
    assert sorted(path.name for path in Path("out").glob("*.png")) == ["a.png", "c.png", "d.png"]
    assert dict(os.environ) == before


def test_a_job_ends_if_no_worker_can_start_again():
    start_up = f"import os\nif os.path.exists({os.path.abspath('died')!r}): os._exit(9)"
    with dask.config.set({"distributed.worker.preload": [start_up]}):
        summary = jobs.run(deadly_task(), "in/b.png", "out", workers=1)
    (failure,) = summary.failures
    assert "b.png was not done: the workers died" in failure.error


def test_a_job_ends_if_a_schedulers_workers_leave_for_good(monkeypatch):
    monkeypatch.setattr(cluster, "_NO_WORKER_SECONDS", 0)
    with LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1",
        dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0",
    ) as theirs:  # fmt: skip
        worker = theirs.workers[0]
        pack = cluster._Parcel

        def pack_after_it_left(*arguments):
            theirs.sync(worker.close)
            return pack(*arguments)

        monkeypatch.setattr(cluster, "_Parcel", pack_after_it_left)
        summary = jobs.run(jobs.Segment(2), "in", "out", scheduler=theirs.scheduler_address)
    assert [report.input.stem for report in summary.failures] == list("abcd")
    assert all("none came back" in report.error for report in summary.failures)
