"""The strokes and the box on one picture, and their history."""

import itertools
import math
from collections import deque
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from PIL import Image, ImageDraw

import gpuseg
from gpuseg.paint.picture import Array, Triple, cells

Box: TypeAlias = tuple[int, int, int, int]

_UNDO_DEPTH = 200
_REMEMBERED_IDS = 10 * _UNDO_DEPTH
# Limits on a request: the points of a stroke; and its radius and coordinates, in pixels.
_MAX_POINTS = 20_000
_MAX_RADIUS = 2000
_MAX_COORDINATE = 1e7
# The longest side of the marks that the browser is sent.
_MAX_SHOWN_SIDE = 2048


class _Change(NamedTuple):
    """Values to put at flat indices, and the box to have."""

    indices: Array
    values: Array
    box: Box | None


class MaxPooled:
    """The greatest mark in each block of `steps`, so that a thin stroke survives."""

    def __init__(self, marks: Array, steps: Triple) -> None:
        self._marks = marks
        self.steps = steps
        self.values = np.zeros(cells(marks.shape, steps), np.uint8)
        self.update(np.flatnonzero(marks))

    def update(self, indices: Array) -> None:
        """After the marks at these flat indices have changed."""
        pixels = np.unravel_index(indices, self._marks.shape)
        is_stale = np.zeros_like(self.values)
        is_stale[tuple(at // step for at, step in zip(pixels, self.steps, strict=True))] = 1
        blocks = is_stale.nonzero()
        z, y, x = (
            np.minimum(at[:, None] * step + np.arange(step), length - 1)
            for at, step, length in zip(blocks, self.steps, self._marks.shape, strict=True)
        )
        contents = self._marks[z[:, :, None, None], y[:, None, :, None], x[:, None, None]]
        self.values[blocks] = contents.max((1, 2, 3), initial=0)


class Marks:
    """`values` `(D, H, W)` are 0 or a class. `version` counts the changes."""

    def __init__(self, values: Array, box: Box | None, steps: Triple) -> None:
        self.values = values
        self.box = box
        self.version = 0
        self.preview = MaxPooled(values, steps)
        _, height, width = values.shape
        shown_step = math.ceil(max(height, width) / _MAX_SHOWN_SIDE)
        self.shown = MaxPooled(values, (1, shown_step, shown_step))
        self._undo: deque[_Change] = deque(maxlen=_UNDO_DEPTH)
        self._redo: deque[_Change] = deque()
        self._applied_ids: deque[object] = deque(maxlen=_REMEMBERED_IDS)

    def facts(self) -> dict[str, object]:
        return {
            "version": self.version,
            "box": self.box,
            "canUndo": bool(self._undo),
            "canRedo": bool(self._redo),
        }

    def edit(self, edit: dict[str, Any], classes: set[int]) -> None:
        """Make one change. One that is sent again, after a lost answer, is known by its `id`."""
        if edit["id"] in self._applied_ids:
            return
        if edit["kind"] == "undo":
            self._replay(self._undo, self._redo)
        elif edit["kind"] == "redo":
            self._replay(self._redo, self._undo)
        else:
            self._undo.append(self._apply(self._change(edit, classes)))
            self._redo.clear()
        self._applied_ids.append(edit["id"])

    def erase_class(self, number: int) -> None:
        """For good: the history goes too, since it could bring the class back."""
        indices = np.flatnonzero(self.values == number)
        if len(indices):
            self._apply(_Change(indices, np.zeros(1, np.uint8), self.box))
        self._undo.clear()
        self._redo.clear()

    def _replay(self, history: deque[_Change], inverses: deque[_Change]) -> None:
        if history:
            inverses.append(self._apply(history.pop()))

    def _change(self, edit: dict[str, Any], classes: set[int]) -> _Change:
        if edit["kind"] == "clear":
            return _Change(np.flatnonzero(self.values), np.zeros(1, np.uint8), None)
        if edit["kind"] == "box":
            return _Change(np.zeros(0, int), np.zeros(0, np.uint8), self._box(edit["box"]))
        if edit["kind"] != "stroke" or edit["value"] not in classes | {0}:
            raise gpuseg.InputError("that is no stroke of a known class")
        depth, height, width = self.values.shape
        in_slice = _under_brush(edit["points"], edit["radius"], height, width)
        z = checked_index("the slice", edit["z"], depth)
        value = np.array([edit["value"]], np.uint8)
        return _Change(in_slice + z * height * width, value, self.box)

    def _box(self, corners: object) -> Box | None:
        """Clipped to the picture. None if nothing is left of it."""
        if corners is None:
            return None
        _, height, width = self.values.shape
        clipped = np.clip(_coordinates(corners), 0, (width, height, width, height))
        x0, y0, x1, y1 = clipped.round().tolist()
        if x0 < x1 and y0 < y1:
            return int(x0), int(y0), int(x1), int(y1)
        return None

    def _apply(self, change: _Change) -> _Change:
        """Gives the change that takes it back."""
        flat = self.values.reshape(-1)
        inverse = _Change(change.indices, flat[change.indices], self.box)
        flat[change.indices] = change.values
        self.box = change.box
        self.version += 1
        self.preview.update(change.indices)
        self.shown.update(change.indices)
        return inverse


def checked_index(name: str, number: object, count: int) -> int:
    if not isinstance(number, int) or not 0 <= number < count:
        raise gpuseg.InputError(f"{name} must be a whole number below {count}")
    return number


def _coordinates(given: object) -> Array:
    coordinates = np.array(given, float)
    if not (abs(coordinates) < _MAX_COORDINATE).all():
        raise gpuseg.InputError("a place is not a number of pixels")
    return coordinates


def _under_brush(stroke: object, radius: float, height: int, width: int) -> Array:
    """The flat indices under a round brush. A pixel's centre is half a pixel from its corner."""
    points = np.floor(_coordinates(stroke)).astype(int).reshape(-1, 2)
    if not (0 < len(points) <= _MAX_POINTS and 0.5 <= radius <= _MAX_RADIUS):
        raise gpuseg.InputError("the stroke is empty or too long, or its brush has no such size")
    reach = round(radius - 0.5)
    # Only the stroke's bounding box is drawn, since the picture may be huge.
    left, top = np.clip(points.min(0) - reach, 0, (width, height)).tolist()
    right, bottom = np.clip(points.max(0) + reach + 1, 0, (width, height)).tolist()
    canvas = Image.new("L", (right - left, bottom - top))
    draw = ImageDraw.Draw(canvas)
    path = (points - (left, top)).tolist()
    for start, end in itertools.pairwise(path):
        draw.line([*start, *end], 1, 2 * reach + 1)
    for x, y in path:
        draw.point((x, y), 1)
        draw.ellipse((x - reach, y - reach, x + reach, y + reach), 1)
    covered = np.flatnonzero(np.asarray(canvas).view(bool))
    rows, columns = np.divmod(covered, max(canvas.width, 1))
    return (rows + top) * width + columns + left
