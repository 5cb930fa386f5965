"""`gpuseg cutout`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gpuseg
from gpuseg.cli import options
from gpuseg.cli.batch import Facts, run_each, save_labels
from gpuseg.cli.marks import read_marks, report_colors
from gpuseg.cli.targets import Target, plan, split_variable
from gpuseg.core.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

    from gpuseg.io import Scribbles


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
    as_json: options.Json = False,
    device: options.Device = None,
) -> None:
    """Cut an object out of a picture, from strokes or a box."""
    if image.is_dir() or (scribbles is None and box is None):
        raise typer.BadParameter("give one picture, with scribbles or --box")
    keep = [split_variable(scribbles)[0]] if scribbles else []
    targets = plan([image], output, roles=["preview"] * preview, keep=keep)
    if transparent and targets[0].output.suffix.lower() != ".png":
        raise typer.BadParameter("it needs an output that ends in .png", param_hint="--transparent")
    wanted = _as_color(object_color) if object_color else None

    def work(picture: "Tensor", target: Target) -> Facts:
        marks, facts = None, {}
        if scribbles:
            found = read_marks(scribbles, picture)
            value = _object_class(found, wanted)
            marks = (found.marks > 0) * (2 - (found.marks == value).long())
            names = {v: "object" if v == value else f"background ({v})" for v in found.colors}
            facts = report_colors(names, found)
        result = gpuseg.cutout(picture, marks, box=box, seed=seed)
        facts |= save_labels(
            target, picture, result.mask, result, preview=preview, transparent=transparent
        )
        return {**facts, "area": int(result.mask.sum())}

    run_each(targets, work, device=device, as_json=as_json)


def _as_color(name: str) -> tuple[int, ...]:
    from PIL import ImageColor

    try:
        return ImageColor.getrgb(name)[:3]
    except ValueError:
        raise typer.BadParameter(f"{name} is no colour", param_hint="--object-color") from None


def _object_class(found: "Scribbles", wanted: tuple[int, ...] | None) -> int:
    """Class 1 of numbers. Of paint, the colour nearest `wanted`, or else nearest the middle."""
    import math

    import torch

    if wanted is not None and found.colors:
        return min(found.colors, key=lambda value: math.dist(found.colors[value], wanted))
    if not found.painted or not found.colors:
        if found.marks.max() > 2:
            raise InputError(
                f"the scribbles have the values {found.marks.unique().tolist()[:9]}; use 1 for the "
                "object and 2 for the background, or paint them and give --object-color"
            )
        return 1
    size = torch.tensor(found.marks.shape)
    return min(
        found.colors,
        key=lambda value: float(((found.marks == value).nonzero() / size - 0.5).norm(dim=1).mean()),
    )
