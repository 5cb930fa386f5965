"""`gpuseg cutout`."""

from pathlib import Path
from typing import Annotated

import typer

from gpuseg.cli import defaults, options
from gpuseg.cli.job import Job, job_command


@job_command(without=("dpi",))
def cutout(
    image: Annotated[
        Path,
        typer.Argument(metavar="IMAGE", help="The picture; or with --backbone alone, a folder."),
    ],
    output: options.Output,
    scribbles: Annotated[
        Path | None,
        typer.Argument(metavar="[SCRIBBLES]", help="1 on the object and 2 off it, or two colours."),
    ] = None,
    box: Annotated[
        tuple[int, int, int, int] | None,
        typer.Option(metavar="X0 Y0 X1 Y1", help="A box round the object."),
    ] = None,
    transparent: Annotated[
        bool, typer.Option("--transparent", help="Write the object on transparency, not its mask.")
    ] = False,
    object_color: Annotated[
        str | None,
        typer.Option(
            help="The paint on the object: red, #ff8000, ...  [default: the most central]"
        ),
    ] = None,
    matte: Annotated[
        bool, typer.Option("--matte", help="Write the object on transparency, with a soft edge.")
    ] = False,
    backbone: options.Backbone = None,
    seed: options.Seed = defaults.SEED,
    unmarked: options.Unmarked = None,
) -> Job:
    """Cut an object out of a picture, from strokes, a box or a backbone."""
    is_prompted = scribbles is not None or box is not None
    is_usable = not image.is_dir() if is_prompted else bool(backbone)
    if not is_usable:
        raise typer.BadParameter("give one picture with scribbles or --box; or give --backbone")
    if output.name.lower().endswith((".tif", ".tiff", ".npy", ".nii", ".nii.gz", ".nrrd")):
        options.refuse("it needs an output that ends in .png", transparent=transparent, matte=matte)
    if scribbles is None:
        options.refuse(
            "it goes with scribbles", object_color=object_color, unmarked=unmarked is not None
        )
    color = _as_color(object_color) if object_color else None
    from gpuseg.jobs.task import with_backbone
    from gpuseg.jobs.tasks.cutout import Cutout
    from gpuseg.jobs.tasks.marks import MarksFile

    marks = None if scribbles is None else MarksFile.named(scribbles, unmarked)
    settings = with_backbone({"box": box, "seed": seed, "backbone": backbone})
    task = Cutout(marks, color, transparent=transparent, options=settings, soft=matte)
    return Job(task, [image], output)


def _as_color(name: str) -> tuple[int, int, int]:
    from PIL import ImageColor

    try:
        red, green, blue, *_ = ImageColor.getrgb(name)
    except ValueError:
        raise typer.BadParameter(f"{name} is no colour", param_hint="--object-color") from None
    return red, green, blue
