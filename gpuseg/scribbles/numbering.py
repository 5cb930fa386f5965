"""From a picture of scribbles, as people make them, to the classes that a person sees in it."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.pillow import is_lossy, paint_pixels, raw_pixels
from gpuseg.scribbles import defaults
from gpuseg.scribbles.encoding import VOID, has_void_background, holds_class_numbers
from gpuseg.scribbles.trimap import Trimap, find_trimap

Color = tuple[int, int, int]

OBJECT = 1
BACKGROUND = 2


@dataclass(frozen=True, eq=False)
class Scribbles:
    """What `read_scribbles` found.

    Attributes:
        marks: int64 `(H,W)` or `(D,H,W)`: 0 is unmarked, and any other value is a class.
        colors: The RGB colour of each class, where the file has colours.
        painted: Whether the classes were numbered by colour, not read as numbers.
        notes: Each choice between two readings, with the way to get the other.
    """

    marks: Tensor
    colors: dict[int, tuple[int, int, int]]
    painted: bool
    notes: tuple[str, ...] = ()
    # The file's own grey levels, if it has no colour; and what was added to its numbers.
    _grey: Array | None = field(default=None, repr=False)
    _shift: int = field(default=0, repr=False)


class TwoSidedMarks(NamedTuple):
    """Marks for `cutout`, the role of each coloured class, and a note on each guess."""

    marks: Tensor
    names: dict[int, str]
    notes: list[str]


def single_channel(pixels: Array) -> Array | None:
    """`(…, C)` as one number a pixel, if that is all it holds. What is transparent is 0."""
    if pixels.shape[-1] in (2, 4):
        pixels = pixels[..., :-1] * (pixels[..., -1:] > 0)
    if (pixels == pixels[..., :1]).all():
        return pixels[..., 0]
    used = np.flatnonzero(pixels.reshape(-1, pixels.shape[-1]).any(0))
    if len(used) == 1 and pixels.max() <= defaults.MAX_CLASS_NUMBER:
        return pixels[..., used[0]]
    return None


def of_image(image: Image.Image, photograph: Array | None) -> Scribbles:
    """The scribbles in a PIL image, as its file would give them."""
    values = np.atleast_3d(raw_pixels(image))
    paint = np.atleast_3d(paint_pixels(image))
    return interpreted(values, paint, photograph, lossy=is_lossy(image), unmarked=None)


def interpreted(
    values: Array,
    paint: Array | None,
    photograph: Array | None,
    *,
    lossy: bool,
    unmarked: int | None,
) -> Scribbles:
    """Read a picture as class numbers if it can be, and otherwise as paint.

    `values` is the file's own `(…, C)`. `paint` is the same with any palette applied, or None if
    the file can only hold numbers.
    """
    numbers = _whole_numbers(values)
    if paint is None or _is_deep_grey(values):
        if numbers is None:
            raise InputError(f"it has shape {values.shape}; scribbles are one number a pixel")
        return _from_numbers(numbers, unmarked)

    rgba = _as_rgba(paint)
    is_palette = paint.shape[-1] > 2 > values.shape[-1]
    if numbers is None:
        return _from_paint(rgba, photograph, lossy=lossy, unmarked=unmarked)
    if unmarked is None and not holds_class_numbers(numbers, rgba, is_palette=is_palette):
        return _from_paint(rgba, photograph, lossy=lossy, unmarked=unmarked)

    found = _from_numbers(numbers, unmarked, _grey_levels(rgba))
    if lossy and _has_close_classes(numbers):
        note = "its compression may have changed its class numbers; save it as PNG"
        return replace(found, notes=(note, *found.notes))
    if is_palette:
        return replace(found, colors=_class_colors(found.marks.numpy(), rgba))
    return found


def _whole_numbers(values: Array) -> Array | None:
    numbers = single_channel(values)
    if numbers is not None and numbers.dtype.kind == "f" and (numbers % 1 != 0).any():
        raise InputError("it holds fractions or NaN; scribbles are whole numbers")
    return numbers


def _is_deep_grey(values: Array) -> bool:
    """Whether it is one channel of a type that paint programs do not write."""
    return values.shape[-1] == 1 and values.dtype not in (bool, np.uint8)


def _has_close_classes(numbers: Array) -> bool:
    """Whether there are several small numbers, which compression could turn into each other."""
    return bool(1 < numbers.max() <= defaults.MAX_CLASS_NUMBER and len(np.unique(numbers)) > 2)


def _as_rgba(paint: Array) -> Array:
    height, width, channels = paint.shape
    paint = _as_uint8(paint)
    colors = paint[..., :3] if channels > 2 else paint[..., :1]
    alpha = paint[..., -1] if channels in (2, 4) else np.full((height, width), 255, np.uint8)
    return np.dstack([np.broadcast_to(colors, (height, width, 3)), alpha])


def _as_uint8(paint: Array) -> Array:
    if paint.dtype.kind == "u":
        return (paint >> 8 * (paint.itemsize - 1)).astype(np.uint8)
    scale = 255 if paint.max() <= 1 else 1
    return (paint * scale).clip(0, 255).astype(np.uint8)


def _grey_levels(rgba: Array) -> Array | None:
    """The one channel of an opaque picture without colour."""
    is_grey = (rgba[..., :3] == rgba[..., :1]).all() and rgba[..., 3].min() == 255
    return rgba[..., 0] if is_grey else None


def _from_paint(
    rgba: Array, photograph: Array | None, *, lossy: bool, unmarked: int | None
) -> Scribbles:
    from gpuseg.scribbles.strokes import find_strokes

    if unmarked is not None:
        raise InputError("it holds paint, so unmarked does not apply; that goes with class numbers")
    strokes = find_strokes(rgba, photograph, lossy=lossy)
    colors = dict(enumerate(strokes.colors, 1))
    return Scribbles(
        torch.from_numpy(strokes.marks), colors, painted=True, _grey=_grey_levels(rgba)
    )


def _from_numbers(numbers: Array, unmarked: int | None, grey: Array | None = None) -> Scribbles:
    marks = numbers.astype(np.int64)
    values, counts = np.unique(marks, return_counts=True)
    notes: tuple[str, ...] = ()
    if unmarked is None and has_void_background(values, counts):
        unmarked = VOID
        notes += ("255 fills most of it, and was taken as unmarked; --unmarked 0 makes it a class",)
    if not unmarked:
        return Scribbles(torch.from_numpy(marks), {}, painted=False, _grey=grey)
    shift = 0
    if 0 in values:
        shift = 1
        notes += ("it has a class 0, so each class is numbered 1 higher in the labels",)
    marks = np.where(marks == unmarked, 0, marks + shift)
    return Scribbles(torch.from_numpy(marks), {}, painted=False, notes=notes, _shift=shift)


def _class_colors(marks: Array, rgba: Array) -> dict[int, Color]:
    values, first = np.unique(marks, return_index=True)
    colors = rgba.reshape(-1, 4)[first, :3].tolist()
    pairs = zip(values.tolist(), colors, strict=True)
    return {value: tuple(color) for value, color in pairs if value > 0}


def two_sided_marks(found: Scribbles, object_color: Color | None) -> TwoSidedMarks:
    """One class as `OBJECT`, and all others as `BACKGROUND`."""
    trimap = None if found._grey is None else find_trimap(found._grey)
    if trimap is not None:
        return _trimap_marks(trimap, object_color)
    notes: list[str] = []
    chosen = _object_class(found, object_color, notes)
    roles = torch.where(found.marks == chosen, OBJECT, BACKGROUND)
    names = {
        value: "object" if value == chosen else f"background ({value})" for value in found.colors
    }
    return TwoSidedMarks(roles.where(found.marks > 0, 0), names, notes)


def _trimap_marks(trimap: Trimap, object_color: Color | None) -> TwoSidedMarks:
    is_object_black = object_color is not None and sum(object_color) < 3 * 255 / 2
    marks = np.zeros(trimap.white.shape, np.int64)
    marks[trimap.white] = BACKGROUND if is_object_black else OBJECT
    marks[trimap.black] = OBJECT if is_object_black else BACKGROUND
    notes = []
    if object_color is None:
        notes.append(
            "it was read as a trimap: white is the object, black the background, and grey unknown; "
            "--object-color black swaps them"
        )
    return TwoSidedMarks(torch.from_numpy(marks), {}, notes)


def _object_class(found: Scribbles, object_color: Color | None, notes: list[str]) -> int:
    """The class of the given colour; or else class 1, white paint or the most central paint."""
    classes = [value for value in found.marks.unique().tolist() if value > 0]
    colors = found.colors or _classes_as_greys(classes)
    if object_color is not None:
        return _nearest_class(colors, object_color)
    if not found.painted and max(classes, default=0) <= BACKGROUND:
        return OBJECT + found._shift
    if len(classes) < 3 and (white := _white_among_greys(colors)) is not None:
        return white
    if found.painted or len(classes) == 1:
        return _most_central_class(found.marks, classes, notes)
    advice = "use 1 for the object and 2 for the background"
    if colors:
        advice += ", or give --object-color"
    raise InputError(f"the scribbles have another class than two sides, in {classes[:9]}; {advice}")


def _classes_as_greys(classes: list[int]) -> dict[int, Color]:
    """Class numbers as colours, if any is bright enough to have been painted."""
    if max(classes, default=0) <= defaults.MAX_CLASS_NUMBER:
        return {}
    return {value: (value, value, value) for value in classes}


def _nearest_class(colors: dict[int, Color], color: Color) -> int:
    if not colors:
        raise InputError("the scribbles are numbers, 1 and 2, so an object colour does not apply")
    return min(colors, key=lambda value: math.dist(colors[value], color))


def _white_among_greys(colors: dict[int, Color]) -> int | None:
    """The only white class, if no class has a hue."""
    if any(np.ptp(color) >= defaults.GREY_CHROMA_BELOW for color in colors.values()):
        return None
    white = [value for value, color in colors.items() if min(color) > defaults.MIN_WHITE]
    return white[0] if len(white) == 1 else None


def _most_central_class(marks: Tensor, classes: list[int], notes: list[str]) -> int:
    def distance_from_center(value: int) -> float:
        offsets = (marks == value).nonzero() / torch.tensor(marks.shape) - 0.5
        return float(offsets.norm(dim=1).mean())

    if len(classes) > 1:
        notes.append("the most central paint is the object; --object-color names another")
    return min(classes, key=distance_from_center, default=OBJECT)
