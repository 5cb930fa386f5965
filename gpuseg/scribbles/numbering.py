"""From a picture of scribbles, as people make them, to the classes that a person sees in it."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.image.pillow import is_lossy, paint_pixels, stored_pixels

Color = tuple[int, int, int]

OBJECT, BACKGROUND = 1, 2
# More values than this in an 8-bit picture come from a soft brush, not from classes. Values up to
# it all look black, so nobody paints with several of them.
_MOST_VALUES = 40
_VOID = 255
# A trimap is ground up to the first of these levels, and object from the second.
_BLACK, _WHITE = 80, 208


@dataclass(frozen=True, eq=False)
class Scribbles:
    """What `read_scribbles` found.

    Attributes:
        marks: int64 `(H,W)` or `(D,H,W)`: 0 is unmarked, and any other value is a class.
        colors: The RGB colour of each class, where the file has colours.
        painted: Whether the classes were numbered by colour, not read as numbers.
        notes: Each choice that was made between two readings, with the way to get the other.
    """

    marks: Tensor
    colors: dict[int, tuple[int, int, int]]
    painted: bool
    notes: tuple[str, ...] = ()
    # The file's own grey levels, if it has no colour; and what was added to its numbers.
    _grey: Array | None = field(default=None, repr=False)
    _shift: int = field(default=0, repr=False)


def single_channel(pixels: Array) -> Array | None:
    """`(…, C)` as one number a pixel, if that is all it holds. What is transparent is 0."""
    if pixels.shape[-1] in (2, 4):
        pixels = pixels[..., :-1] * (pixels[..., -1:] > 0)
    if (pixels == pixels[..., :1]).all():
        return pixels[..., 0]
    used = np.flatnonzero(pixels.reshape(-1, pixels.shape[-1]).any(0))
    return pixels[..., used[0]] if len(used) == 1 and pixels.max() <= _MOST_VALUES else None


def of_image(image: Image.Image, photograph: Array | None) -> Scribbles:
    """As for a file."""
    stored, paint = (np.atleast_3d(view(image)) for view in (stored_pixels, paint_pixels))
    return interpreted(stored, paint, photograph, lossy=is_lossy(image), unmarked=None)


def interpreted(
    stored: Array,
    paint: Array | None,
    photograph: Array | None,
    *,
    lossy: bool,
    unmarked: int | None,
) -> Scribbles:
    """`stored` is `(…, C)`. `paint` is the same with any palette looked up, or None for mere numbers."""
    numbers = single_channel(stored)
    if numbers is not None and numbers.dtype.kind == "f" and (numbers % 1 != 0).any():
        raise InputError("it holds fractions or NaN; scribbles are whole numbers")
    is_palette = paint is not None and paint.shape[-1] > 2 > stored.shape[-1]
    if paint is None or (stored.shape[-1] == 1 and stored.dtype not in (bool, np.uint8)):
        if numbers is None:
            raise InputError(f"it has shape {stored.shape}; scribbles are one number a pixel")
        return _numbered(numbers, None, unmarked)
    rgba = _as_rgba(paint)
    is_grey = (rgba[..., :3] == rgba[..., :1]).all() and rgba[..., 3].min() == 255
    grey = rgba[..., 0] if is_grey else None
    if numbers is not None and (unmarked is not None or _holds_numbers(numbers, rgba, is_palette)):
        if lossy and 1 < numbers.max() <= _MOST_VALUES and len(np.unique(numbers)) > 2:
            note = ("its compression may have changed its class numbers; save it as PNG",)
            return _numbered(numbers, None, unmarked, grey, note)
        return _numbered(numbers, rgba if is_palette else None, unmarked, grey)
    if unmarked is not None:
        raise InputError("it holds paint, so unmarked does not apply; that goes with class numbers")
    from gpuseg.scribbles.strokes import find_strokes

    marks, colors = find_strokes(rgba, photograph, lossy=lossy)
    return Scribbles(torch.from_numpy(marks), dict(enumerate(colors, 1)), True, (), grey)


def _as_rgba(paint: Array) -> Array:
    if paint.dtype.kind == "u":
        paint = (paint >> 8 * (paint.itemsize - 1)).astype(np.uint8)
    else:
        paint = (paint * (255 if paint.max() <= 1 else 1)).clip(0, 255).astype(np.uint8)
    has_alpha = paint.shape[-1] in (2, 4)
    colors = np.broadcast_to(paint[..., : 3 if paint.shape[-1] > 2 else 1], (*paint.shape[:2], 3))
    return np.dstack([colors, paint[..., -1] if has_alpha else np.full(paint.shape[:2], 255, "u1")])


def _is_void(present: Array, counts: Array) -> bool:
    """Whether 255 fills most of it, round a few small numbers that are not just black."""
    is_ground = present[-1] == _VOID and 2 * counts[-1] > counts.sum()
    return bool(is_ground and len(present) > 1 and 0 < present[-2] <= _MOST_VALUES)


def _holds_numbers(numbers: Array, rgba: Array, is_palette: bool) -> bool:
    present, first, counts = np.unique(numbers, return_index=True, return_counts=True)
    looks = rgba.reshape(-1, 4)[first].astype(int)
    is_black = (looks[:, :3].max(1) < 16) & (looks[:, 3] > 0)
    if not is_palette and rgba[..., 3].min() < 255:
        # On a layer, black is paint, and so is any grey that can be seen.
        return bool(present[-1] <= _MOST_VALUES and numbers[rgba[..., 3] > 0].all())
    if (
        is_palette
        and present[0] == 0
        and looks[0, 3]
        and looks[0, :3].max() > 64
        and is_black.any()
    ):
        return False  # A paint program's palette, in which 0 is just another colour.
    numbered = present[-1] <= len(present) < 256  # 0 or 1, 2, 3, ... with no gaps
    if len(present) > _MOST_VALUES and not (
        numbered and present[0] == 0 and 2 * counts[0] > numbers.size
    ):
        return False
    if not is_palette and present[-1] > _MOST_VALUES and (np.diff(present[1:]) < 4).sum() > 8:
        return False  # The ringing of compression.
    # A white or transparent ground that is not the value 0 is a canvas, not a class.
    ground = counts.argmax()
    is_canvas = (
        looks[ground, 3] == 0
        or looks[ground, :3].min() >= 250
        or (is_palette and is_black[ground] and looks[0, :3].max() > 64)
    )
    return bool(present[ground] == 0 or not is_canvas or _is_void(present, counts))


def _numbered(
    numbers: Array, rgba: Array | None, unmarked: int | None, grey: Array | None = None,
    notes: tuple[str, ...] = (),
) -> Scribbles:  # fmt: skip
    marks, shift = numbers.astype(np.int64), 0
    present, counts = np.unique(marks, return_counts=True)
    if unmarked is None and _is_void(present, counts):
        unmarked = _VOID
        notes += ("255 fills most of it, and was taken as unmarked; --unmarked 0 makes it a class",)
    if unmarked:
        shift, grey = int(0 in present), None
        marks = np.where(marks == unmarked, 0, marks + shift)
        notes += ("it has a class 0, so each class is numbered 1 higher in the labels",) * shift
    values, first = np.unique(marks, return_index=True)
    colors = [] if rgba is None else rgba.reshape(-1, 4)[first, :3].tolist()
    named = {x: tuple(color) for x, color in zip(values.tolist(), colors, strict=False) if x > 0}
    return Scribbles(torch.from_numpy(marks), named, False, notes, grey, shift)


def two_sided_marks(
    found: Scribbles, wanted: Color | None
) -> tuple[Tensor, dict[int, str], list[str]]:
    """Marks for `cutout`, which side each of the classes found is on, and any choice that was made."""
    if found._grey is not None and (trimap := _trimap(found._grey)) is not None:
        swap = wanted is not None and sum(wanted) < 383
        note = "it was read as a trimap: white is the object, black the ground, and grey unknown"
        sides = torch.from_numpy(np.where(swap & (trimap > 0), 3 - trimap, trimap))
        return sides, {}, [] if wanted else [f"{note}; --object-color black swaps them"]
    values, notes = found.marks.unique().tolist(), []
    values = [value for value in values if value > 0]
    colors = found.colors or {value: (value,) * 3 for value in values if values[-1] > _MOST_VALUES}
    white = [value for value, color in colors.items() if min(color) > _WHITE]
    if wanted is not None and not colors:
        raise InputError("the scribbles are numbers, 1 and 2, so an object colour does not apply")
    if wanted is not None:
        value = min(colors, key=lambda value: math.dist(colors[value], wanted))
    elif not found.painted and max(values, default=0) <= BACKGROUND:
        value = OBJECT + found._shift
    elif (
        len(white) == 1
        and len(values) < 3
        and all(np.ptp(x) < _MOST_VALUES for x in colors.values())
    ):
        value = white[0]
    elif found.painted or len(values) == 1:
        value = min(values, key=lambda value: _off_center(found.marks == value), default=OBJECT)
        notes += ["the most central paint is the object; --object-color names another"] * (
            len(values) > 1
        )
    else:
        advice = (
            "use 1 for the object and 2 for the background"
            + ", or give --object-color" * bool(colors)
        )
        raise InputError(
            f"the scribbles have another class than two sides, in {values[:9]}; {advice}"
        )
    names = {x: "object" if x == value else f"background ({x})" for x in found.colors}
    return (found.marks > 0) * (BACKGROUND - (found.marks == value).long()), names, notes


def _off_center(mask: Tensor) -> float:
    return float((mask.nonzero() / torch.tensor(mask.shape) - 0.5).norm(dim=1).mean())


def _trimap(grey: Array) -> Array | None:
    """The two sides, if a flat grey lies between the white and the black."""
    from scipy import ndimage

    white, black = grey >= _WHITE, grey <= _BLACK
    between = ~white & ~black
    if not (white.any() and black.any() and between.any()):
        return None
    is_flat = (abs(grey[between] - np.median(grey[between])) <= 12).mean() > 0.5
    shore = ndimage.binary_dilation(white) & ~white
    if (
        not is_flat
        or between[shore].mean() < 0.6
        or 2 * ndimage.binary_erosion(between).sum() < shore.sum() * (len(np.unique(grey)) > 4)
    ):
        return None
    return OBJECT * white + BACKGROUND * black
