"""`run`: plan a job, skip what is done, and do the rest."""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gpuseg.core import checks
from gpuseg.core.errors import CallError, InputError
from gpuseg.io.content import MAX_VALUES, Pages
from gpuseg.jobs import cluster, defaults
from gpuseg.jobs.options import ReadOptions, Setup
from gpuseg.jobs.plan import is_one_file, plan
from gpuseg.jobs.record import Record
from gpuseg.jobs.reports import Report, Summary, describe_passed_over, doubt_of, skipped
from gpuseg.jobs.search import Search
from gpuseg.jobs.targets import Target
from gpuseg.jobs.task import Reports, Task
from gpuseg.storage.files import PathLike, sweep


class _Agenda(NamedTuple):
    """All targets, the reports of those that are `done`, and why others must be done again."""

    targets: list[Target]
    skipped: list[Report]
    redone: Counter[str]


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
        task: A `Segment`, `Text`, `Classify`, `Count`, `Video` or `Track`.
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
    start = time.perf_counter()
    output = Path(output)
    _check_call(task, workers, scheduler)
    setup = Setup(
        reading=ReadOptions.checked(pages, roi, nodata, value_range, dpi),
        max_values=checks.integer("max_values", max_values),
        preview=preview,
        regions=regions,
        device_name=str(device) if device else None,
        on_frame=on_frame,
    )
    arguments = _as_paths(inputs)

    search = Search(task, arguments, output)
    passed_over = search.passed_over
    if not search.found:
        raise _nothing_found(arguments, passed_over)
    targets = plan(task, search.found, arguments, output, setup)
    task = task.prepared(targets, setup)
    record = _open_record(task, output, setup)
    agenda = _resume(targets, record, force=force)

    failures = []
    to_check: dict[Path, str] = {}
    with closing(_process(task, agenda.targets, setup, workers, scheduler)) as reports:
        for report in _recorded_in_order(reports, agenda, record):
            if report.status == "failed":
                failures.append(report)
            if doubt := doubt_of(report):
                to_check[report.input] = doubt
            if on_report:
                on_report(report, len(targets))
    failed = {report.output for report in failures}
    if not is_one_file(output) and len(failed) < len(targets):
        task.conclude([target for target in targets if target.output not in failed], output)
    sweep(path for target in targets for path in target.files)

    return Summary(
        done=len(targets) - len(agenda.skipped) - len(failures),
        skipped=len(agenda.skipped),
        failures=tuple(failures),
        seconds=time.perf_counter() - start,
        passed_over=passed_over,
        redone=dict(agenda.redone),
        to_check=to_check,
    )


def _check_call(task: Task, workers: int, scheduler: object) -> None:
    if not isinstance(task, Task):
        raise InputError(f"task must come from gpuseg.jobs, such as Segment(4); got {task!r}")
    if checks.integer("workers", workers, least=0) and scheduler is not None:
        raise CallError("give workers for a new cluster, or a scheduler, but not both")
    if workers:
        cluster.stop_if_starting_up()


def _as_paths(inputs: PathLike | Iterable[PathLike]) -> list[Path]:
    if isinstance(inputs, str | os.PathLike):
        return [Path(inputs)]
    return [Path(argument) for argument in inputs]


def _nothing_found(arguments: Sequence[Path], passed_over: Sequence[Path]) -> CallError:
    message = f"found nothing to read in {', '.join(map(str, arguments))}"
    if passed_over:
        message += f"; {describe_passed_over(passed_over)}"
    return CallError(message)


def _open_record(task: Task, output: Path, setup: Setup) -> Record | None:
    """A record lies in the output folder and covers the targets' files alone."""
    if is_one_file(output) or task.outputs:
        return None
    return Record(output, task, setup)


def _resume(targets: list[Target], record: Record | None, *, force: bool) -> _Agenda:
    """Mark as done each target whose earlier result still holds."""
    if record is None:
        return _Agenda(targets, [], Counter())
    agenda = _Agenda([], [], Counter())
    for target in targets:
        # Also under `force`, since the record notes the input's state before the work.
        verdict = record.consult(target)
        if verdict is None or force:
            agenda.targets.append(target)
        elif isinstance(verdict, str):
            agenda.targets.append(target)
            agenda.redone[verdict] += 1
        else:
            agenda.targets.append(replace(target, done=True))
            agenda.skipped.append(skipped(target, verdict))
    return agenda


def _process(
    task: Task, targets: Sequence[Target], setup: Setup, workers: int, scheduler: object
) -> Reports:
    """A report on each target that is not done, in the order in which they finish."""
    chunks = [chunk for chunk in _chunks(targets) if not all(target.done for target in chunk)]
    if chunks and (workers or scheduler is not None):
        return cluster.process(task, chunks, setup, workers, scheduler)
    return task.process(chunks, setup)


def _chunks(targets: Sequence[Target]) -> Iterator[list[Target]]:
    """They depend on the inputs alone, so that every run of a job has the same batches."""
    max_files = min(max(len(targets) // defaults.MIN_CHUNKS, 1), defaults.MAX_CHUNK_FILES)
    chunk: list[Target] = []
    chunk_bytes = 0
    for target in targets:
        chunk.append(target)
        chunk_bytes += _input_bytes(target)
        if len(chunk) == max_files or chunk_bytes >= defaults.MAX_CHUNK_BYTES:
            yield chunk
            chunk = []
            chunk_bytes = 0
    if chunk:
        yield chunk


def _input_bytes(target: Target) -> int:
    """A clip, a folder or a pipe counts as a whole chunk."""
    if os.path.isfile(target.source) and not target.is_folder:
        return target.source.stat().st_size
    return defaults.MAX_CHUNK_BYTES


def _recorded_in_order(
    reports: Iterator[Report], agenda: _Agenda, record: Record | None
) -> Iterator[Report]:
    """Every target's report, in the targets' order. A result is recorded as soon as it arrives."""
    by_output = {target.output: target for target in agenda.targets}
    arrived = {report.output: report for report in agenda.skipped}
    for output in by_output:
        while output not in arrived:
            report = next(reports)
            if record and report.status == "done":
                record.add(by_output[report.output], report)
            arrived[report.output] = report
        yield arrived.pop(output)
