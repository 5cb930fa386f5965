"""From marks to an answer: a quick preview, or the one that the command would give."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

import gpuseg
from gpuseg.paint.marks import Box
from gpuseg.paint.picture import Array, Picture, Triple

OBJECT = 1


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
        """One slice, as bytes: each cell's class, how unsure that is, and the object's opacity."""
        found, shape = self.result, question.marks.shape
        if question.mode == "object":
            labels, sureness = 2 - found.mask.byte(), (2 * found.field.abs()).clamp(max=1)
            opacity = [found.mask if self.matte is None else self.matte.alpha]
        else:
            labels, opacity = found.labels.view(shape)[z].clamp(min=0), []
            best = found.probabilities.view(-1, *shape)[:, z].topk(2, 0).values
            sureness = (1 - best[1] / best[0]).where(labels > 0, 1)
        # Sixteen levels compress far better, and look the same.
        doubt = (15 * (1 - sureness)).round() * 17
        planes = labels, doubt, *((255 * x.float()).round() for x in opacity)
        return [plane.to("cpu", torch.uint8).numpy() for plane in planes]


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
        self.device, self.backbone = device, backbone
        # Each remembers its last picture, so the previews have one of their own.
        self._backbones = [gpuseg.Backbone(backbone) if backbone else None for _ in range(2)]
        self._busy, self._ready = threading.Lock(), threading.Event()
        self._newest, self._is_closed = object(), False
        self._warming = threading.Thread(target=self._warm, name="gpuseg-kernels")
        self._warming.start()

    def _warm(self) -> None:
        """Compiling the kernels can take a minute, during which previews do without them."""
        image = torch.rand(3, 160, 160, generator=torch.Generator().manual_seed(0)).to(self.device)
        marks = torch.zeros(160, 160, dtype=torch.int64)
        marks[:4], marks[70:90, 70:90] = 2, 1
        try:
            with contextlib.suppress(SupersededError), _Interruptible(lambda: self._is_closed):
                gpuseg.cutout(image, marks, tol=0.5)
                gpuseg.classify(image, marks, tol=0.5)
                gpuseg.matte(image, marks == OBJECT, tol=0.5)
        finally:
            self._ready.set()

    @property
    def is_ready(self) -> bool:
        return self._ready.is_set()

    def close(self) -> None:
        self._is_closed = True
        self._warming.join()

    def lack(self, question: Question, picture: Picture) -> str | None:
        """What must be marked before there is an answer."""
        present = np.bincount(question.marks[question.marks > 0], minlength=OBJECT + 1) > 0
        if question.mode == "classes":
            return None if present.sum() > 1 else "Paint on at least two classes."
        if picture.is_volume:
            return "A volume has no object mode. Mark it with two classes instead."
        if present[OBJECT] or question.box or (self.backbone and not present.any()):
            return None
        return "Paint on the object, or drag a box round it."

    @contextlib.contextmanager
    def turn(self, *, is_exact: bool, is_firm: bool = False) -> Iterator[None]:
        """The right to solve, which is taken from whoever has it. A firm one cannot be taken."""
        ticket = self._newest = object()

        def is_stale() -> bool:
            return not is_firm and (self._newest is not ticket or self._is_closed)

        while is_exact and not self._ready.wait(0.05) and not is_stale():
            pass
        with self._busy, contextlib.ExitStack() as stack, torch.no_grad():
            if not self.is_ready:
                stack.enter_context(gpuseg.use_backend("torch"))
            with _Interruptible(is_stale):
                yield

    def solve(self, question: Question, picture: Picture, start: Any) -> Answer:
        """Inside a `turn`. Only a preview has a `start`, so the exact answer depends on the marks alone."""
        raster = (picture.raster if question.is_exact else picture.reduced).to(self.device)
        marks = torch.from_numpy(question.marks if picture.is_volume else question.marks[0])
        backbone = None if picture.is_volume else self._backbones[question.is_exact]
        options = {"backbone": backbone, "start": start}
        if question.mode == "classes":
            return Answer(gpuseg.classify(raster, marks, **options), None)
        box, (_, down, across) = question.box, question.steps
        if box:
            box = box[0] // across, box[1] // down, -(-box[2] // across), -(-box[3] // down)
        found = gpuseg.cutout(raster, marks if question.marks.any() else None, box=box, **options)
        return Answer(found, gpuseg.matte(raster, found.mask) if question.is_soft else None)


def corrected(preview: Any, exact: Any, steps: Triple) -> Any:
    """The next preview's start, with the exact mask. Or previews could drift away from what is saved."""
    if not isinstance(preview, gpuseg.CutoutResult):
        return preview
    mask: Tensor = exact.mask[:: steps[1], :: steps[2]]
    return replace(preview, mask=mask)
