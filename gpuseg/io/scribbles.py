"""Scribbles in files, as numbers or as paint."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gpuseg import viz
from gpuseg.core.files import PathLike, reading
from gpuseg.core.scribbles import classes_in
from gpuseg.io.content import Request
from gpuseg.io.formats import decode
from gpuseg.io.labels import labels_of
from gpuseg.io.limit import MAX_VALUES

# More values than this in an 8-bit picture come from a soft brush, not from classes.
_MOST_VALUES = 40


@dataclass(frozen=True, eq=False)
class Scribbles:
    """What `read_scribbles` found.

    Attributes:
        marks: int64 `(H,W)` or `(D,H,W)`: 0 is unmarked, and any other value is a class.
        colors: The RGB colour of each class, where the file has colours.
        painted: Whether the classes were numbered by colour, not read as numbers.
    """

    marks: Tensor
    colors: dict[int, tuple[int, int, int]]
    painted: bool


def read_scribbles(
    path: PathLike,
    *,
    image: Tensor | None = None,
    variable: str | None = None,
    max_values: int = MAX_VALUES,
) -> Scribbles:
    """Read a map of class values, or strokes painted with one colour a class.

    Paint may lie on a transparent layer, on a plain ground, or over a copy of `image`, and may have
    soft edges. Its classes are numbered from 1 round the hue circle from red, then greys.
    """
    with reading(path):
        request = Request(variable=variable, max_values=max_values, labels=True, keep_alpha=True)
        found = decode(path, request)
        content = found.pixels
        is_painted = isinstance(content, np.ndarray) and content.shape[2:] in ((2,), (3,), (4,))
        if isinstance(content, np.ndarray) and is_painted and content.dtype.kind == "u":
            content = Image.fromarray((content >> 8 * (content.itemsize - 1)).astype(np.uint8))
        if not isinstance(content, Image.Image) or _holds_numbers(content):
            numbers = labels_of(replace(found, pixels=content))
            return Scribbles(numbers, _palette_colors(content, numbers), painted=False)

        from gpuseg.io.paint import find_strokes

        photograph = None if image is None else viz.to_rgb(image).permute(1, 2, 0).numpy()
        marks, colors = find_strokes(np.asarray(content.convert("RGBA")), photograph)
        return Scribbles(torch.from_numpy(marks), dict(enumerate(colors, 1)), painted=True)


def _palette_colors(content: object, marks: Tensor) -> dict[int, tuple[int, int, int]]:
    if not isinstance(content, Image.Image) or content.mode != "P":
        return {}
    flat = (content.getpalette() or []) + [0] * 768
    return {v: (flat[3 * v], flat[3 * v + 1], flat[3 * v + 2]) for v in classes_in(marks).tolist()}


def _holds_numbers(picture: Image.Image) -> bool:
    if picture.mode.startswith(("I", "F")):
        return True
    values = np.asarray(picture)
    if picture.mode == "RGB" and (values == values[..., :1]).all():
        values = values[..., 0]
    if values.ndim != 2:
        return False
    counts = torch.from_numpy(values.astype(np.uint8)).flatten().bincount().numpy()
    present = np.flatnonzero(counts)
    numbered = present[-1] <= len(present) < 256  # 0 or 1, 2, 3, ... with no gaps
    if len(present) > _MOST_VALUES and not (numbered and counts[0] > values.size / 2):
        return False
    # A white or transparent ground that is not the value 0 is a canvas, not a class.
    ground = counts.argmax()
    y, x = divmod(int((values == ground).argmax()), values.shape[1])
    *color, alpha = np.asarray(picture.crop((x, y, x + 1, y + 1)).convert("RGBA"))[0, 0]
    return bool(ground == 0 or (alpha > 0 and min(color) < 250))
