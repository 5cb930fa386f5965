"""`run`: plan a job, skip what is done, and do the rest."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpuseg.core import checks
from gpuseg.core.errors import CallError, InputError
from gpuseg.core.files import PathLike, sweep
from gpuseg.io.content import Pages, Request
from gpuseg.io.limit import MAX_VALUES
from gpuseg.jobs import cluster
from gpuseg.jobs.plan import is_one_file, plan
from gpuseg.jobs.record import Record
from gpuseg.jobs.task import Report, Setup, Target, Task

# A chunk is what a worker is given at once. A job has at least this many, if it has the files.
_FEWEST_CHUNKS, _MOST_FILES, _MOST_BYTES = 8, 16, 1 << 23


@dataclass(frozen=True, kw_only=True)
class Summary:
    """How a job ended.

    Attributes:
        done: How many inputs were done.
        skipped: How many an earlier run had done.
        failures: The report of each that failed.
        seconds: The time that it took.
    """

    done: int
    skipped: int
    failures: tuple[Report, ...]
    seconds: float

    def __str__(self) -> str:
        skipped = f", {self.skipped} skipped as done before" * bool(self.skipped)
        return f"{self.done} done{skipped}, {len(self.failures)} failed, in {self.seconds:.1f} s"


def run(
    task: Task,
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    preview: bool = False,
    regions: bool = False,
    pages: Pages = None,
    max_values: int = MAX_VALUES,
    force: bool = False,
    device: str | None = None,
    workers: int = 0,
    scheduler: Any = None,
    on_report: Callable[[Report, int], None] | None = None,
    on_frame: Callable[[int, int | None], None] | None = None,
) -> Summary:
    """Do `task` for each input. One bad file does not stop the rest, and a second run resumes.

    Args:
        task: A `Segment`, `Text`, `Classify` or `Video`.
        inputs: Files, folders, or patterns such as `"scans/**/*.tif"`.
        output: A folder, which mirrors the inputs' tree; or for one input, a file.
        preview: Also write each result over its picture.
        regions: Also write a table of each region's area, box and mean colour.
        pages: As for `gpuseg.io.read_image`, and so is `max_values`.
        force: Do again what an earlier run has done.
        device: Where to work. None is CUDA where there is one.
        workers: Start a local Dask cluster of this many processes, and at most one a GPU.
        scheduler: The address of a running Dask scheduler, or a `distributed.Client`.
        on_report: Called with each input's report, in order, and with the number of inputs.
        on_frame: Called with the count of a clip's frames so far, and with its stated length.
            A cluster does not call it.
    """
    start, output = time.perf_counter(), Path(output)
    if not isinstance(task, Task):
        raise InputError(f"task must come from gpuseg.jobs, such as Segment(4); got {task!r}")
    if checks.integer("workers", workers, least=0) and scheduler is not None:
        raise CallError("give workers for a new cluster, or a scheduler, but not both")
    Request(pages=pages)
    setup = Setup(
        preview=preview, regions=regions, pages=pages, device=device and str(device),
        max_values=checks.integer("max_values", max_values), on_frame=on_frame,
    )  # fmt: skip
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    targets = {x.output: x for x in plan(task, list(map(Path, paths)), output, setup)}
    settings = [type(task).__name__, vars(task), task.inputs, pages]
    record = None if is_one_file(output) or task.outputs else Record(output, settings)

    ready: dict[Path, Report] = {}
    for path, target in targets.items():
        if record and (facts := record.facts(target)) is not None and not force:
            ready[path] = Report(input=target.source, output=path, status="skipped", facts=facts)
            targets[path] = replace(target, done=True)
    chunks = [chunk for chunk in _chunks(list(targets.values())) if not all(x.done for x in chunk)]
    if chunks and (workers or scheduler is not None):
        reports = cluster.process(task, chunks, setup, workers, scheduler)
    else:
        reports = task.process(chunks, setup)

    skipped, failures = len(ready), []
    try:
        for path in targets:
            while path not in ready:
                report = next(reports)
                if record and report.status == "done":
                    record.add(targets[report.output], report.facts)
                ready[report.output] = report
            report = ready.pop(path)
            failures += [report] * (report.status == "failed")
            if on_report:
                on_report(report, len(targets))
    finally:
        reports.close()  # type: ignore[attr-defined]
    sweep(path for target in targets.values() for path in target.files)
    done = len(targets) - skipped - len(failures)
    return Summary(
        done=done, skipped=skipped, failures=tuple(failures), seconds=time.perf_counter() - start
    )


def _chunks(targets: Sequence[Target]) -> Iterator[list[Target]]:
    """They depend on the inputs alone, so that every run of a job has the same batches."""
    most = min(max(len(targets) // _FEWEST_CHUNKS, 1), _MOST_FILES)
    chunk: list[Target] = []
    size = 0
    for target in targets:
        chunk.append(target)
        is_small = target.source.is_file() and not target.is_folder
        size += target.source.stat().st_size if is_small else _MOST_BYTES
        if len(chunk) == most or size >= _MOST_BYTES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk
