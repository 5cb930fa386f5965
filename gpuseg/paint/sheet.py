"""One picture in one mode: its marks, their file, and its answers."""

import contextlib
import math
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

import gpuseg
from gpuseg.paint import defaults
from gpuseg.paint.folder import MOST_CLASSES, Folder
from gpuseg.paint.marks import Marks, checked_index
from gpuseg.paint.picture import Array, Picture, Source
from gpuseg.paint.solving import (
    BACKGROUND,
    OBJECT,
    Answer,
    Question,
    Solver,
    WarmStart,
    with_exact_mask,
)
from gpuseg.paint.training import Example, Training

# A large picture's marks are written this long after an edit, so that quick strokes share a write.
_WRITE_DELAY_SECONDS = 0.5
# What a file of labels has where its picture has no data.
_MISSING = -1


@dataclass(frozen=True)
class Shared:
    """What all sheets of a run have in common.

    Attributes:
        lock: Guards the marks and the folder.
        flags: The options that a command needs in order to read the pictures as they are shown.
        training_for: What a sheet's classes come from, exactly or for a preview.
    """

    folder: Folder
    solver: Solver
    lock: contextlib.AbstractContextManager[bool]
    flags: tuple[str, ...]
    training_for: Callable[["Sheet", bool], Training | None]


class Layer(NamedTuple):
    """Planes of bytes that the browser draws over a slice, and what it needs to know of them."""

    facts: dict[str, object]
    planes: list[Array]


class _Cached(NamedTuple):
    stamp: Hashable
    answer: Answer


class Sheet:
    """`stem` starts the names of its files. In the object `mode` it has two classes and a box."""

    def __init__(
        self, source: Source, picture: Picture, stem: str, mode: str, shared: Shared
    ) -> None:
        self.picture = picture
        self.is_small = math.prod(picture.shape) <= defaults.SMALL_PICTURE_PIXELS
        self.source = source
        self.stem = stem
        self._mode = mode
        self._is_object = mode == "object"
        self._folder = shared.folder
        self._solver = shared.solver
        self._lock = shared.lock
        self._training_for = shared.training_for

        role = "object-marks" if self._is_object else "class-marks"
        self.path = self._folder.output_path(stem, f"{role}.{marks_suffix(picture)}")
        box = self._folder.boxes.get(stem) if self._is_object else None
        self.marks = Marks(self._read(), box and tuple(box), picture.steps)
        self._written_version = 0
        self._write_lock = threading.Lock()
        self._timer: threading.Timer | None = None

        # The last exact answer under True, and the last preview under False.
        self._cache: dict[bool, _Cached] = {}
        self._warm_start: WarmStart = None
        self._examples: dict[bool, tuple[int, Example]] = {}

    def _read(self) -> Array:
        """Marks that cannot be used stop the sheet from opening, so that they are not written over."""
        if not self.path.exists():
            return np.zeros(self.picture.shape, np.uint8)
        marks = gpuseg.io.read_scribbles(self.path, image=self.picture.raster).marks.numpy()
        marks = np.where(marks == _MISSING, 0, marks)
        most = 2 if self._is_object else MOST_CLASSES
        shape = (1, *marks.shape)[-3:]
        if shape != self.picture.shape or not 0 <= marks.min() <= marks.max() <= most:
            raise gpuseg.InputError(
                f"{self.path} does not fit: it needs the picture's size, and classes up to {most}"
            )
        if not self._is_object:
            self._folder.ensure_classes(int(marks.max()))
            marks = marks * np.isin(marks, list(self._folder.class_numbers))
        return np.ascontiguousarray(marks, np.uint8).reshape(self.picture.shape)

    def facts(self) -> dict[str, object]:
        with self._lock:
            return self.marks.facts() | {"isWritten": self._written_version == self.marks.version}

    def edit(self, edit: dict[str, Any]) -> None:
        with self._lock:
            if edit["kind"] == "box" and not self._is_object:
                raise gpuseg.InputError("a box goes with the object mode")
            classes = {OBJECT, BACKGROUND} if self._is_object else self._folder.class_numbers
            self.marks.edit(edit, classes)
            if not self.is_small and self._timer is None:
                self._timer = threading.Timer(_WRITE_DELAY_SECONDS, self._write_late)
                self._timer.start()
        if self.is_small:
            self.write()

    def _write_late(self) -> None:
        with self._lock:
            self._timer = None
        # The browser also asks for a write, and is told of any failure then.
        with contextlib.suppress(OSError):
            self.write()

    def write(self) -> None:
        """Bring the files of the marks up to date."""
        with self._write_lock:
            with self._lock:
                version = self.marks.version
                if version == self._written_version:
                    return
                values = self.marks.values.copy()
                if self._is_object:
                    self._folder.set_box(self.stem, self.marks.box)
                self._folder.write()
            like = None if self.path.suffix == ".png" else replace(self.picture.raster, valid=None)
            gpuseg.io.write_labels(self.path, self.picture.as_map(values), like=like)
            self._written_version = version

    def shown_marks(self, z: int) -> Layer:
        with self._lock:
            shown = self.marks.shown
            plane = shown.values[checked_index("the slice", z, len(shown.values))].copy()
            return Layer(self.facts() | {"steps": shown.steps}, [plane])

    @property
    def is_marked(self) -> bool:
        return bool(self.marks.preview.values.any())

    def example(self, *, is_exact: bool) -> tuple[int, Example]:
        """The version of its marks, and those to learn from."""
        with self._lock:
            known = self._examples.get(is_exact)
            if known is None or known[0] != self.marks.version:
                values = self.marks.values if is_exact else self.marks.preview.values
                known = self.marks.version, Example(self.picture, values.copy())
                self._examples[is_exact] = known
            return known

    def result(self, z: int, *, is_exact: bool, is_soft: bool, counted: int | None = None) -> Layer:
        """The planes of one slice, or none and a hint. An exact answer at hand serves for a preview."""
        checked_index("the slice", z, self.picture.shape[0])
        question = self.question(is_exact=False, is_soft=is_soft, counted=counted)
        if self.is_small and (is_exact or self._cached(question.stamp, is_exact=True)):
            question = self.question(is_exact=True, is_soft=is_soft, counted=counted)
        facts = {"version": question.version, "steps": question.steps, "isExact": question.is_exact}
        if hint := self.missing_marks(question):
            self._warm_start = None
            return Layer(facts | {"hint": hint}, [])
        slices_per_cell, _, _ = question.steps
        answer = self.answer(question)
        learned_from = len(question.training.examples) if question.training else 1
        facts |= answer.facts() | {"hasExact": self.is_small, "learnedFrom": learned_from}
        return Layer(facts, answer.planes(question, z // slices_per_cell))

    def question(self, *, is_exact: bool, is_soft: bool, counted: int | None = None) -> Question:
        training = None if self._is_object else self._training_for(self, is_exact)
        with self._lock:
            marks = self.marks
            values = marks.values if is_exact else marks.preview.values
            return Question(
                mode=self._mode,
                version=marks.version,
                marks=values.copy(),
                box=marks.box,
                steps=(1, 1, 1) if is_exact else marks.preview.steps,
                is_exact=is_exact,
                is_soft=is_soft and self._is_object,
                training=training,
                counted=None if self._is_object else counted,
            )

    def missing_marks(self, question: Question) -> str | None:
        return self._solver.missing_marks(question, self.picture)

    def _cached(self, stamp: Hashable, *, is_exact: bool) -> Answer | None:
        cached = self._cache.get(is_exact)
        return cached.answer if cached and cached.stamp == stamp else None

    def answer(self, question: Question, *, is_firm: bool = False) -> Answer:
        """A firm one is not dropped for a newer request."""
        is_exact = question.is_exact
        if answer := self._cached(question.stamp, is_exact=is_exact):
            return answer
        with self._solver.turn(is_firm=is_firm):
            if is_exact:  # With no warm start, so that it depends on the marks alone.
                answer = self._solver.solve(question, self.picture, None)
                steps = self.picture.steps
                self._warm_start = with_exact_mask(self._warm_start, answer.result, steps)
            else:
                answer = self._solver.solve(question, self.picture, self._warm_start)
                self._warm_start = answer.result
        if self.is_small or not is_exact:  # A large exact answer would take too much memory.
            self._cache[is_exact] = _Cached(question.stamp, answer)
        return answer

    def forget_answers(self) -> None:
        """To spare memory, while it stays open only for its marks."""
        self._cache = {}
        self._warm_start = None


def marks_suffix(picture: Picture) -> str:
    geometry = picture.raster.geometry
    if geometry is not None and geometry.affine is not None:
        return "nii.gz"
    return "tif" if picture.is_volume else "png"
