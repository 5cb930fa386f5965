"""From marks to an answer: a quick preview, or the one that the command would give."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

import gpuseg
from gpuseg.paint.marks import Box
from gpuseg.paint.picture import Array, Picture, Triple

OBJECT = 1
BACKGROUND = 2
# The result of the last preview, from which the next one starts.
WarmStart: TypeAlias = "gpuseg.CutoutResult | gpuseg.ClassifyResult | None"

# Uncertainty is sent in sixteen levels, which compress far better than 256 and appear the same.
_UNCERTAINTY_STEPS = 15


class SupersededError(Exception):
    """A newer request has made this one needless."""


class Question(NamedTuple):
    """Marks and a box as they stood at one `version`, on cells of `steps`."""

    mode: str
    version: int
    marks: Array
    box: Box | None
    steps: Triple
    is_exact: bool
    is_soft: bool


class Answer(NamedTuple):
    """`result` is the method's own, and `matte` is there for a soft edge."""

    result: Any
    matte: "gpuseg.MatteResult | None"

    def planes(self, question: Question, z: int) -> list[Array]:
        """One slice, as bytes: each cell's class, its uncertainty, and an object's opacity."""
        if question.mode == "object":
            planes = self._object_planes()
        else:
            planes = self._class_planes(question.marks.shape, z)
        return [plane.to("cpu", torch.uint8).numpy() for plane in planes]

    def _object_planes(self) -> list[Tensor]:
        labels = BACKGROUND - self.result.mask.byte()
        confidence = (2 * self.result.field.abs()).clamp(max=1)
        opacity = self.result.mask if self.matte is None else self.matte.alpha
        return [labels, _uncertainty(confidence), (255 * opacity.float()).round()]

    def _class_planes(self, shape: tuple[int, ...], z: int) -> list[Tensor]:
        labels = self.result.labels.view(shape)[z].clamp(min=0)
        best, second = self.result.probabilities.view(-1, *shape)[:, z].topk(2, 0).values
        confidence = (1 - second / best).where(labels > 0, 1)
        return [labels, _uncertainty(confidence)]


def _uncertainty(confidence: Tensor) -> Tensor:
    """From 0 to 255."""
    return (_UNCERTAINTY_STEPS * (1 - confidence)).round() * (255 // _UNCERTAINTY_STEPS)


class _Interruptible(TorchFunctionMode):
    """Ends a solve at its next call of PyTorch."""

    def __init__(self, is_stale: Callable[[], bool]) -> None:
        super().__init__()
        self._is_stale = is_stale

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._is_stale():
            raise SupersededError
        return func(*args, **(kwargs or {}))


class Solver:
    """Solves one question at a time, and drops it for the next."""

    def __init__(self, device: torch.device, backbone: str | None) -> None:
        self.device = device
        self.backbone = backbone
        # A backbone caches the features of its last picture, so previews have one of their own.
        self._preview_backbone = gpuseg.Backbone(backbone) if backbone else None
        self._exact_backbone = gpuseg.Backbone(backbone) if backbone else None
        self._busy = threading.Lock()
        self._newest = object()
        self._is_closed = False
        self._warming = threading.Thread(target=self._warm, name="gpuseg-warm-up")
        self._warming.start()

    def _warm(self) -> None:
        """Ask for the kernels now, so that they compile while the user paints the first strokes."""
        image = torch.rand(3, 160, 160, generator=torch.Generator().manual_seed(0)).to(self.device)
        marks = torch.zeros(160, 160, dtype=torch.int64)
        marks[:4] = BACKGROUND
        marks[70:90, 70:90] = OBJECT
        with contextlib.suppress(SupersededError), _Interruptible(lambda: self._is_closed):
            gpuseg.cutout(image, marks, tol=0.5)
            gpuseg.classify(image, marks, tol=0.5)
            gpuseg.matte(image, marks == OBJECT, tol=0.5)

    def close(self) -> None:
        self._is_closed = True
        self._warming.join()

    def missing_marks(self, question: Question, picture: Picture) -> str | None:
        """A hint at what must be marked before there is an answer, or None if nothing must."""
        present = np.bincount(question.marks[question.marks > 0], minlength=OBJECT + 1) > 0
        if question.mode == "classes":
            return None if present.sum() > 1 else "Paint on at least two classes."
        if picture.is_volume:
            return "A volume has no object mode. Mark it with two classes instead."
        if present[OBJECT] or question.box or (self.backbone and not present.any()):
            return None
        return "Paint on the object, or drag a box round it."

    @contextlib.contextmanager
    def turn(self, *, is_firm: bool = False) -> Iterator[None]:
        """The right to solve, which is taken from whoever has it. A firm one cannot be taken."""
        ticket = self._newest = object()

        def is_stale() -> bool:
            return not is_firm and (self._newest is not ticket or self._is_closed)

        with self._busy, torch.no_grad(), _Interruptible(is_stale):
            yield

    def solve(self, question: Question, picture: Picture, start: Any) -> Answer:
        """Call it inside a `turn`. `start` is an earlier result of the same mode, or None."""
        if question.is_exact:
            raster = picture.raster.to(self.device)
            backbone = self._exact_backbone
        else:
            raster = picture.reduced.to(self.device)
            backbone = self._preview_backbone
        if picture.is_volume:
            marks = torch.from_numpy(question.marks)
            backbone = None
        else:
            marks = torch.from_numpy(question.marks[0])
        if question.mode == "classes":
            return Answer(gpuseg.classify(raster, marks, backbone=backbone, start=start), None)
        strokes = marks if question.marks.any() else None
        box = _in_cells(question.box, question.steps) if question.box else None
        result = gpuseg.cutout(raster, strokes, box=box, backbone=backbone, start=start)
        matte = gpuseg.matte(raster, result.mask) if question.is_soft else None
        return Answer(result, matte)


def _in_cells(box: Box, steps: Triple) -> Box:
    """The smallest box of cells that holds it."""
    x0, y0, x1, y1 = box
    _, down, across = steps
    return x0 // across, y0 // down, math.ceil(x1 / across), math.ceil(y1 / down)


def with_exact_mask(preview: WarmStart, exact: "gpuseg.CutoutResult", steps: Triple) -> WarmStart:
    """A cutout's warm start with the exact mask, so that previews do not drift from what is saved."""
    if not isinstance(preview, gpuseg.CutoutResult):
        return preview
    _, down, across = steps
    return replace(preview, mask=exact.mask[::down, ::across])
