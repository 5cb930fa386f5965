"""The same chunks of work on Dask. Workers read and write the files themselves."""

import logging
import multiprocessing
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import torch

from gpuseg.core.errors import CallError, InputError, import_extra
from gpuseg.jobs.options import Setup
from gpuseg.jobs.reports import Report, failure
from gpuseg.jobs.targets import Target
from gpuseg.jobs.task import Chunks, Reports, Task

if TYPE_CHECKING:
    from distributed import Client, Future, LocalCluster

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15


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
    distributed = _import_distributed()
    setup = replace(setup, on_frame=None)
    with ExitStack() as stack:
        local = None
        if scheduler is None:
            local = _share_machine(workers, setup)
            scheduler = _start_cluster(local.processes, stack)
        client = _connect(scheduler, stack)

        pending = {}
        for chunk in chunks:
            parcel = _Parcel(task, chunk, setup, local)
            pending[client.submit(parcel.run, pure=False)] = chunk
        stack.callback(lambda: client.cancel(list(pending)))
        for future in distributed.as_completed(list(pending), loop=client.loop):
            yield from _reports_of(future, pending.pop(future))


def _import_distributed() -> ModuleType:
    return import_extra("distributed", "cluster")


def _share_machine(workers: int, setup: Setup) -> _LocalWorkers:
    gpus = torch.cuda.device_count() if setup.device_name in (None, "cuda") else 0
    processes = min(workers, gpus) if gpus else workers
    return _LocalWorkers(processes, max(1, torch.get_num_threads() // processes), gpus)


def _start_cluster(processes: int, stack: ExitStack) -> "LocalCluster":
    """Every port is on loopback. A worker that dies is started again, and its chunk is done anew."""
    try:
        cluster = _import_distributed().LocalCluster(
            n_workers=processes,
            threads_per_worker=1,
            memory_limit=0,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(cluster)
    except RuntimeError as error:
        raise CallError(
            f"the workers did not start ({error}). Each imports your script, so its call of "
            'run must stand under if __name__ == "__main__":'
        ) from None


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
    due = {target.output.absolute(): target for target in chunk if not target.done}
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
