"""The same chunks of work on Dask. Workers read and write the files themselves."""

import contextlib
import logging
import multiprocessing
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch

from gpuseg.core.errors import CallError, InputError, import_extra
from gpuseg.jobs.task import Report, Setup, Target, Task, failure

_LOOPBACK = "127.0.0.1"
_PATIENCE = 15


def stop_if_starting_up() -> None:
    """A new worker imports the caller's script. If that calls `run` again, the worker must not."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit(1)


def process(
    task: Task, chunks: Sequence[Sequence[Target]], setup: Setup, workers: int, scheduler: Any
) -> Iterator[Report]:
    """`task.process` on a new local cluster, or at `scheduler`, which is an address or a client."""
    distributed = import_extra("distributed", "cluster")
    with contextlib.ExitStack() as stack:
        client, gpus, threads = scheduler, 0, 0
        if scheduler is None:
            gpus = torch.cuda.device_count() if setup.device in (None, "cuda") else 0
            workers = min(workers, gpus or workers)
            threads = max(1, torch.get_num_threads() // workers)
            try:
                scheduler = stack.enter_context(_local_cluster(distributed, workers))
            except RuntimeError as error:
                raise CallError(
                    f"the workers did not start ({error}). Each imports your script, so its call of "
                    'run must stand under if __name__ == "__main__":'
                ) from None
        if not isinstance(client, distributed.Client):
            try:
                client = distributed.Client(scheduler, timeout=_PATIENCE, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"cannot reach a Dask scheduler at {scheduler}: {error}"
                ) from error
            stack.enter_context(client)

        setup, pending = replace(setup, on_frame=None), {}
        for chunk in chunks:
            # A worker has a working folder of its own.
            moved = [
                replace(x, input=x.input.absolute(), output=x.output.absolute()) for x in chunk
            ]
            parcel = _Parcel(task, moved, setup, gpus, threads)
            pending[client.submit(parcel.run, pure=False)] = chunk
        stack.callback(lambda: client.cancel(list(pending)))
        for future in distributed.as_completed(list(pending), loop=client.loop):
            due = {x.output.absolute(): x for x in pending.pop(future) if not x.done}
            try:
                reports = future.result()
            except Exception as error:
                reports = [failure(replace(x, output=at), error) for at, x in due.items()]
            for report in reports:
                yield replace(
                    report, input=due[report.output].source, output=due[report.output].output
                )


def _local_cluster(distributed: Any, workers: int) -> Any:
    """Every port is on loopback. A worker that dies is started again, and its chunk is done anew."""
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )


class _Parcel:
    """One chunk, as an object that Dask sends whole and does not look into."""

    def __init__(
        self, task: Task, chunk: list[Target], setup: Setup, gpus: int, threads: int
    ) -> None:
        self._task, self._chunk, self._setup = task, chunk, setup
        self._gpus, self._threads = gpus, threads

    def run(self) -> list[Report]:
        setup = self._setup
        if self._threads:
            torch.set_num_threads(self._threads)
        if self._gpus:
            number = import_extra("distributed", "cluster").get_worker().name
            setup = replace(setup, device=f"cuda:{number % self._gpus}")
        return list(self._task.process([self._chunk], setup))
