"""The options that all jobs share; and running a command's task, with a report on each input."""

import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from gpuseg.cli import console, options

if TYPE_CHECKING:
    from gpuseg.jobs import Report, Summary
    from gpuseg.jobs.task import Task


def _shared_options(
    *,
    preview: Annotated[
        bool, typer.Option("--preview", help="Also write NAME.preview.png to look at.")
    ] = False,
    regions: Annotated[
        bool, typer.Option("--regions", help="Also write NAME.regions.csv: areas, boxes and means.")
    ] = False,
    roi: Annotated[
        Path | None, typer.Option(metavar="MASK", help="Work only where this picture is not 0.")
    ] = None,
    nodata: options.Nodata = None,
    value_range: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="The values' range.  [default: from the picture]"),
    ] = None,
    pages: options.Pages = None,
    dpi: Annotated[
        float | None,
        typer.Option(help="The resolution for a PDF.  [default: a scan's own, or else 300]"),
    ] = None,
    max_values: Annotated[
        int | None,
        typer.Option(
            min=1, help="The most pixels times channels in a file.  [default: 1000000000]"
        ),
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Do again what an earlier run has done.")
    ] = False,
    workers: Annotated[
        int,
        typer.Option(min=0, help="Start a Dask cluster of this many processes, at most one a GPU."),
    ] = 0,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Work on the Dask cluster at this address."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one line of JSON for each input.")
    ] = False,
    device: options.Device = None,
) -> None:
    """A signature that `job_command` appends to each command's own.

    All but `as_json` go to `gpuseg.jobs.run` by name. None leaves an option at its default there.
    """


class Job(NamedTuple):
    """What a command's own arguments come to."""

    task: "Task"
    inputs: Sequence[Path]
    output: Path


def job_command(
    *, without: Sequence[str] = (), **annotations: object
) -> Callable[[Callable[..., Job]], Callable[..., None]]:
    """Give a command the shared options, and run the job that it returns.

    Args:
        without: The shared options that do not apply.
        **annotations: Replacements for those of shared options, as for other help texts.
    """
    shared = {
        name: parameter.replace(annotation=annotations.get(name, parameter.annotation))
        for name, parameter in inspect.signature(_shared_options).parameters.items()
        if name not in without
    }

    def decorate(command: Callable[..., Job]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            own = {name: value for name, value in arguments.items() if name not in shared}
            chosen = options.given(**{name: arguments[name] for name in shared})
            _run(command(**own), **chosen)

        parameters = [*inspect.signature(command).parameters.values(), *shared.values()]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _run(job: Job, *, as_json: bool, **run_options: Any) -> None:
    """Exits with 1 on any failure."""
    from gpuseg.jobs import run

    if "scheduler" not in run_options:
        options.open_device(run_options.get("device"))

    legends: list[dict[str, str]] = []
    with console.progress() as bar:

        def on_report(report: "Report", total: int) -> None:
            bar.finished_one(total)
            if (colors := report.facts.get("colors")) and colors not in legends:
                legends.append(colors)
                console.inform(", ".join(f"{code} is {name}" for name, code in colors.items()))
            _print_report(report, as_json=as_json)

        try:
            summary = run(*job, on_report=on_report, on_frame=bar.at_frame, **run_options)
        except KeyboardInterrupt:
            console.complain(f"interrupted; what was done is in {job.output}")
            raise
        if sys.stderr.isatty() and _is_compiling():
            console.inform(
                "This ran without compiled kernels. `gpuseg compile` makes later runs faster."
            )
    if _adds_to_reports(summary):
        console.inform(str(summary))
    if summary.failures:
        raise typer.Exit(1)


def _is_compiling() -> bool:
    from gpuseg_kernels.launch import background

    return background.is_working()


def _adds_to_reports(summary: "Summary") -> bool:
    """The summary of a single new input would only repeat its report."""
    if summary.skipped or summary.passed_over or summary.redone or summary.to_check:
        return True
    return summary.done + len(summary.failures) > 1


def _print_report(report: "Report", *, as_json: bool) -> None:
    source = str(report.input)
    for note in report.notes:
        console.complain(f"{source}: {note}")
    if report.error is not None:
        console.complain(report.error if source in report.error else f"{source}: {report.error}")
    if as_json:
        console.print_facts(_as_facts(report))
    elif report.status == "done":
        console.inform(f"{source} -> {report.output}")


def _as_facts(report: "Report") -> dict[str, object]:
    facts: dict[str, object] = {"input": str(report.input), "status": report.status}
    if report.error is not None:
        return facts | {"error": report.error}
    return facts | {"output": str(report.output), **report.facts, "notes": list(report.notes)}
