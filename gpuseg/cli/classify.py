"""`gpuseg classify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gpuseg
from gpuseg.cli import options
from gpuseg.cli.batch import Facts, run_each, save_labels
from gpuseg.cli.marks import read_marks, report_colors
from gpuseg.cli.targets import Target, plan, protect, split_variable

if TYPE_CHECKING:
    from torch import Tensor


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
    weight: Annotated[
        float | None,
        typer.Option(callback=options.positive, help="Higher is smoother.  [default: 5]"),
    ] = None,
    locality: Annotated[
        float, typer.Option(min=0, help="How much a class is favoured near its marks.")
    ] = 2.0,
    em_steps: Annotated[
        int, typer.Option(min=0, help="Rounds of learning again from the result.")
    ] = 0,
    seed: options.Seed = 0,
    preview: options.Preview = False,
    as_json: options.Json = False,
    device: options.Device = None,
) -> None:
    """Label every pixel from a few marked ones, or with a saved model."""
    if model and (save_model or em_steps):
        raise typer.BadParameter(
            "it cannot go with --save-model or --em-steps", param_hint="--model"
        )
    if not model and (len(inputs) != 2 or inputs[0].is_dir()):
        raise typer.BadParameter("give one picture and its scribbles, or --model")
    pictures, teacher = (inputs, model) if model else (inputs[:1], split_variable(inputs[1])[0])
    targets = plan(pictures, output, roles=["preview"] * preview, keep=[teacher])
    if save_model:
        protect([save_model], [teacher, targets[0].source])
        if save_model.resolve() in (
            targets[0].output.resolve(),
            targets[0].beside("preview").resolve(),
        ):
            raise typer.BadParameter("the labels go there", param_hint="--save-model")
    loaded = gpuseg.PixelClassifier.load(model) if model else None

    def work(image: "Tensor", target: Target) -> Facts:
        marks, facts = None, {}
        if loaded is None:
            scribbles = read_marks(inputs[1], image)
            marks = scribbles.marks
            facts = report_colors(
                {value: f"class {value}" for value in scribbles.colors}, scribbles
            )
        result = gpuseg.classify(
            image,
            marks,
            model=loaded,
            weight=weight,
            locality=locality,
            em_steps=em_steps,
            seed=seed,
        )
        if save_model:
            result.model.save(save_model)
        facts |= save_labels(target, image, result.labels, result, preview=preview)
        return {"classes": result.classes, **facts}

    run_each(targets, work, device=device, as_json=as_json)
