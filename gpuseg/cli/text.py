"""`gpuseg text`."""

from enum import StrEnum
from typing import Annotated

import typer

from gpuseg.cli import defaults, options
from gpuseg.cli.job import Job, job_command


class Preset(StrEnum):
    auto = "auto"
    screen = "screen"
    document = "document"


class Ink(StrEnum):
    auto = "auto"
    dark = "dark"
    light = "light"


@job_command()
def text(
    inputs: options.Inputs,
    output: options.Output,
    preset: Annotated[
        Preset,
        typer.Option(
            help="For screenshots and slides, or for scans; auto chooses for each picture."
        ),
    ] = Preset.auto,
    layers: Annotated[
        bool,
        typer.Option("--layers", help="Also write NAME.background.png and NAME.foreground.png."),
    ] = False,
    stroke: Annotated[
        int | None,
        typer.Option(
            min=1, help="screen: the widest stroke, in pixels.", show_default=str(defaults.STROKE)
        ),
    ] = None,
    ink: Annotated[
        Ink, typer.Option(help="document: whether the text is darker or lighter than the paper.")
    ] = Ink.auto,
) -> Job:
    """Find text and line graphics, and write their mask: 255 on them, and else 0."""
    has_ink = ink != Ink.auto
    if preset == Preset.document or has_ink:
        options.refuse("it goes with --preset screen", stroke=stroke not in (None, defaults.STROKE))
    if preset == Preset.screen or (preset == Preset.auto and stroke):
        options.refuse("it goes with --preset document", ink=has_ink)
    if preset != Preset.auto:
        stroke = stroke or defaults.STROKE  # Records of earlier jobs have it in their digest.
    from gpuseg.jobs import Text

    given = options.given(stroke=stroke, ink=ink.value if has_ink else None)
    return Job(Text(layers=layers, preset=preset.value, **given), inputs, output)
