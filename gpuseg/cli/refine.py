"""`gpuseg refine`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gpuseg.cli import defaults, options
from gpuseg.cli.job import Job, job_command


class LogitAxes(StrEnum):
    """C is the classes."""

    CYX = "CYX"
    YXC = "YXC"


@job_command(without=("dpi", "pages"))
def refine(
    predictions: Annotated[
        Path,
        typer.Argument(
            metavar="PREDICTIONS",
            exists=True,
            help="Logits as .npy, or a mask; or a folder of them, named as the pictures are.",
        ),
    ],
    inputs: options.Inputs,
    output: options.Output,
    reach: Annotated[
        float | None,
        typer.Option(
            callback=options.positive,
            help="How far away a pixel finds its neighbours.  [default: from the size]",
        ),
    ] = None,
    weight: Annotated[
        float, typer.Option(min=0, help="Also shorten the borders, by this much.")
    ] = defaults.REFINE_WEIGHT,
    logit_axes: Annotated[
        LogitAxes | None,
        typer.Option(help="The order of the axes in files of logits.  [default: from the shape]"),
    ] = None,
) -> Job:
    """Snap a network's logits or masks to the edges of their pictures."""
    if not predictions.is_dir() and (len(inputs) > 1 or inputs[0].is_dir()):
        raise typer.BadParameter("a folder of pictures needs a folder of predictions")
    from gpuseg.jobs.tasks.refine import Refine

    settings: dict[str, object] = {"reach": reach, "weight": weight}
    if logit_axes is not None:  # Only then, so that earlier jobs' records still match.
        settings["logit_axes"] = logit_axes.value
    return Job(Refine(predictions.absolute(), settings), inputs, output)
