"""The same chunks of work on Dask. Workers read and write the files themselves."""

import logging
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from gpuseg.core.errors import CallError, InputError, import_extra
from gpuseg.jobs.options import Setup
from gpuseg.jobs.reports import Report, failure
from gpuseg.jobs.targets import Target
from gpuseg.jobs.task import Chunks, Reports, Task

if TYPE_CHECKING:
    from distributed import Client, Future, LocalCluster, Nanny

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15
# How often finished chunks are looked for, and how often the scheduler is asked for its workers.
_POLL_SECONDS = 0.02
_CENSUS_SECONDS = 1
# A job ends when its workers have all been gone for this long.
_NO_WORKER_SECONDS = 300
# A worker of ours is given up when it has died this many times in a row while starting.
_MAX_FAILED_STARTS = 2
# What Dask sets in our environment for its workers, besides what its configuration lists.
_DASK_VARIABLES = ("PYTHONHASHSEED", "DASK_PARENT", "__DASK_PARENT_PID")


class _LocalWorkers(NamedTuple):
    """How the workers that we start share this machine."""

    processes: int
    threads_each: int
    gpus: int


def stop_if_starting_up() -> None:
    """A new worker imports the caller's script. If that calls `run` again, the worker must not."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit(1)


def process(task: Task, chunks: Chunks, setup: Setup, workers: int, scheduler: object) -> Reports:
    """`task.process` on a new local cluster, or at `scheduler`, which is an address or a client."""
    setup = replace(setup, on_frame=None)
    with ExitStack() as stack:
        local = None
        cluster = None
        if scheduler is None:
            local = _share_machine(workers, setup)
            scheduler = cluster = _start_cluster(local.processes, stack)
        client = _connect(scheduler, stack)
        dispatcher = _Dispatcher(client, cluster, lambda chunk: _Parcel(task, chunk, setup, local))
        stack.callback(dispatcher.cancel)

        suspects = yield from dispatcher.run(chunks)
        # Dask blames every chunk that a dead worker held. Only a file on its own shows the cause.
        for suspect in suspects:
            for target in (yield from dispatcher.run([[suspect]])):
                message = (
                    f"every worker that was given {target.source} died; "
                    "it may need more memory than there is, or crash the library that reads it"
                )
                yield failure(target, InputError(message))


class _Dispatcher:
    """Hands chunks to the workers, and waits for them as long as there are any."""

    def __init__(
        self,
        client: "Client",
        cluster: "LocalCluster | None",
        pack: Callable[[Sequence[Target]], "_Parcel"],
    ) -> None:
        self._client = client
        self._cluster = cluster
        self._pack = pack
        self._pending: dict[Future[list[Report]], Sequence[Target]] = {}
        self._counted_at = time.monotonic()
        # A scheduler that has had no worker yet is waited for, since they may be in a queue.
        self._worker_seen_at = self._counted_at if cluster or _has_workers(client) else None
        self._is_deserted = False

    def run(self, chunks: Chunks) -> Generator[Report, None, list[Target]]:
        """Yields the reports, and returns the targets that have none because their workers died."""
        distributed = _import_distributed()
        for chunk in chunks:
            self._pending[self._client.submit(self._pack(chunk).run, pure=False)] = chunk
        finished = distributed.as_completed(list(self._pending), loop=self._client.loop)
        killed = []
        while self._pending and self._wait_for(finished.has_ready):
            future = next(finished)
            chunk = self._pending.pop(future)
            if future.status == "error" and _was_killed(future):
                killed += _due(chunk)
            else:
                yield from _reports_of(future, chunk)

        for chunk in self.cancel():
            for target in _due(chunk):
                message = f"{target.source} was not done: the workers died, and none came back"
                yield failure(target, InputError(message))
        return killed

    def cancel(self) -> Chunks:
        """Withdraw the chunks that are not finished, and return them."""
        pending = self._pending
        self._pending = {}
        if pending:
            self._client.cancel(list(pending))
        return list(pending.values())

    def _wait_for(self, is_ready: Callable[[], bool]) -> bool:
        """False if it never will be."""
        while not is_ready():
            if time.monotonic() - self._counted_at >= _CENSUS_SECONDS:
                self._count_workers()
            if self._is_deserted:
                return False
            time.sleep(_POLL_SECONDS)
        self._worker_seen_at = time.monotonic()
        return True

    def _count_workers(self) -> None:
        self._counted_at = time.monotonic()
        if _has_workers(self._client):
            self._worker_seen_at = self._counted_at
        elif self._cluster and all(x.is_lost for x in list(self._cluster.workers.values())):
            self._is_deserted = True
        elif self._worker_seen_at is not None:
            self._is_deserted = self._counted_at - self._worker_seen_at > _NO_WORKER_SECONDS


def _has_workers(client: "Client") -> bool:
    """None can be reached once the scheduler is gone."""
    if client.status != "running":
        return False
    try:
        return bool(client.nthreads())
    except OSError:
        return False


def _was_killed(future: "Future[list[Report]]") -> bool:
    return isinstance(future.exception(), _import_distributed().KilledWorker)


def _due(chunk: Sequence[Target]) -> list[Target]:
    return [target for target in chunk if not target.done]


def _import_distributed() -> ModuleType:
    return import_extra("distributed", "cluster")


def _share_machine(workers: int, setup: Setup) -> _LocalWorkers:
    gpus = torch.cuda.device_count() if setup.device_name in (None, "cuda") else 0
    processes = min(workers, gpus) if gpus else workers
    return _LocalWorkers(processes, max(1, torch.get_num_threads() // processes), gpus)


def _start_cluster(processes: int, stack: ExitStack) -> "LocalCluster":
    """Every port is on loopback. A worker that dies is started again, and its chunk is done anew."""
    restore_environment = _environment_restorer()
    # Dask sets its variables again for each worker that it replaces.
    stack.callback(restore_environment)
    try:
        cluster = _patient_cluster_type()(
            n_workers=processes,
            worker_class=_counting_nanny_type(),
            threads_per_worker=1,
            memory_limit=0,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False, "allowed_failures": 1},
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(cluster)
    except RuntimeError as error:
        raise CallError(
            f"the workers did not start ({error}). Each imports your script, so its call of "
            'run must stand under if __name__ == "__main__":'
        ) from None
    finally:
        restore_environment()


def _environment_restorer() -> Callable[[], None]:
    """Dask passes variables such as `MKL_NUM_THREADS=1` to a worker by setting them in our process."""
    _import_distributed()  # That adds its own part to Dask's configuration.
    listed = import_extra("dask.config", "cluster").get("distributed.nanny.pre-spawn-environ")
    before = {name: os.environ.get(name) for name in (*listed, *_DASK_VARIABLES)}

    def restore() -> None:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    return restore


def _patient_cluster_type() -> type["LocalCluster"]:
    from distributed import LocalCluster
    from distributed.deploy import Cluster

    class PatientCluster(LocalCluster):
        """Dask's own closes a worker for good if it takes more than 15 seconds to come back."""

        def _update_worker_status(self, op: str, msg: Any) -> None:
            Cluster._update_worker_status(self, op, msg)

    return PatientCluster


