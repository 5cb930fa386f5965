"""`gpuseg count`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gpuseg.cli import options
from gpuseg.cli.job import Job, job_command


class Shade(StrEnum):
    auto = "auto"
    bright = "bright"
    dark = "dark"


@job_command(without=("preview", "regions", "dpi"))
def count(
    inputs: options.Inputs,
    output: options.Output,
    diameter: Annotated[
        float | None,
        typer.Option(
            min=1, help="That of a usual object, in pixels.  [default: from each picture]"
        ),
    ] = None,
    objects: Annotated[
        Shade, typer.Option(help="Whether they are brighter or darker than their background.")
    ] = Shade.auto,
    channel: Annotated[
        int | None,
        typer.Option(min=0, help="Find them in this channel, from 0.  [default: the mean of all]"),
    ] = None,
    min_size: Annotated[
        int | None,
        typer.Option(min=0, help="Drop objects of fewer pixels.  [default: 0.15 of a usual one]"),
    ] = None,
    model: Annotated[
        Path | None, typer.Option(help="Count one class of this saved classifier.")
    ] = None,
    class_value: Annotated[
        int | None, typer.Option("--class", help="The model's class to count.")
    ] = None,
    backbone: options.Backbone = None,
    masks: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Split the masks here that have the pictures' stems."),
    ] = None,
) -> Job:
    """Number and measure objects, such as nuclei."""
    from gpuseg.jobs import Count

    task = Count(
        model=model,
        class_value=class_value,
        backbone=backbone,
        masks=masks,
        channel=channel,
        diameter=diameter,
        objects=objects.value,
        min_size=min_size,
    )
    return Job(task, inputs, output)
