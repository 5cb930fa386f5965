"""Truths and predictions: label files, pictures in flat colours, and the Berkeley `.mat` files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.errors import warn
from gpuseg.image.raster import Raster
from gpuseg.io.alignment import aligned
from gpuseg.io.content import Request
from gpuseg.io.formats import decode, format_of, matlab
from gpuseg.io.labels import channels_last, labels_of
from gpuseg.scribbles.numbering import single_channel
from gpuseg.storage.files import PathLike, reading, writing


def read_truths(path: PathLike, *, like: Raster | None = None) -> list[Tensor]:
    """Each person's labels in a BSDS `groundTruth` file, or the one map in any label file.

    A picture in flat colours gets a number for each, from 0 for the darkest. Soft edges and the
    errors of compression are removed, with a warning. `like`, from `read_raster`, is a picture to
    line the truth up with.
    """
    if (people := _variable(path, "groundTruth")) is not None:
        return [_as_labels(person["Segmentation"][0, 0]) for person in people.ravel()]
    notes: list[str] = []
    raster = decode(path, Request(view="numbers"))
    raster = raster if like is None else aligned(raster, like, notes)
    with reading(path):
        pixels = channels_last(raster)
        numbers = single_channel(pixels)
        if raster.axes != "CYX" or pixels.dtype != np.uint8 or not _is_drawn(numbers, raster):
            labels = labels_of(raster, str(path))
        else:
            from gpuseg.scribbles.strokes import flat_colors

            shown = pixels[..., :3] if numbers is None else numbers[..., None]
            index, colors = flat_colors(shown)
            labels = torch.from_numpy(index if numbers is None else colors[index, 0]).long()
            if (colors[index] != shown).any():
                notes.append(
                    f"its soft or compressed edges were snapped to {len(colors)} flat colours"
                )
    for note in notes:
        warn(f"{path}: {note}")
    return [labels]


def without_void(labels: Tensor, void: int | None, path: PathLike) -> Tensor:
    """With −1 in place of `void`. None is 255 in a truth as Pascal VOC and Cityscapes write it."""
    if void is None:
        values = labels.unique().tolist()
        # Beside 0 alone, 255 is the object; and in even steps, such as 0, 128, 255, it is a class.
        if values[-1] != 255 or len(values) < 3 or values[1] > 63 or values[-2] > 200:
            return labels
        if values[-2] + min(np.diff(values)) + 1 >= 255:
            return labels
        warn(f"{path}: 255 was taken as void and not scored; --ignore -1 scores it as a class")
    return labels.masked_fill(labels == (255 if void is None else void), -1)


def _is_drawn(numbers: Any, raster: Raster) -> bool:
    """Whether it is in colour, or is black and white with soft edges."""
    if numbers is None:
        return raster.values.shape[0] in (3, 4)
    counts = np.bincount(numbers.ravel(), minlength=256)
    is_soft = np.count_nonzero(counts) > 16 and counts[[0, 255]].sum() > 0.7 * numbers.size
    return bool(is_soft and counts[255] > counts[1:255].max() and counts[128:255].any())


def read_prediction(path: PathLike) -> tuple[Tensor | list[Tensor], Raster | None]:
    """A contour map (`ucm2` in a `.mat` file, or floats up to 1), or label maps (`segs`, or one).

    Also gives the file's raster, if it is a plain one.
    """
    if (scales := _variable(path, "segs")) is not None:
        return [_as_labels(labels) for labels in scales.ravel()], None
    if (ucm := _variable(path, "ucm2")) is not None:
        return torch.from_numpy(np.ascontiguousarray(ucm)), None
    raster = decode(path, Request(view="numbers"))
    values = raster.values
    # A contour map with no borders is all 0, and so is told by its type, not by its values.
    if values.is_floating_point() and raster.axes == "CYX" and values.max() < 1 + 1e-6:
        return values[0], None
    with reading(path):
        return [labels_of(raster, str(path))], replace(raster, valid=None)


def write_contour_map(path: PathLike, ucm: Tensor) -> None:
    """As a float `.npy` file."""
    with writing(path) as stream:
        np.save(stream, ucm.numpy(force=True))


def _as_labels(array: Any) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, np.int64))


def _variable(path: PathLike, name: str) -> Any:
    with reading(path):
        return matlab.variable(Path(path), name) if format_of(path) is matlab.FORMAT else None
