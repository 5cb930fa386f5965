"""Run a command's task, and report on each input."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from gpuseg.cli import console, options

if TYPE_CHECKING:
    from gpuseg.jobs.task import Report, Task


def run_job(
    task: "Task",
    inputs: Sequence[Path],
    output: Path,
    *,
    as_json: bool,
    device: str | None,
    **given: Any,
) -> None:
    """`given` are options of `gpuseg.jobs.run`, or None for its default. Exits with 1 on any failure."""
    from gpuseg.jobs.running import run

    if given.get("scheduler") is None:
        options.open_device(device)
    if given.get("pages", "") and given["pages"].isdigit():
        given["pages"] = int(given["pages"])

    with console.progress() as bar:

        def tell(report: "Report", total: int) -> None:
            bar.finished_one(total)
            _tell(report, as_json)

        chosen = {name: value for name, value in given.items() if value is not None}
        try:
            summary = run(
                task, inputs, output, device=device, on_report=tell, on_frame=bar.at_frame, **chosen
            )
        except KeyboardInterrupt:
            console.complain(f"interrupted; what was done is in {output}")
            raise
    if summary.done + summary.skipped + len(summary.failures) > 1 or summary.skipped:
        console.say(str(summary))
    if summary.failures:
        raise typer.Exit(1)


def _tell(report: "Report", as_json: bool) -> None:
    source = str(report.input)
    for note in report.notes:
        console.complain(f"{source}: {note}")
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
