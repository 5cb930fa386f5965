"""Scribbles in files, as numbers or as paint."""

import os
from dataclasses import replace

import numpy as np
from PIL import Image
from torch import Tensor

from gpuseg.image.raster import Raster
from gpuseg.io.alignment import aligned
from gpuseg.io.content import MAX_VALUES, Request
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

    Paint may lie on a transparent layer, on a plain ground, or over a copy of `image`, and may have
    soft edges. Its classes are numbered from 1 round the hue circle from red, then greys.

    Args:
        path: A file, or a PIL image.
        image: The picture that was marked. If it is from `read_raster`, scribbles that are stored
            in another orientation are lined up with it.
        variable: As for `read_image`, and so is `max_values`.
        unmarked: The number that marks nothing. None is 0, or 255 if that fills most of a file of
            small numbers. If it is not 0 and 0 is a class, all classes come out 1 higher.
    """
    notes: list[str] = []

    def view(name: str) -> Raster:
        request = Request(variable=variable, max_values=max_values, view=name)  # type: ignore[arg-type]
        is_file = not isinstance(path, Image.Image)
        found = decode(path, request) if is_file else pillow.of_image(path, request)  # type: ignore[arg-type]
        return aligned(found, image, notes) if isinstance(image, Raster) else found

    numbers = view("numbers")
    with reading("the scribbles" if isinstance(path, Image.Image) else os.fspath(path)):
        stored, paint, geometry = channels_last(numbers), None, numbers.geometry
        if numbers.valid is not None:
            stored = np.where(numbers.valid.numpy()[..., None], stored, unmarked or 0).astype(
                stored.dtype
            )
        elif numbers.axes == "CYX" and stored.shape[-1] <= 4:
            is_picture = geometry is not None and geometry.format not in ("NIfTI", "ENVI")
            paint = (
                channels_last(view("paint"))
                if is_picture
                else stored
                if stored.shape[-1] > 1
                else None
            )
        photograph = None if image is None or paint is None else as_seen(image)
        lossy = geometry is not None and geometry.lossy
        found = numbering.interpreted(stored, paint, photograph, lossy=lossy, unmarked=unmarked)
    return replace(found, notes=(*dict.fromkeys(notes), *found.notes))
