"""Truths and results in the Berkeley benchmark's `.mat` files, or as plain label files."""

from typing import Any

import numpy as np
from torch import Tensor

from gpuseg.core.arrays import as_tensor
from gpuseg.core.files import PathLike, reading, writing
from gpuseg.io.content import Content
from gpuseg.io.formats import kind_of
from gpuseg.io.images import read_image
from gpuseg.io.labels import labels_of, read_labels


def read_truths(path: PathLike) -> list[Tensor]:
    """Each person's labels in a BSDS `groundTruth` file, or the one map in any label file."""
    with reading(path):
        if (people := _variable(path, "groundTruth")) is not None:
            return [labels_of(Content(person["Segmentation"][0, 0])) for person in people.ravel()]
    return [read_labels(path)]


def read_prediction(path: PathLike) -> Tensor | list[Tensor]:
    """A contour map (`ucm2` in a `.mat` file, or a float `.npy`), or label maps (`segs`, or one)."""
    with reading(path):
        if (scales := _variable(path, "segs")) is not None:
            return [labels_of(Content(labels)) for labels in scales.ravel()]
        if (ucm := _variable(path, "ucm2")) is not None:
            return as_tensor("ucm2", ucm)
    values = read_image(path)[0]
    # A contour map with no borders is all 0, and so is told by its type, not by its values.
    if values.is_floating_point() and values.max() < 1 + 1e-6:
        return values
    return [read_labels(path)]


def write_contour_map(path: PathLike, ucm: Tensor) -> None:
    """As a float `.npy` file."""
    with writing(path) as stream:
        np.save(stream, ucm.numpy(force=True))


def _variable(path: PathLike, name: str) -> Any:
    from scipy.io import loadmat

    is_matlab = kind_of(path) == "matlab"
    return loadmat(path, appendmat=False, variable_names=[name]).get(name) if is_matlab else None
