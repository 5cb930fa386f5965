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


class Kind(StrEnum):
    logits = "logits"
    probabilities = "probabilities"
    labels = "labels"


@job_command(without=("dpi", "pages"))
def refine(
    predictions: Annotated[
        Path,
        typer.Argument(
            metavar="PREDICTIONS",
            exists=True,
            help="Logits, probabilities or a mask; or a folder of them, named as the pictures are.",
        ),
    ],
    inputs: options.Inputs,
    output: options.Output,
    kind: Annotated[
        Kind | None, typer.Option(help="What the predictions are.  [default: from each file]")
    ] = None,
    void: Annotated[
        int | None,
        typer.Option(help="A mask's value that is no class.  [default: 255 beside small numbers]"),
    ] = None,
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
    # Only if given, so that earlier jobs' records still match.
    settings |= options.given(
        logit_axes=logit_axes and logit_axes.value, kind=kind and kind.value, void=void
    )
    return Job(Refine(predictions.absolute(), settings), inputs, output)