def _counting_nanny_type() -> type["Nanny"]:
    from distributed import Nanny, Status

    class CountingNanny(Nanny):
        """Dask's own starts a worker again and again, even if it never gets as far as any work."""

        _starts_in_a_row = 0

        @property
        def is_lost(self) -> bool:
            is_closed = self.status in (Status.closing, Status.closed, Status.failed)
            return is_closed or self._starts_in_a_row > _MAX_FAILED_STARTS

        async def instantiate(self) -> Status:
            self._starts_in_a_row += 1
            if self.is_lost:
                return Status.failed
            status = await super().instantiate()
            if status == Status.running:
                self._starts_in_a_row = 0
            return status

    return CountingNanny


def _connect(scheduler: object, stack: ExitStack) -> "Client":
    """A new client closes with `stack`. The caller's own stays open."""
    distributed = _import_distributed()
    if isinstance(scheduler, distributed.Client):
        return scheduler
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    stack.enter_context(client)
    return client


def _reports_of(future: "Future[list[Report]]", chunk: Sequence[Target]) -> Iterator[Report]:
    """With the paths as the caller gave them, and not the absolute ones that the worker had."""
    due = {target.output.absolute(): target for target in _due(chunk)}
    try:
        reports = future.result()
    except Exception as error:
        reports = [failure(target.absolute(), error) for target in due.values()]
    for report in reports:
        target = due[report.output]
        yield replace(report, input=target.source, output=target.output)


class _Parcel:
    """One chunk, as a plain object: Dask would search a tuple or a dataclass for tasks."""

    def __init__(
        self, task: Task, chunk: Sequence[Target], setup: Setup, local: _LocalWorkers | None
    ) -> None:
        self._task = task
        # A worker has a working folder of its own.
        self._chunk = [target.absolute() for target in chunk]
        self._setup = setup
        self._local = local

    def run(self) -> list[Report]:
        setup = self._setup
        if self._local:
            setup = _configure_worker(self._local, setup)
        return list(self._task.process([self._chunk], setup))


def _configure_worker(local: _LocalWorkers, setup: Setup) -> Setup:
    """Only for a process that we started, whose global settings are ours to change."""
    torch.set_num_threads(local.threads_each)
    # Another library's warning is in no report, and goes to the standard error that we share.
    warnings.formatwarning = _as_one_line
    if not local.gpus:
        return setup
    number = _import_distributed().get_worker().name
    return replace(setup, device_name=f"cuda:{number % local.gpus}")


def _as_one_line(message: Warning | str, *_: object, **__: object) -> str:
    return f"gpuseg: {' '.join(str(message).split())}\n"
