"""Read the `marks` of `video.track`, and turn each into a mask."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from gpuseg.backbones.backbone import Backbone
from gpuseg.core import checks, notes
from gpuseg.core.errors import InputError
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.ops import resize
from gpuseg.ops.distance import coarse_distances
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.cutout.pipeline import cutout
from gpuseg.pipelines.track import defaults
from gpuseg.scribbles.maps import numbers_in
from gpuseg.scribbles.numbering import BACKGROUND, OBJECT, Scribbles, of_image, two_sided_marks

OneMark: TypeAlias = ImageLike | Scribbles | Sequence[float]
Marks: TypeAlias = OneMark | Mapping[int, OneMark | Mapping[int, OneMark]]

_HIGHEST_NUMBER = 2**15 - 1


class Mark(NamedTuple):
    """One object on one frame. It has a `mask`, `strokes` of 1 on it and 2 off it, or a `box`."""

    mask: Tensor | None = None
    strokes: Tensor | None = None
    box: tuple[float, ...] | None = None

    @property
    def shows_object(self) -> bool:
        return self.strokes is None or bool((self.strokes == OBJECT).any())


# By the frame, and then by the object's number.
MarksByFrame: TypeAlias = dict[int, dict[int, Mark]]


def read_marks(marks: Marks, *, guesses_strokes: bool) -> MarksByFrame:
    """In rising order of the frames."""
    given = marks if isinstance(marks, Mapping) else {0: marks}
    found = {
        checks.integer("a frame of marks", frame, least=0): _of_frame(frame, own, guesses_strokes)
        for frame, own in given.items()
    }
    if not found:
        raise InputError("marks is empty; mark an object on some frame")
    found = dict(sorted(found.items()))
    known: set[int] = set()
    for frame, by_object in found.items():
        for number, mark in by_object.items():
            if number not in known and not mark.shows_object:
                raise InputError(f"the first strokes of object {number}, on frame {frame}, miss it")
        known.update(by_object)
    return found


def _of_frame(frame: int, given: object, guesses_strokes: bool) -> dict[int, Mark]:
    name = f"marks[{frame}]"
    if isinstance(given, Mapping):
        found = {_number(number): _of_object(name, own) for number, own in given.items()}
    else:
        found = _of_all_objects(name, given, guesses_strokes)
    is_blank = (not _as_map(mark).any() for mark in found.values() if mark.box is None)
    if not found or any(is_blank):
        raise InputError(f"{name} shows no object")
    return found


def _number(number: object) -> int:
    return checks.integer("an object's number", number, most=_HIGHEST_NUMBER)


def _of_all_objects(name: str, given: object, guesses_strokes: bool) -> dict[int, Mark]:
    given = _as_scribbles_if_painted(given)
    if isinstance(given, Scribbles) or _is_box(given):
        return {1: _of_object(name, given)}
    numbers = _whole_numbers(name, given)
    values = [value for value in numbers.unique().tolist() if value > 0]
    if numbers.dtype == torch.bool or values == [255]:
        return {1: Mark(mask=numbers > 0)}
    if guesses_strokes and values == [OBJECT, BACKGROUND] and _looks_like_strokes(numbers):
        notes.record_and_warn(
            "strokes",
            f"{name} has thin lines of 1 and 2, and was read as strokes on an object and off it. "
            'If they are two objects, pass no_guess="strokes" or --no-guess strokes. If they are '
            "strokes, say so as {1: strokes}, or by a file's ending .strokes.png",
        )
        return {1: Mark(strokes=numbers)}
    return {_number(value): Mark(mask=numbers == value) for value in values}


def _of_object(name: str, given: object) -> Mark:
    """Here a map of numbers is strokes, since the object's number is known."""
    given = _as_scribbles_if_painted(given)
    if _is_box(given):
        assert isinstance(given, Iterable)
        return Mark(box=tuple(map(float, given)))
    if isinstance(given, Scribbles):
        numbers = two_sided_marks(given, None).marks if given.painted else given.marks
        return Mark(strokes=_strokes(name, numbers))
    numbers = _whole_numbers(name, given)
    if numbers.dtype == torch.bool or numbers.unique().tolist() in ([0, 255], [255]):
        return Mark(mask=numbers > 0)
    return Mark(strokes=_strokes(name, numbers))


def _strokes(name: str, numbers: Tensor) -> Tensor:
    checks.refuse(name, numbers > BACKGROUND, "another value", "strokes are 1 on it and 2 off it")
    return numbers


def _as_scribbles_if_painted(given: object) -> object:
    if isinstance(given, Image.Image) and given.mode in ("RGB", "RGBA"):
        found = of_image(given, None)
        return found if len(found.colors) > 1 else found.marks > 0
    return given


