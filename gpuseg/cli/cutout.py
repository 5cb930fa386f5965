"""`gpuseg cutout`."""

import glob
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpuseg.cli import console, defaults, options
from gpuseg.cli.job import Job, job_command

if TYPE_CHECKING:
    from gpuseg.jobs.tasks.cutout import Finish
    from gpuseg.jobs.tasks.marks import MarksFile

_LABEL_SUFFIXES = (".tif", ".tiff", ".npy", ".nii", ".nii.gz", ".nrrd")
_PICTURE_SUFFIXES = (".jpg", ".jpeg", ".webp")
_MARGIN = 10


class Format(StrEnum):
    png = "png"
    jpg = "jpg"
    webp = "webp"


@job_command(without=("dpi",))
def cutout(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT... [SCRIBBLES]",
            help="One picture with its strokes or a box; or with --backbone or --masks, any number "
            "of pictures and folders.",
        ),
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", help="A file such as .png or .jpg, or else a folder.")
    ],
    backbone: options.Backbone = None,
    box: Annotated[
        tuple[int, int, int, int] | None,
        typer.Option(metavar="X0 Y0 X1 Y1", help="A box round the object."),
    ] = None,
    masks: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", exists=True, help="Use the masks here that have the pictures' stems."
        ),
    ] = None,
    matte: Annotated[
        bool, typer.Option("--matte", help="Write the object with a soft edge, and not its mask.")
    ] = False,
    transparent: Annotated[
        bool, typer.Option("--transparent", help="Write the object with a hard edge.")
    ] = False,
    background: Annotated[
        str | None,
        typer.Option(metavar="COLOR", help="Put this behind the object: white, #3080ff, ..."),
    ] = None,
    crop: Annotated[
        bool, typer.Option("--crop", help="Cut the picture down to the object.")
    ] = False,
    margin: Annotated[
        int, typer.Option(min=0, help="The pixels that --crop leaves round it.")
    ] = _MARGIN,
    file_format: Annotated[
        Format | None,
        typer.Option("--format", help="That of the pictures in a folder.  [default: png]"),
    ] = None,
    scribbles: Annotated[
        Path | None,
        typer.Option(help="The strokes: 1 on the object and 2 off it, or two colours."),
    ] = None,
    object_color: Annotated[
        str | None,
        typer.Option(
            help="The paint on the object: red, #ff8000, ...  [default: the most central]"
        ),
    ] = None,
    seed: options.Seed = defaults.SEED,
    unmarked: options.Unmarked = None,
) -> Job:
    """Cut objects out, by strokes, a box, a backbone or masks."""
    from gpuseg.jobs.tasks.cutout import Cutout, Finish, Matte

    finish = _finish(file_format, background, margin, crop=crop)
    is_finished = bool(file_format) or finish != Finish() or _ends_in(output, _PICTURE_SUFFIXES)
    is_soft = matte or (not transparent and (is_finished or masks is not None))
    _check_output(output, file_format, writes_picture=is_soft or transparent)

    task: Cutout
    if masks is not None:
        given = options.given(
            scribbles=scribbles, box=box, backbone=backbone, object_color=object_color
        )
        options.refuse("it does not go with --masks", **given, unmarked=unmarked is not None)
        _check_masks(inputs, masks)
        task = Matte(masks, soft=is_soft)
    else:
        if scribbles is None and _ends_in_scribbles(
            inputs, may_be_pictures=bool(backbone) and not box
        ):
            *inputs, scribbles = inputs
        _check_prompt(inputs, scribbles or box, backbone)
        marks = _marks_file(scribbles, unmarked, object_color)
        color = _as_color(object_color, "--object-color")
        task = Cutout(marks, color, transparent, _settings(box, seed, backbone), is_soft)
    if finish != Finish():
        task.finish = finish
    return Job(task, inputs, output)


def _finish(
    file_format: Format | None, background: str | None, margin: int, *, crop: bool
) -> "Finish":
    from gpuseg.jobs.tasks.cutout import Finish

    options.refuse("it goes with --crop", margin=margin != _MARGIN and not crop)
    return Finish(
        suffix=f".{file_format or Format.png}",
        background=_as_color(background, "--background"),
        crop=margin if crop else None,
    )


def _check_masks(inputs: list[Path], masks: Path) -> None:
    if not masks.is_dir() and not _is_one_picture(inputs):
        raise typer.BadParameter("several pictures need a folder of masks")


def _ends_in(output: Path, suffixes: tuple[str, ...]) -> bool:
    return output.name.lower().endswith(suffixes) and not output.is_dir()


def _check_output(output: Path, file_format: Format | None, *, writes_picture: bool) -> None:
    if writes_picture and _ends_in(output, _LABEL_SUFFIXES):
        raise typer.BadParameter("a picture needs .png, .jpg or .webp", param_hint="--output")
    if _ends_in(output, (".png", *_PICTURE_SUFFIXES)):
        options.refuse(
            "it goes with a folder; a file's suffix names its format", format=file_format
        )


def _is_one_picture(inputs: list[Path]) -> bool:
    return len(inputs) == 1 and not inputs[0].is_dir()


def _check_prompt(inputs: list[Path], prompt: object, backbone: str | None) -> None:
    if not (_is_one_picture(inputs) if prompt else backbone):
        raise typer.BadParameter(
            "give one picture with scribbles or --box; or give --backbone or --masks"
        )


def _ends_in_scribbles(inputs: list[Path], *, may_be_pictures: bool) -> bool:
    """Where both of two files could be pictures to cut out, the second one's content decides."""
    if len(inputs) != 2 or not may_be_pictures:
        return len(inputs) == 2
    from gpuseg import InputError, io
    from gpuseg.scribbles.maps import as_seen
    from gpuseg.scribbles.recognition import is_photograph

    if any(path.is_dir() or glob.has_magic(str(path)) for path in inputs):
        return False
    try:
        first, second = (as_seen(io.read_raster(path)) for path in inputs)
    except (InputError, OSError):
        return not inputs[1].is_file()  # It may name an array in a file. The job reports any fault.
    if is_photograph(second, first):
        return False
    console.inform(f"{inputs[1]} is taken for the scribbles of {inputs[0]}")
    return True


def _marks_file(path: Path | None, unmarked: int | None, color: str | None) -> "MarksFile | None":
    from gpuseg.jobs.tasks.marks import MarksFile

    if path is not None:
        return MarksFile.named(path, unmarked)
    options.refuse("it goes with scribbles", object_color=color, unmarked=unmarked is not None)
    return None


def _settings(box: object, seed: int, backbone: str | None) -> dict[str, Any]:
    from gpuseg.jobs.task import with_backbone

    return with_backbone({"box": box, "seed": seed, "backbone": backbone})


def _as_color(name: str | None, option: str) -> tuple[int, int, int] | None:
    from PIL import ImageColor

    if name is None:
        return None
    try:
        red, green, blue, *_ = ImageColor.getrgb(name)
    except ValueError:
        raise typer.BadParameter(f"{name} is no colour", param_hint=option) from None
    return red, green, blue
