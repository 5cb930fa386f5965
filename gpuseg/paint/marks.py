"""The strokes and the box on one picture, and their history."""

import itertools
from collections import deque
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from PIL import Image, ImageDraw

import gpuseg
from gpuseg.paint.picture import Array, Triple, cells

Box: TypeAlias = tuple[int, int, int, int]

_HISTORY, _MOST_POINTS, _MOST_RADIUS = 200, 20_000, 2000
# The longest side of the marks that the browser is sent.
_SHOWN = 2048


class _Change(NamedTuple):
    """Values to put at flat places, and the box to have."""

    places: Array
    values: Array
    box: Box | None


class Reduced:
    """The greatest mark in each block of `steps`, so that a thin stroke survives."""

    def __init__(self, marks: Array, steps: Triple) -> None:
        self._marks, self.steps = marks, steps
        self.values = np.zeros(cells(marks.shape, steps), np.uint8)
        self.update(np.flatnonzero(marks))

    def update(self, places: Array) -> None:
        """After the marks at these flat places have changed."""
        index, is_stale = np.unravel_index(places, self._marks.shape), np.zeros_like(self.values)
        is_stale[tuple(at // step for at, step in zip(index, self.steps, strict=True))] = 1
        blocks = is_stale.nonzero()
        z, y, x = (
            np.minimum(at[:, None] * step + np.arange(step), length - 1)
            for at, step, length in zip(blocks, self.steps, self._marks.shape, strict=True)
        )
        within = self._marks[z[:, :, None, None], y[:, None, :, None], x[:, None, None]]
        self.values[blocks] = within.max((1, 2, 3), initial=0)


class Marks:
    """`values` `(D, H, W)` are 0 or a class. `version` counts the changes."""

    def __init__(self, values: Array, box: Box | None, steps: Triple) -> None:
        self.values, self.box, self.version = values, box, 0
        step = -(-max(values.shape[1:]) // _SHOWN)
        self.preview, self.shown = Reduced(values, steps), Reduced(values, (1, step, step))
        self._past: deque[_Change] = deque(maxlen=_HISTORY)
        self._future: deque[_Change] = deque()
        self._done: deque[object] = deque(maxlen=10 * _HISTORY)

    def facts(self) -> dict[str, object]:
        can = {"canUndo": bool(self._past), "canRedo": bool(self._future)}
        return {"version": self.version, "box": self.box, **can}

    def edit(self, edit: dict[str, Any], classes: set[int]) -> None:
        """Make one change. One that is sent again, after a lost answer, is known by its `id`."""
        if edit["id"] in self._done:
            return
        kind = edit["kind"]
        if kind in ("undo", "redo"):
            source, target = (self._past, self._future)[:: 1 if kind == "undo" else -1]
            if source:
                target.append(self._apply(source.pop()))
        else:
            self._past.append(self._apply(self._change(edit, classes)))
            self._future.clear()
        self._done.append(edit["id"])

    def _change(self, edit: dict[str, Any], classes: set[int]) -> _Change:
        if edit["kind"] == "clear":
            return _Change(np.flatnonzero(self.values), np.zeros(1, np.uint8), None)
        if edit["kind"] == "box":
            return _Change(np.zeros(0, int), np.zeros(0, np.uint8), self._box(edit["box"]))
        if edit["kind"] != "stroke" or edit["value"] not in classes | {0}:
            raise gpuseg.InputError("that is no stroke of a known class")
        places = _covered(edit["points"], edit["radius"], self.values.shape[1:])
        z = within("the slice", edit["z"], len(self.values))
        return _Change(
            places + z * self.values[0].size, np.array([edit["value"]], np.uint8), self.box
        )

    def _box(self, corners: Any) -> Box | None:
        if corners is None:
            return None
        x0, y0, x1, y1 = (
            np.clip(_numbers(corners), 0, self.values.shape[:0:-1] * 2).round().tolist()
        )
        return (int(x0), int(y0), int(x1), int(y1)) if x0 < x1 and y0 < y1 else None

    def _apply(self, change: _Change) -> _Change:
        """Gives the change that takes it back."""
        flat = self.values.reshape(-1)
        back = _Change(change.places, flat[change.places], self.box)
        flat[change.places], self.box, self.version = change.values, change.box, self.version + 1
        for reduced in (self.preview, self.shown):
            reduced.update(change.places)
        return back


def within(name: str, number: object, count: int) -> int:
    if not isinstance(number, int) or not 0 <= number < count:
        raise gpuseg.InputError(f"{name} must be a whole number below {count}")
    return number


def _numbers(given: object) -> Array:
    found = np.array(given, float)
    if not (abs(found) < 1e7).all():
        raise gpuseg.InputError("a place is not a number of pixels")
    return found


def _covered(given: object, radius: float, shape: tuple[int, ...]) -> Array:
    """The flat places under a round brush. A pixel's centre is half a pixel from its corner."""
    points = np.floor(_numbers(given)).astype(int).reshape(-1, 2)
    if not (0 < len(points) <= _MOST_POINTS and 0.5 <= radius <= _MOST_RADIUS):
        raise gpuseg.InputError("the stroke is empty or too long, or its brush has no such size")
    reach = round(radius - 0.5)
    low = np.clip(points.min(0) - reach, 0, shape[::-1])
    width, height = np.clip(points.max(0) + reach + 1, 0, shape[::-1]) - low
    image, path = Image.new("L", (int(width), int(height))), (points - low).tolist()
    draw = ImageDraw.Draw(image)
    for first, second in itertools.pairwise(path):
        draw.line([*first, *second], 1, 2 * reach + 1)
    for x, y in path:
        draw.point((x, y), 1)
        draw.ellipse((x - reach, y - reach, x + reach, y + reach), 1)
    rows, columns = np.divmod(np.flatnonzero(np.asarray(image).view(bool)), max(width, 1))
    return (rows + low[1]) * shape[1] + columns + low[0]
