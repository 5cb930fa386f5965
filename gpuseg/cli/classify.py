"""`gpuseg classify`."""

from pathlib import Path
from typing import Annotated

import typer

from gpuseg.cli import options
from gpuseg.cli.job import run_job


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
    regions: options.Regions = False,
    pages: options.Pages = None,
    max_values: options.MaxValues = None,
    force: options.Force = False,
    workers: options.Workers = 0,
    scheduler: options.Scheduler = None,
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
    from gpuseg.cli.marked import Learn
    from gpuseg.jobs import Classify

    settings = {"weight": weight, "locality": locality, "em_steps": em_steps, "seed": seed}
    task = (
        Classify(model, **settings) if model else Learn(inputs[1], max_values, save_model, settings)
    )
    pictures = inputs if model else inputs[:1]
    run_job(
        task, pictures, output, preview=preview, regions=regions, pages=pages, max_values=max_values,
        force=force, workers=workers, scheduler=scheduler, as_json=as_json, device=device,
    )  # fmt: skip
