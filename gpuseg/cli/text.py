"""`gpuseg text`."""

from enum import StrEnum
from typing import Annotated

import typer

from gpuseg.cli import options
from gpuseg.cli.job import run_job


class Preset(StrEnum):
    screen = "screen"
    document = "document"


def text(
    inputs: options.Inputs,
    output: options.Output,
    preset: Annotated[
        Preset, typer.Option(help="Screenshots and slides, or scans.")
    ] = Preset.screen,
    layers: Annotated[
        bool,
        typer.Option("--layers", help="Also write NAME.background.png and NAME.foreground.png."),
    ] = False,
    stroke: Annotated[int, typer.Option(min=1, help="screen: the widest stroke, in pixels.")] = 25,
    preview: options.Preview = False,
    regions: options.Regions = False,
    pages: options.Pages = None,
    max_values: options.MaxValues = None,
    force: options.Force = False,
    workers: options.Workers = 0,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    device: options.Device = None,
) -> None:
    """Find text and line graphics, and write their mask: 255 on them, and else 0."""
    from gpuseg.jobs import Text

    task = Text(layers=layers, preset=preset.value, stroke=stroke)
    run_job(
        task, inputs, output, preview=preview, regions=regions, pages=pages, max_values=max_values,
        force=force, workers=workers, scheduler=scheduler, as_json=as_json, device=device,
    )  # fmt: skip
