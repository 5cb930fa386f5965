"""The options that all jobs share; and running a command's task, with a report on each input."""

import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import typer

from gpuseg.cli import console, options

if TYPE_CHECKING:
    from gpuseg.jobs.task import Report, Task

# Options of `gpuseg.jobs.run`, but for `as_json`. None stands for its default.
_SHARED = {
    "preview": (options.Preview, False),
    "regions": (options.Regions, False),
    "roi": (options.Roi, None),
    "nodata": (options.Nodata, None),
    "value_range": (options.ValueRange, None),
    "pages": (options.Pages, None),
    "dpi": (options.Dpi, None),
    "max_values": (options.MaxValues, None),
    "force": (options.Force, False),
    "workers": (options.Workers, 0),
    "scheduler": (options.Scheduler, None),
    "as_json": (options.Json, False),
    "device": (options.Device, None),
}
# A job that is still running after this many seconds is worth compiling for.
_PATIENCE = 10.0


class Job(NamedTuple):
    """What a command's own arguments come to."""

    task: "Task"
    inputs: Sequence[Path]
    output: Path


def job_command(
    *, without: Sequence[str] = (), **changed: tuple[Any, Any]
) -> Callable[[Callable[..., Job]], Callable[..., None]]:
    """Give a command the shared options, and run the job that it returns."""
    shared = {name: x for name, x in (_SHARED | changed).items() if name not in without}

    def decorate(command: Callable[..., Job]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            chosen = {name: value for name in shared if (value := given.pop(name)) is not None}
            _run(command(**given), **chosen)

        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=kind, default=value)
            for name, (kind, value) in shared.items()
        ]
        whole = inspect.Signature([*inspect.signature(command).parameters.values(), *added])
        run.__signature__ = whole  # type: ignore[attr-defined]
        run.__annotations__ = {name: x.annotation for name, x in whole.parameters.items()}
        return run

    return decorate


def _run(job: Job, *, as_json: bool, **given: Any) -> None:
    """Exits with 1 on any failure."""
    from gpuseg.jobs.running import run
    from gpuseg.runtime import backend

    if "scheduler" not in given:
        options.open_device(given.get("device"))
    if given.get("pages", "").isdecimal():
        given["pages"] = int(given["pages"])

    with console.progress() as bar, backend.sparing(_PATIENCE) as has_spared:

        def tell(report: "Report", total: int) -> None:
            bar.finished_one(total)
            _tell(report, as_json)

        try:
            summary = run(*job, on_report=tell, on_frame=bar.at_frame, **given)
        except KeyboardInterrupt:
            console.complain(f"interrupted; what was done is in {job.output}")
            raise
        if has_spared() and sys.stderr.isatty():
            console.say(
                "This ran without compiled kernels. `gpuseg compile` makes later runs faster."
            )
    is_plain = not (summary.skipped or summary.passed_over or summary.redone)
    if summary.done + len(summary.failures) > 1 or not is_plain:
        console.say(str(summary))
    if summary.failures:
        raise typer.Exit(1)


def _tell(report: "Report", as_json: bool) -> None:
    source = str(report.input)
    for note in report.notes:
        console.complain(f"{source}: {note}")
    if colors := report.facts.get("colors"):
        console.say(", ".join(f"{code} is {name}" for name, code in colors.items()))
    if report.error is not None:
        console.complain(report.error if source in report.error else f"{source}: {report.error}")
    if as_json:
        own = (
            {"output": str(report.output), **report.facts}
            if report.error is None
            else {"error": report.error}
        )
        console.print_facts({"input": source, "status": report.status, **own})
    elif report.status == "done":
        console.say(f"{source} -> {report.output}")
