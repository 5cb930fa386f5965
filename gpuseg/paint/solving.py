"""From marks to an answer: a quick preview, or the one that the command would give."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

import gpuseg
from gpuseg.paint import defaults
from gpuseg.paint.marks import Box
from gpuseg.paint.picture import Array, Picture, Triple
from gpuseg.paint.training import Trainer, Training

OBJECT = 1
BACKGROUND = 2
# The result of the last preview, from which the next one starts.
WarmStart: TypeAlias = "gpuseg.CutoutResult | gpuseg.ClassifyResult | None"

# Uncertainty is sent in sixteen levels, which compress far better than 256 and appear the same.
_UNCERTAINTY_STEPS = 15


class SupersededError(Exception):
    """A newer request has made this one needless."""


class Question(NamedTuple):
    """Marks and a box as they stood at one `version`, on cells of `steps`.

    Attributes:
        training: What the classes come from, or None for these marks alone.
        counted: The class whose objects are wanted, if any.
    """

    mode: str
    version: int
    marks: Array
    box: Box | None
    steps: Triple
    is_exact: bool
    is_soft: bool
    training: Training | None = None
    counted: int | None = None

    @property
    def stamp(self) -> Hashable:
        """Questions of one sheet and one size have the same answer if this is equal."""
        return self.version, self.is_soft, self.training and self.training.stamp, self.counted


class Answer(NamedTuple):
    """`result` is the method's own. `matte` is there for a soft edge, and `objects` for a count."""

    result: Any
    matte: "gpuseg.MatteResult | None" = None
    objects: "gpuseg.InstancesResult | None" = None

    def facts(self) -> dict[str, object]:
        is_unfamiliar = any(note.kind == "unfamiliar" for note in self.result.notes)
        count = None if self.objects is None else int(self.objects.count)
        return {"isUnfamiliar": is_unfamiliar, "objects": count}

    def planes(self, question: Question, z: int) -> list[Array]:
        """One slice, as bytes: each cell's class, its uncertainty, and an object's opacity or outlines."""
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
        confidence = class_confidence(self.result.probabilities.view(-1, *shape)[:, z])
        planes = [labels, _uncertainty(confidence.where(labels > 0, 1))]
        if self.objects is not None:
            planes.append(255 * _outlines(self.objects.labels.view(shape)[z]))
        return planes


def class_confidence(probabilities: Tensor) -> Tensor:
    """0 where the two likeliest classes tie, and 1 where one has it all."""
    best, second = probabilities.topk(2, 0).values
    return 1 - second / best


def _outlines(numbers: Tensor) -> Tensor:
    is_outline = torch.zeros_like(numbers, dtype=torch.bool)
    is_outline[1:] |= numbers[1:] != numbers[:-1]
    is_outline[:, 1:] |= numbers[:, 1:] != numbers[:, :-1]
    return is_outline


def _uncertainty(confidence: Tensor) -> Tensor:
    """From 0 to 255."""
    return (_UNCERTAINTY_STEPS * (1 - confidence)).round() * (255 // _UNCERTAINTY_STEPS)


class Interruptible(TorchFunctionMode):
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
        self._trainer = Trainer(device)
        # A backbone keeps the features of recent pictures, so previews have one of their own.
        remembering = functools.partial(gpuseg.Backbone, cache=defaults.REMEMBERED_PICTURES)
        self._backbones = {x: remembering(backbone) for x in (False, True)} if backbone else {}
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
        with contextlib.suppress(SupersededError), Interruptible(lambda: self._is_closed):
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
            count = len(question.training.classes) if question.training else present.sum()
            return None if count > 1 else "Paint on at least two classes."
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

        with self._busy, torch.no_grad(), Interruptible(is_stale):
            yield

    def solve(self, question: Question, picture: Picture, start: Any) -> Answer:
        """Call it inside a `turn`. `start` is an earlier result of the same mode, or None."""
        raster = picture.solved_on(is_exact=question.is_exact).to(self.device)
        marks = picture.as_map(question.marks)
        backbone = None if picture.is_volume else self._backbones.get(question.is_exact)
        if question.mode == "object":
            return self._cut_out(question, raster, marks, backbone, start)
        if question.training is None:
            result = gpuseg.classify(raster, marks, backbone=backbone, start=start)
        else:
            model = self.model(question.training, is_exact=question.is_exact)
            is_known = torch.isin(marks, torch.tensor(model.classes, dtype=marks.dtype))
            backbone = backbone if model.backbone else None
            result = gpuseg.classify(raster, marks * is_known, model=model, backbone=backbone)
        if question.counted is None:
            return Answer(result)
        return Answer(result, objects=gpuseg.instances(raster, result.labels == question.counted))

    def model(self, training: Training, *, is_exact: bool) -> gpuseg.PixelClassifier:
        has_volumes = any(example.picture.is_volume for example in training.examples)
        backbone = None if has_volumes else self._backbones.get(is_exact)
        return self._trainer.model(training, backbone, is_exact=is_exact)

    def _cut_out(
        self,
        question: Question,
        raster: gpuseg.Raster,
        marks: Tensor,
        backbone: gpuseg.Backbone | None,
        start: Any,
    ) -> Answer:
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
