"""`gpuseg classify`."""

from pathlib import Path
from typing import Annotated

import typer

from gpuseg.cli import defaults, options
from gpuseg.cli.job import Job, job_command

# Without marks, the locality has no effect. Job records of `--model` hold a digest of this value.
_MODEL_LOCALITY = 2.0


@job_command(without=("dpi",))
def classify(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="IMAGE SCRIBBLES",
            help="A picture or cube, and its marks. With --model: pictures, or folders of them.",
        ),
    ],
    output: options.Output,
    save_model: Annotated[
        Path | None, typer.Option(help="Write what was learned to this file.")
    ] = None,
    model: Annotated[
        Path | None, typer.Option(help="Apply a saved model; give no scribbles.")
    ] = None,
    value_scale: Annotated[
        float | None,
        typer.Option(
            callback=options.positive,
            help="The factor from the pictures' values to the model's.  [default: from their types]",
        ),
    ] = None,
    weight: Annotated[
        float | None,
        typer.Option(
            callback=options.positive, help="Higher is smoother.  [default: from the marks]"
        ),
    ] = None,
    locality: Annotated[
        float | None,
        typer.Option(
            min=0, help="How much a class is favoured near its marks.  [default: from the marks]"
        ),
    ] = None,
    em_steps: Annotated[
        int, typer.Option(min=0, help="Rounds of learning again from the result.")
    ] = defaults.EM_STEPS,
    backbone: options.Backbone = None,
    seed: options.Seed = defaults.SEED,
    unmarked: options.Unmarked = None,
) -> Job:
    """Label every pixel from a few marked ones, or with a saved model."""
    if model:
        options.refuse(
            "it goes with scribbles, and not with --model",
            save_model=save_model,
            em_steps=em_steps != defaults.EM_STEPS,
            locality=locality is not None,
            seed=seed != defaults.SEED,
            unmarked=unmarked is not None,
        )
    elif len(inputs) != 2:
        raise typer.BadParameter("give one picture and its scribbles, or --model")
    else:
        options.refuse("it goes with --model", value_scale=value_scale is not None)
    from gpuseg.jobs.task import with_backbone
    from gpuseg.jobs.tasks.classify import Classify, Learn
    from gpuseg.jobs.tasks.marks import MarksFile

    settings = with_backbone(
        {
            "weight": weight,
            "locality": _MODEL_LOCALITY if model else locality,
            "em_steps": em_steps,
            "seed": seed,
            "backbone": backbone,
        }
    )
    if value_scale is not None:  # Only then, so that earlier jobs' records still match.
        settings["value_scale"] = value_scale
    if model:
        return Job(Classify(model, **settings), inputs, output)
    image, scribbles = inputs
    marks = MarksFile.named(scribbles, unmarked)
    model_file = save_model.absolute() if save_model else None
    return Job(Learn(marks, model_file, settings), [image], output)
