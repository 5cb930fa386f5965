"""`gpuseg classify`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gpuseg.cli import defaults, options
from gpuseg.cli.job import Job, job_command

# Without marks, the locality has no effect. Job records of `--model` hold a digest of this value.
_MODEL_LOCALITY = 2.0


class Normalization(StrEnum):
    auto = "auto"
    none = "none"
    exposure = "exposure"
    stain = "stain"


@job_command(without=("dpi",))
def classify(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT... SCRIBBLES",
            help="A picture and its marks; or pictures, and a folder with the marks of some. "
            "With --model, only pictures.",
        ),
    ],
    output: options.Output,
    save_model: Annotated[
        Path | None, typer.Option(help="Write what was learned to this file.")
    ] = None,
    model: Annotated[
        Path | None, typer.Option(help="Apply a saved model; give no scribbles.")
    ] = None,
    probabilities: Annotated[
        bool, typer.Option("--probabilities", help="Also write NAME.probabilities.tif.")
    ] = False,
    normalize: Annotated[
        Normalization,
        typer.Option(help="With a folder of scribbles: what to even out between the pictures."),
    ] = Normalization.auto,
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
    has_many = not model and len(inputs) > 1 and _is_folder_of_scribbles(inputs[-1])
    if not has_many:
        options.refuse(
            "it goes with a folder of scribbles", normalize=normalize != Normalization.auto
        )
    if model:
        options.refuse(
            "it goes with scribbles, and not with --model",
            save_model=save_model,
            em_steps=em_steps != defaults.EM_STEPS,
            locality=locality is not None,
            seed=seed != defaults.SEED,
            unmarked=unmarked is not None,
        )
    elif len(inputs) != 2 and not has_many:
        raise typer.BadParameter(
            "give one picture and its scribbles, pictures and a folder of scribbles, or --model"
        )
    else:
        options.refuse("it goes with --model", value_scale=value_scale is not None)
    from gpuseg.jobs.task import with_backbone
    from gpuseg.jobs.tasks.classify import Classify, Labelling, Learn
    from gpuseg.jobs.tasks.marks import MarksFile
    from gpuseg.jobs.tasks.training import LearnFromMany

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
        return Job(Classify(model, probabilities=probabilities, **settings), inputs, output)
    *pictures, scribbles = inputs
    model_file = save_model.absolute() if save_model else None
    task: Labelling
    if has_many:
        settings["normalize"] = normalize.value
        task = LearnFromMany(scribbles, unmarked, model_file, settings)
    else:
        task = Learn(MarksFile.named(scribbles, unmarked), model_file, settings)
    return Job(task.with_probabilities(probabilities), pictures, output)


def _is_folder_of_scribbles(path: Path) -> bool:
    """A folder that holds one DICOM series is a single volume of marks."""
    from gpuseg.jobs.sources import pictures_among

    if not path.is_dir():
        return False
    found = pictures_among([file for file in path.iterdir() if file.is_file()], documents=False)
    return [source.path for source in found] != [path]