def _is_box(given: object) -> bool:
    if isinstance(given, list | tuple):
        return len(given) == 4 and all(isinstance(value, Real | Tensor) for value in given)
    return getattr(given, "shape", None) == (4,)


def _whole_numbers(name: str, given: object) -> Tensor:
    numbers, missing = numbers_in(name, given)
    if numbers.ndim == 3 and len(numbers) == 1:
        numbers = numbers[0]
    if numbers.ndim != 2:
        raise InputError(f"{name} must be a map (H,W) or a box; got shape {tuple(numbers.shape)}")
    if numbers.is_floating_point():
        checks.refuse(name, numbers.frac() != 0, "a fraction", "threshold it first")
    numbers = numbers if numbers.dtype == torch.bool else numbers.long()
    return (numbers if missing is None else numbers * ~missing).cpu()


def _as_map(mark: Mark) -> Tensor:
    found = mark.strokes if mark.mask is None else mark.mask
    assert found is not None
    return found


def _looks_like_strokes(numbers: Tensor) -> bool:
    """Whether both values form lines: they are thin, and far longer than that."""
    side = math.sqrt(numbers.numel())
    radius = max(round(defaults.STROKE_HALF_WIDTH * side), defaults.LEAST_STROKE_HALF_WIDTH)
    for value in (OBJECT, BACKGROUND):
        marked = numbers == value
        thick = dilated(eroded(marked[None, None], radius), radius)
        if thick.sum() > (1 - defaults.THIN_SHARE) * marked.sum():
            return False
    rows, columns = (numbers == BACKGROUND).nonzero().unbind(1)
    length = max(int(places.max() - places.min()) for places in (rows, columns))
    return length > defaults.STROKE_LENGTH * radius


def check_size(frame: int, by_object: Mapping[int, Mark], size: tuple[int, ...]) -> None:
    height, width = size
    for mark in by_object.values():
        if mark.box is None and tuple(_as_map(mark).shape) != size:
            shape = tuple(_as_map(mark).shape)
            raise InputError(f"marks[{frame}] has the size {shape}, but that frame has {size}")
        if mark.box is not None:
            x0, y0, x1, y1 = mark.box
            if not (max(x0, 0) + 1 <= min(x1, width) and max(y0, 0) + 1 <= min(y1, height)):
                raise InputError(
                    f"the box {mark.box} holds no pixel of a frame {width} wide and {height} high; "
                    "give (x0, y0, x1, y1) with x0 < x1 and y0 < y1"
                )


def mask_of(mark: Mark, picture: Raster, tracked: Tensor, backbone: Backbone | None) -> Tensor:
    """`(H, W)`, for a batch of one. Strokes correct the `tracked` mask of the same size."""
    if mark.mask is not None:
        return mark.mask.to(tracked.device)
    if mark.box is not None:
        return cutout(picture, box=mark.box, backbone=backbone).mask[0]
    assert mark.strokes is not None
    strokes = mark.strokes.to(tracked.device)
    if not tracked.any():
        return _cut(picture, strokes, backbone)
    may_leave, may_join = _within_reach(strokes, tracked)
    kept = OBJECT * (tracked & ~may_leave) + BACKGROUND * (~tracked & ~may_join)
    return _cut(picture, strokes.where(strokes > 0, kept), backbone)


def _cut(picture: Raster, strokes: Tensor, backbone: Backbone | None) -> Tensor:
    if not (strokes == OBJECT).any():
        return torch.zeros_like(strokes, dtype=torch.bool)
    return cutout(picture, strokes, backbone=backbone).mask[0]


def _within_reach(strokes: Tensor, tracked: Tensor) -> Tensor:
    """`(2, H, W)`: where strokes can take pixels from a mask, and where they can add some.

    A longer stroke reaches further, as far as it contradicts the mask.
    """
    changes = torch.stack([(strokes == BACKGROUND) & tracked, (strokes == OBJECT) & ~tracked])
    side = math.sqrt(tracked.numel())
    distances = side * resize.linear(coarse_distances(changes[None]), tracked.shape)[0]
    lengths = torch.maximum(changes.any(1).sum(1), changes.any(2).sum(1))
    furthest = defaults.STROKE_REACH * float(tracked.sum().sqrt())
    reaches = (defaults.REACH_BY_LENGTH * lengths).clamp(max=furthest)
    return distances < reaches[:, None, None]


def at_size(mask: Tensor, size: Sequence[int]) -> Tensor:
    """A smaller mask, which keeps at least its strongest pixel."""
    shares = functional.adaptive_avg_pool2d(mask[None].float(), (size[0], size[1]))[0]
    return (shares > 0) & (shares >= shares.max() / 2)
