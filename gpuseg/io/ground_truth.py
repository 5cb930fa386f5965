"""Ground truth and predictions: label files, pictures in flat colours, and the Berkeley `.mat` files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.errors import warn
from gpuseg.core.tensors import Array
from gpuseg.image.raster import Raster
from gpuseg.io.alignment import aligned
from gpuseg.io.content import Request
from gpuseg.io.formats import decode, format_of, matlab
from gpuseg.io.labels import channels_last, labels_of
from gpuseg.scribbles.numbering import single_channel
from gpuseg.storage.files import PathLike, reading, writing

_VOID = 255
# 255 is taken for void only if the other labels are small numbers: the second lowest and the highest
# of them are at most these.
_MAX_SECOND_LABEL = 63
_MAX_LABEL = 200
# A mask with soft edges has more grey levels than this, and more than this share of black and white.
_MAX_HARD_LEVELS = 16
_MIN_BINARY_SHARE = 0.7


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
    if like is not None:
        raster = aligned(raster, like, notes)
    with reading(path):
        pixels = channels_last(raster)
        numbers = single_channel(pixels)
        if _is_drawing(raster, numbers):
            labels = _labels_of_drawing(pixels, numbers, notes)
        else:
            labels = labels_of(raster, str(path))
    for note in notes:
        warn(f"{path}: {note}")
    return [labels]


def _is_drawing(raster: Raster, numbers: Array | None) -> bool:
    """Whether it is an 8-bit picture in colour, or in black and white with soft edges."""
    if raster.axes != "CYX" or raster.values.dtype != torch.uint8:
        return False
    if numbers is None:
        return len(raster.values) in (3, 4)
    counts = np.bincount(numbers.ravel(), minlength=256)
    if np.count_nonzero(counts) <= _MAX_HARD_LEVELS:
        return False
    is_mostly_binary = counts[[0, 255]].sum() > _MIN_BINARY_SHARE * numbers.size
    white_leads = counts[255] > counts[1:255].max()
    has_light_greys = counts[128:255].any()
    return bool(is_mostly_binary and white_leads and has_light_greys)


def _labels_of_drawing(pixels: Array, numbers: Array | None, notes: list[str]) -> Tensor:
    """Colours are numbered from the darkest, and greys keep their own levels."""
    from gpuseg.scribbles.flat_colors import flat_colors

    drawing = pixels[..., :3] if numbers is None else numbers[..., None]
    index, colors = flat_colors(drawing)
    if (colors[index] != drawing).any():
        notes.append(f"its soft or compressed edges were snapped to {len(colors)} flat colours")
    labels = index if numbers is None else colors[index, 0]
    return torch.from_numpy(labels).long()


def without_void(labels: Tensor, void: int | None, path: PathLike) -> Tensor:
    """With −1 in place of `void`. None is 255, if that is used as in Pascal VOC and Cityscapes."""
    if void is None:
        if not _has_void(labels.unique().tolist()):
            return labels
        warn(f"{path}: 255 was taken as void and not scored; --ignore -1 scores it as a class")
        void = _VOID
    return labels.masked_fill(labels == void, -1)


def _has_void(values: list[int]) -> bool:
    """Whether 255 stands apart from the other labels, which are given in rising order."""
    *others, highest = values
    # Beside 0 alone, 255 is the object.
    if highest != _VOID or len(others) < 2:
        return False
    if others[1] > _MAX_SECOND_LABEL or others[-1] > _MAX_LABEL:
        return False
    # In even steps, such as 0, 128, 255, it is a class.
    return bool(others[-1] + min(np.diff(values)) + 1 < _VOID)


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


def _as_labels(array: Array) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, np.int64))


def _variable(path: PathLike, name: str) -> Any:
    with reading(path):
        return matlab.variable(Path(path), name) if format_of(path) is matlab.FORMAT else None
