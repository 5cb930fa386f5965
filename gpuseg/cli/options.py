"""Options that several commands share."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import torch

Inputs = Annotated[
    list[Path], typer.Argument(metavar="INPUT...", help="Pictures, folders of them, or patterns.")
]
Output = Annotated[
    Path,
    typer.Option("-o", "--output", help="A .png, .tif, .npy or .nii.gz file, or else a folder."),
]
Preview = Annotated[bool, typer.Option("--preview", help="Also write NAME.preview.png to look at.")]
Json = Annotated[bool, typer.Option("--json", help="Print one line of JSON for each input.")]
Device = Annotated[
    str | None, typer.Option(help="cpu, cuda, cuda:1, ...  [default: CUDA if there is one]")
]
Seed = Annotated[int, typer.Option(min=0, help="Seeds the random choices.")]
Regions = Annotated[
    bool, typer.Option("--regions", help="Also write NAME.regions.csv: areas, boxes and means.")
]
Force = Annotated[bool, typer.Option("--force", help="Do again what an earlier run has done.")]
MaxValues = Annotated[
    int | None,
    typer.Option(min=1, help="The most pixels times channels in a file.  [default: 1000000000]"),
]
Roi = Annotated[
    Path | None,
    typer.Option(metavar="MASK", help="Work only where this picture is not 0."),
]
Nodata = Annotated[
    float | None,
    typer.Option(metavar="VALUE", help="Pixels of this value are missing. It may be nan."),
]
ValueRange = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="LOW HIGH", help="The values' range.  [default: from the picture]"),
]
Dpi = Annotated[
    float | None,
    typer.Option(help="The resolution for a PDF.  [default: a scan's own, or else 300]"),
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
Workers = Annotated[
    int, typer.Option(min=0, help="Start a Dask cluster of this many processes, at most one a GPU.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Work on the Dask cluster at this address.")
]


def _pages(value: str | None) -> str | None:
    if value not in (None, "depth", "time", "channels") and not str(value).isdecimal():
        raise typer.BadParameter(f"{value} is not depth, time, channels or the number of a page")
    return value


Pages = Annotated[
    str | None,
    typer.Option(
        callback=_pages,
        help="What a file's pages are: depth, time, channels, or the number of one.",
    ),
]


def positive(value: float | None) -> float | None:
    """An option's callback that refuses 0, negative numbers, NaN and infinity."""
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter(f"{value} is not a finite number above 0")
    return value


def refuse(reason: str, **is_given: object) -> None:
    """Stop at the first of these options that was given, since it does not apply."""
    for name, given in is_given.items():
        if given:
            flag = "-" * min(len(name), 2) + name.replace("_", "-")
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
