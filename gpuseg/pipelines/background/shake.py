"""By how many whole pixels a camera that shakes has moved. What is left over counts as noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.tensors import Array, as_float
from gpuseg.ops.indexing import indexed
from gpuseg.pipelines.background import defaults


class Offset(NamedTuple):
    """Where a frame shows what the background has at the origin."""

    down: int = 0
    across: int = 0

    def __neg__(self) -> "Offset":
        return Offset(-self.down, -self.across)


STEADY = Offset()


class Landmarks:
    """The steepest point in each cell of a grid over a picture `(1, C, H, W)`.

    They lie all over the view, so no object that covers a small part of it is taken for the camera.
    """

    def __init__(self, picture: Tensor) -> None:
        self._rows = self._columns = np.zeros(0, int)
        if min(picture.shape[2:]) < 2 * defaults.SHAKE_REACH + defaults.LANDMARK_CELLS:
            return
        rows, columns = _candidates(*picture.shape[2:])
        down = _values(picture, rows + 1, columns) - _values(picture, rows - 1, columns)
        across = _values(picture, rows, columns + 1) - _values(picture, rows, columns - 1)
        slopes = np.hypot(down, across) / 2
        steepest = np.arange(len(slopes)), slopes.argmax(1)
        self._rows = rows[steepest]
        self._columns = columns[steepest]
        self._slopes = slopes[steepest]
        self._values = _values(picture, self._rows, self._columns)

    def offset(self, frame: Tensor) -> Offset:
        """It is `STEADY` unless another offset fits many more of the landmarks."""
        if len(self._rows) == 0:
            return STEADY
        in_place = _values(frame, self._rows, self._columns)
        expected = self._values * _gain(in_place, self._values)
        steady_errors = abs(in_place - expected)
        least_landmarks = defaults.LEAST_SHAKE_LANDMARKS * len(expected)
        if (steady_errors > self._slopes / 2).sum() < least_landmarks:
            return STEADY

        side = 2 * defaults.SHAKE_REACH + 1
        down, across = np.indices((side, side)).reshape(2, -1, 1) - defaults.SHAKE_REACH
        errors = abs(_values(frame, self._rows + down, self._columns + across) - expected)
        best = np.minimum(errors, self._slopes).sum(1).argmin()
        agreeing = _count_worse(steady_errors, errors[best])
        disagreeing = _count_worse(errors[best], steady_errors)
        if agreeing < max(least_landmarks, defaults.SHAKE_MAJORITY * disagreeing):
            return STEADY
        return Offset(int(down[best, 0]), int(across[best, 0]))


def mutual_offsets(frames: Sequence[Tensor]) -> list[Offset]:
    """Of each frame from the camera's usual place."""
    landmarks = Landmarks(frames[len(frames) // 2])
    offsets = np.array([landmarks.offset(frame) for frame in frames])
    usual = np.sort(offsets, 0)[len(offsets) // 2]
    return [Offset(*offset) for offset in (offsets - usual).tolist()]


def shifted(image: Tensor, offset: Offset) -> Tensor:
    """With what lay at `offset` moved to the origin. The rim that this uncovers keeps its values."""
    if offset == STEADY:
        return image
    moved = image.clone()
    moved[_overlap(image, offset)] = image[_overlap(image, -offset)]
    return moved


def shifted_valid(valid: Tensor | None, image: Tensor, offset: Offset) -> Tensor:
    """Where `shifted(image, offset)` has data, `(1, 1, H, W)`."""
    moved = torch.zeros_like(image[:, :1], dtype=torch.bool)
    moved[_overlap(image, offset)] = True if valid is None else valid[_overlap(image, -offset)]
    return moved


def _overlap(image: Tensor, offset: Offset) -> tuple[slice, ...]:
    spans = (
        slice(max(-step, 0), length - max(step, 0))
        for step, length in zip(offset, image.shape[2:], strict=True)
    )
    return slice(None), slice(None), *spans


def _candidates(height: int, width: int) -> tuple[Array, Array]:
    """The rows and the columns of some points in each cell, `(cells, points)`."""
    cells, points = defaults.LANDMARK_CELLS, defaults.LANDMARK_CANDIDATES
    reach = defaults.SHAKE_REACH
    rows = np.linspace(reach, height - 1 - reach, cells * points).astype(int)
    columns = np.linspace(reach, width - 1 - reach, cells * points).astype(int)
    rows, columns = np.broadcast_arrays(
        rows.reshape(cells, 1, points, 1), columns.reshape(1, cells, 1, points)
    )
    return rows.reshape(cells**2, -1), columns.reshape(cells**2, -1)


def _values(picture: Tensor, rows: Array, columns: Array) -> Array:
    """Of the middle channel, which is green if there are three."""
    plane = picture.detach()[0, picture.shape[1] // 2]
    if plane.is_cpu and plane.dtype in (torch.uint8, torch.float32):  # Several times as fast.
        return plane.numpy()[rows, columns].astype(np.float32)
    values = indexed(plane, torch.from_numpy(rows), torch.from_numpy(columns))
    return as_float(values).numpy(force=True)


def _gain(values: Array, reference: Array) -> float:
    ratios = np.divide(values, reference, out=np.ones_like(values), where=reference != 0)
    return float(np.sort(ratios)[len(ratios) // 2])


def _count_worse(errors: Array, others: Array) -> int:
    """How many errors are over twice the other one, and beyond the others' noise."""
    noise = defaults.SHAKE_NOISE * np.median(others)
    return int((errors > np.maximum(2 * others, noise)).sum())
