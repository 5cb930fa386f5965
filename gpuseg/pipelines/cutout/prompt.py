"""From the strokes and the box of `cutout` to the pixels whose side is fixed."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.inputs import Scaled
from gpuseg.image.raster import ImageLike
from gpuseg.ops import nodata
from gpuseg.scribbles.maps import as_scribbles, from_pillow, marked_pixels
from gpuseg.scribbles.numbering import BACKGROUND, OBJECT


class Prompt(NamedTuple):
    """What the user marked. `seeds` `(B, 1, H, W)` is 1 on object, −1 on background, and else 0."""

    seeds: Tensor
    has_strokes: bool
    has_box: bool


def read_prompt(
    picture: Scaled, scribbles: ImageLike | None, box: Sequence[float] | None
) -> Prompt:
    """All outside a box is background. So is the border of a sample that has no other."""
    like, valid = picture.data, picture.valid
    seeds = _stroke_seeds(picture, scribbles)
    if scribbles is None and box is None:
        return Prompt(seeds, has_strokes=False, has_box=False)

    if box is None:
        advice = "mark valid pixels of the object with 1, or give a box"
        lacks_object = ~_has_any(seeds > 0).flatten()
        checks.refuse("scribbles", lacks_object, "a sample with no object stroke", advice)
    else:
        outside = nodata.zeroed(_outside_box(box, like), valid)
        seeds = seeds.masked_fill(outside & (seeds == 0), -1)

    lacks_background = ~_has_any(seeds < 0)
    seeds = seeds.masked_fill(_border(like, valid) & (seeds == 0) & lacks_background, -1)
    return Prompt(seeds, has_strokes=scribbles is not None, has_box=box is not None)


def prompted_pixels(
    scribbles: ImageLike | None, box: Sequence[float] | None, like: Tensor
) -> Tensor:
    """Bool `(B, H, W)`: under a stroke, or inside the box."""
    marked = marked_pixels(scribbles, like)
    return marked if box is None else marked | ~_outside_box(box, like)[:, 0]


def _stroke_seeds(picture: Scaled, scribbles: ImageLike | None) -> Tensor:
    like = picture.data
    if scribbles is None:
        return torch.zeros_like(like[:, :1])
    numbers = from_pillow(scribbles, picture.raw, two_sided=True)
    marks = as_scribbles(numbers, like, valid=picture.valid)
    advice = "use 1 for the object and 2 for the background"
    checks.refuse("scribbles", marks > BACKGROUND, "another class", advice)
    marks = marks[:, None]
    return (marks == OBJECT).to(like) - (marks == BACKGROUND).to(like)


def _has_any(mask: Tensor) -> Tensor:
    """For each sample, shaped to broadcast."""
    return mask.flatten(1).any(1)[:, None, None, None]


def _outside_box(box: Sequence[float], like: Tensor) -> Tensor:
    height, width = like.shape[2:]
    try:
        x0, y0, x1, y1 = (round(float(value)) for value in box)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"box must be four numbers (x0, y0, x1, y1); got {box!r}") from None
    left, top = max(x0, 0), max(y0, 0)
    right, bottom = min(x1, width), min(y1, height)
    if right <= left or bottom <= top:
        raise InputError(
            f"box {(x0, y0, x1, y1)} holds no pixel of a picture {width} wide and {height} high; "
            "give (x0, y0, x1, y1) with x0 < x1 and y0 < y1"
        )
    outside = torch.ones_like(like[:1, :1], dtype=torch.bool)
    outside[..., top:bottom, left:right] = False
    return outside


def _border(like: Tensor, valid: Tensor | None) -> Tensor:
    """The first and the last valid pixel of each row and column."""
    if valid is None:
        border = torch.ones_like(like[:1, :1], dtype=torch.bool)
        border[..., 1:-1, 1:-1] = False
        return border
    return valid & (_is_first_or_last(valid, 2) | _is_first_or_last(valid, 3))


def _is_first_or_last(valid: Tensor, axis: int) -> Tensor:
    rank = valid.cumsum(axis)
    return (rank == 1) | (rank == valid.sum(axis, keepdim=True))
