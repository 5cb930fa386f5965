"""Options that several commands share."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    import torch

Inputs = Annotated[
    list[Path], typer.Argument(metavar="INPUT...", help="Pictures, folders of them, or patterns.")
]
Output = Annotated[
    Path,
    typer.Option(
        "-o", "--output", help="A .png, .tif, .npy, .nii.gz or .nrrd file, or else a folder."
    ),
]
Device = Annotated[
    str | None, typer.Option(help="cpu, cuda, cuda:1, ...  [default: CUDA if there is one]")
]
Seed = Annotated[int, typer.Option(min=0, help="Seeds the random choices.")]
Nodata = Annotated[
    float | None,
    typer.Option(metavar="VALUE", help="Pixels of this value are missing. It may be nan."),
]
Backbone = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="A network that knows objects: dinov2, a Hugging Face name or a folder.",
    ),
]
Unmarked = Annotated[
    int | None,
    typer.Option(
        help="The number in the scribbles that marks nothing.  [default: 0, or 255 if it is most]"
    ),
]


def _parse_pages(value: str | None) -> str | int | None:
    if value is None or value in ("depth", "time", "channels"):
        return value
    if not value.isdecimal():
        raise typer.BadParameter(f"{value} is not depth, time, channels or the number of a page")
    return int(value)


# Typer takes no union of types, so the annotation does not show that a page's number is an int.
Pages = Annotated[
    str | None,
    typer.Option(
        callback=_parse_pages,
        help="What a file's pages are: depth, time, channels, or the number of one.",
    ),
]


def given(**values: object) -> dict[str, Any]:
    """Without those that are None, so that the callee's own defaults apply."""
    return {name: value for name, value in values.items() if value is not None}


def positive(value: float | None) -> float | None:
    """An option's callback that refuses 0, negative numbers, NaN and infinity."""
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter(f"{value} is not a finite number above 0")
    return value


def refuse(reason: str, **is_given: object) -> None:
    """Stop at the first of these options that was given, since it does not apply."""
    for name, was_given in is_given.items():
        if was_given:
            flag = f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}"
            raise typer.BadParameter(reason, param_hint=flag)


def open_device(name: str | None) -> "torch.device":
    """The device of that name, once it has shown that it holds data."""
    import torch

    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise typer.BadParameter(
            f"cannot use {name} ({cause}); cpu always works", param_hint="--device"
        ) from error
    return device
