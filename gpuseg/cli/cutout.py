"""`gpuseg cutout`."""

from pathlib import Path
from typing import Annotated

import typer

from gpuseg.cli import options
from gpuseg.cli.job import run_job


def cutout(
    image: Annotated[Path, typer.Argument(metavar="IMAGE", help="The picture.")],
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
    seed: options.Seed = 0,
    preview: options.Preview = False,
    regions: options.Regions = False,
    pages: options.Pages = None,
    max_values: options.MaxValues = None,
    force: options.Force = False,
    as_json: options.Json = False,
    device: options.Device = None,
) -> None:
    """Cut an object out of a picture, from strokes or a box."""
    if image.is_dir() or (scribbles is None and box is None):
        raise typer.BadParameter("give one picture, with scribbles or --box")
    if transparent and output.name.lower().endswith((".tif", ".tiff", ".npy", ".nii", ".nii.gz")):
        raise typer.BadParameter("it needs an output that ends in .png", param_hint="--transparent")
    wanted = _as_color(object_color) if object_color else None
    from gpuseg.cli.marked import Cutout

    task = Cutout(scribbles, max_values, wanted, transparent, {"box": box, "seed": seed})
    run_job(
        task, [image], output, preview=preview, regions=regions, pages=pages, max_values=max_values,
        force=force, as_json=as_json, device=device,
    )  # fmt: skip


def _as_color(name: str) -> tuple[int, ...]:
    from PIL import ImageColor

    try:
        return ImageColor.getrgb(name)[:3]
    except ValueError:
        raise typer.BadParameter(f"{name} is no colour", param_hint="--object-color") from None
