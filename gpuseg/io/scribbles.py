"""Scribbles in files, as numbers or as paint."""

import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from PIL import Image
from torch import Tensor

from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.alignment import aligned
from gpuseg.io.content import MAX_VALUES, Request, View
from gpuseg.io.formats import decode, pillow
from gpuseg.io.labels import channels_last
from gpuseg.scribbles import numbering
from gpuseg.scribbles.maps import as_seen
from gpuseg.scribbles.numbering import Scribbles
from gpuseg.storage.files import PathLike, reading


def read_scribbles(
    path: PathLike | Image.Image,
    *,
    image: Tensor | Raster | None = None,
    variable: str | None = None,
    max_values: int = MAX_VALUES,
    unmarked: int | None = None,
) -> Scribbles:
    """Read a map of class values, or strokes painted with one colour a class.

    Paint may lie on a transparent layer, on a plain background, or over a copy of `image`, and may have
    soft edges. Its classes are numbered from 1 round the hue circle from red, then greys.

    Args:
        path: A file, or a PIL image.
        image: The picture that was marked. If it is from `read_raster`, scribbles that are saved
            in another orientation are lined up with it.
        variable: As for `read_image`, and so is `max_values`.
        unmarked: The number that marks nothing. None is 0, or 255 if that fills most of a file of
            small numbers. If it is not 0 and 0 is a class, all classes come out 1 higher.
    """
    notes: list[str] = []

    def read_view(view: View) -> Raster:
        request = Request(variable=variable, max_values=max_values, view=view)
        raster = _decode(path, request)
        return aligned(raster, image, notes) if isinstance(image, Raster) else raster

    raster = read_view("numbers")
    with reading("the scribbles" if isinstance(path, Image.Image) else os.fspath(path)):
        values = _values(raster, fill=unmarked or 0)
        paint = _paint(raster, read_view)
        photograph = None
        if image is not None and paint is not None:
            photograph = as_seen(image)
        lossy = raster.geometry is not None and raster.geometry.lossy
        found = numbering.interpreted(values, paint, photograph, lossy=lossy, unmarked=unmarked)
    # Both views are aligned, so each note on that may have been added twice.
    return replace(found, notes=(*dict.fromkeys(notes), *found.notes))


def _decode(source: PathLike | Image.Image, request: Request) -> Raster:
    if isinstance(source, Image.Image):
        return pillow.of_image(source, request)
    return decode(source, request)


def _values(raster: Raster, fill: int) -> Array:
    """The file's own numbers as `(…, C)`, with `fill` where it has no data."""
    values = channels_last(raster)
    if raster.valid is None:
        return values
    return np.where(raster.valid.numpy()[..., None], values, fill).astype(values.dtype)


def _paint(raster: Raster, read_view: Callable[[View], Raster]) -> Array | None:
    """The file's colours as `(H,W,C)`, or None if it can only hold numbers."""
    if raster.valid is not None or raster.axes != "CYX":
        return None
    channels = len(raster.values)
    if channels > 4:
        return None
    if raster.geometry is not None and raster.geometry.format not in ("NIfTI", "ENVI"):
        return channels_last(read_view("paint"))
    return channels_last(raster) if channels > 1 else None
