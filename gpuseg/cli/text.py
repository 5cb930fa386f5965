"""`gpuseg text`."""

from enum import StrEnum
from typing import Annotated

import typer

from gpuseg.cli import defaults, options
from gpuseg.cli.job import Job, job_command


class Preset(StrEnum):
    screen = "screen"
    document = "document"


@job_command()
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
    stroke: Annotated[
        int, typer.Option(min=1, help="screen: the widest stroke, in pixels.")
    ] = defaults.STROKE,
) -> Job:
    """Find text and line graphics, and write their mask: 255 on them, and else 0."""
    if preset != Preset.screen:
        options.refuse("it goes with --preset screen", stroke=stroke != defaults.STROKE)
    from gpuseg.jobs import Text

    return Job(Text(layers=layers, preset=preset.value, stroke=stroke), inputs, output)
