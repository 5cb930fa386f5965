"""`run`: plan a job, skip what is done, and do the rest."""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gpuseg.core import checks
from gpuseg.core.errors import CallError, InputError
from gpuseg.image.raster import as_range
from gpuseg.io.content import MAX_VALUES, Pages, Request
from gpuseg.jobs import cluster
from gpuseg.jobs.plan import is_one_file, plan
from gpuseg.jobs.record import Record
from gpuseg.jobs.search import Search
from gpuseg.jobs.task import Report, Setup, Target, Task
from gpuseg.storage.files import PathLike, sweep

# A chunk is what a worker is given at once. A job has at least this many, if it has the files.
_FEWEST_CHUNKS, _MOST_FILES, _MOST_BYTES = 8, 16, 1 << 23
_NAMED = 5


@dataclass(frozen=True, kw_only=True)
class Summary:
    """How a job ended.

    Attributes:
        done: How many inputs were done.
        skipped: How many an earlier run had done.
        failures: The report of each that failed.
        seconds: The time that it took.
        passed_over: The files that a search met and did not take: those that are no input for the
            task, hidden ones, and the results of earlier jobs.
        redone: Why results of an earlier run were not reused, with the count of each reason.
    """

    done: int
    skipped: int
    failures: tuple[Report, ...]
    seconds: float
    passed_over: tuple[Path, ...] = ()
    redone: dict[str, int] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        skipped = f", {self.skipped} skipped as done before" * bool(self.skipped)
        parts = [f"{self.done} done{skipped}, {len(self.failures)} failed, in {self.seconds:.1f} s"]
        parts += [f"{count} done again, since {reason}" for reason, count in self.redone.items()]
        return "; ".join(parts + [_listed(self.passed_over)] * bool(self.passed_over))


def _listed(paths: Sequence[Path]) -> str:
    names = [path.name for path in paths[:_NAMED]] + ["…"] * (len(paths) > _NAMED)
    return f"{len(paths)} passed over ({', '.join(names)})"


def run(
    task: Task,
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    preview: bool = False,
    regions: bool = False,
    pages: Pages = None,
    max_values: int = MAX_VALUES,
    roi: PathLike | None = None,
    nodata: float | None = None,
    value_range: tuple[float, float] | None = None,
    dpi: float | None = None,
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
        pages: As for `gpuseg.io.read_raster`, and so are `max_values`, `nodata` and `dpi`.
        roi: A mask file of the inputs' size. Where it is 0, the pixels count as missing.
        value_range: As for `gpuseg.Raster`.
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
    if workers:
        cluster.stop_if_starting_up()
    Request(pages=pages, dpi=dpi)
    if roi is not None and not os.path.exists(roi):
        raise CallError(f"the region of interest {roi} does not exist")
    setup = Setup(
        preview=preview, regions=regions, pages=pages, device=device and str(device), dpi=dpi,
        max_values=checks.integer("max_values", max_values), on_frame=on_frame,
        roi=None if roi is None else Path(roi).absolute(),
        nodata=None if nodata is None else float(nodata),
        value_range=None if value_range is None else as_range(value_range, 1),
    )  # fmt: skip
    arguments = list(map(Path, [inputs] if isinstance(inputs, str | os.PathLike) else inputs))
    search = Search(task, arguments, output)
    passed_over = search.passed_over
    if not search.found:
        others = f"; {_listed(passed_over)}" * bool(passed_over)
        raise CallError(f"found nothing to read in {', '.join(map(str, arguments))}{others}")
    targets = {x.output: x for x in plan(task, search.found, arguments, output, setup)}
    record = None if is_one_file(output) or task.outputs else Record(output, task, setup)

    ready: dict[Path, Report] = {}
    redone: Counter[str] = Counter()
    for path, target in targets.items():
        earlier = record.consult(target) if record else None
        if isinstance(earlier, dict) and not force:
            ready[path] = Report(input=target.source, output=path, status="skipped", facts=earlier)
            targets[path] = replace(target, done=True)
        elif isinstance(earlier, str) and not force:
            redone[earlier] += 1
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
                    record.add(targets[report.output], report)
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
        done=done,
        skipped=skipped,
        failures=tuple(failures),
        seconds=time.perf_counter() - start,
        passed_over=passed_over,
        redone=dict(redone),
    )


def _chunks(targets: Sequence[Target]) -> Iterator[list[Target]]:
    """They depend on the inputs alone, so that every run of a job has the same batches."""
    most = min(max(len(targets) // _FEWEST_CHUNKS, 1), _MOST_FILES)
    chunk: list[Target] = []
    size = 0
    for target in targets:
        chunk.append(target)
        is_small = os.path.isfile(target.source) and not target.is_folder
        size += target.source.stat().st_size if is_small else _MOST_BYTES
        if len(chunk) == most or size >= _MOST_BYTES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk
