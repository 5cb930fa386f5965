"""One picture in one mode: its marks, their file, and its answers."""

import contextlib
import math
import shlex
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import gpuseg
from gpuseg.paint import defaults
from gpuseg.paint.folder import MOST_CLASSES, Folder
from gpuseg.paint.marks import Marks, checked_index
from gpuseg.paint.picture import Array, Picture, Source
from gpuseg.paint.solving import Answer, Question, Solver, WarmStart, with_exact_mask

# A large picture's marks are written this long after an edit, so that quick strokes share a write.
_WRITE_DELAY_SECONDS = 0.5


@dataclass(frozen=True)
class Shared:
    """What all sheets of a run have in common.

    Attributes:
        lock: Guards the marks and the folder.
        flags: The options that a command needs in order to read the pictures as they are shown.
    """

    folder: Folder
    solver: Solver
    lock: contextlib.AbstractContextManager[bool]
    flags: tuple[str, ...]


class Layer(NamedTuple):
    """Planes of bytes that the browser draws over a slice, and what it needs to know of them."""

    facts: dict[str, object]
    planes: list[Array]


class _Cached(NamedTuple):
    version: int
    is_soft: bool
    answer: Answer


class Sheet:
    """`stem` starts the names of its files. In the object `mode` it has two classes and a box."""

    def __init__(
        self, source: Source, picture: Picture, stem: str, mode: str, shared: Shared
    ) -> None:
        self.picture = picture
        self.is_small = math.prod(picture.shape) <= defaults.SMALL_PICTURE_PIXELS
        self._source = source
        self._stem = stem
        self._mode = mode
        self._is_object = mode == "object"
        self._folder = shared.folder
        self._solver = shared.solver
        self._lock = shared.lock
        self._flags = shared.flags

        role = "object-marks" if self._is_object else "class-marks"
        self.path = self._folder.output_path(stem, f"{role}.{_marks_suffix(picture)}")
        box = self._folder.boxes.get(stem) if self._is_object else None
        self.marks = Marks(self._read(), box and tuple(box), picture.steps)
        self._written_version = 0
        self._write_lock = threading.Lock()
        self._timer: threading.Timer | None = None

        # The last exact answer under True, and the last preview under False.
        self._cache: dict[bool, _Cached] = {}
        self._warm_start: WarmStart = None

    def _read(self) -> Array:
        """Marks that cannot be used stop the sheet from opening, so that they are not written over."""
        if not self.path.exists():
            return np.zeros(self.picture.shape, np.uint8)
        marks = gpuseg.io.read_scribbles(self.path, image=self.picture.raster).marks.numpy()
        most = 2 if self._is_object else MOST_CLASSES
        shape = (1, *marks.shape)[-3:]
        if shape != self.picture.shape or not 0 <= marks.min() <= marks.max() <= most:
            raise gpuseg.InputError(
                f"{self.path} does not fit: it needs the picture's size, and classes up to {most}"
            )
        self._folder.ensure_classes(int(marks.max()))
        return np.ascontiguousarray(marks, np.uint8).reshape(self.picture.shape)

    def facts(self) -> dict[str, object]:
        with self._lock:
            return self.marks.facts() | {"isWritten": self._written_version == self.marks.version}

    def edit(self, edit: dict[str, Any]) -> None:
        with self._lock:
            if edit["kind"] == "box" and not self._is_object:
                raise gpuseg.InputError("a box goes with the object mode")
            count = 2 if self._is_object else len(self._folder.classes)
            self.marks.edit(edit, set(range(1, count + 1)))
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
                    self._folder.set_box(self._stem, self.marks.box)
                self._folder.write()
            marks = torch.from_numpy(values if self.picture.is_volume else values[0])
            like = None if self.path.suffix == ".png" else self.picture.raster
            gpuseg.io.write_labels(self.path, marks, like=like)
            self._written_version = version

    def shown_marks(self, z: int) -> Layer:
        with self._lock:
            shown = self.marks.shown
            plane = shown.values[checked_index("the slice", z, len(shown.values))].copy()
            return Layer(self.facts() | {"steps": shown.steps}, [plane])

    def result(self, z: int, *, is_exact: bool, is_soft: bool) -> Layer:
        """The planes of one slice, or none and a hint. An exact answer at hand serves for a preview."""
        checked_index("the slice", z, self.picture.shape[0])
        is_soft = is_soft and self._is_object
        if self._cached(self.marks.version, is_exact=True, is_soft=is_soft):
            is_exact = True
        question = self._question(is_exact=is_exact and self.is_small, is_soft=is_soft)
        facts = {"version": question.version, "steps": question.steps, "isExact": question.is_exact}
        if hint := self._solver.missing_marks(question, self.picture):
            self._warm_start = None
            return Layer(facts | {"hint": hint}, [])
        slices_per_cell, _, _ = question.steps
        planes = self._answer(question).planes(question, z // slices_per_cell)
        return Layer(facts | {"hasExact": self.is_small}, planes)

    def _question(self, *, is_exact: bool, is_soft: bool) -> Question:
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
                is_soft=is_soft,
            )

    def _cached(self, version: int, *, is_exact: bool, is_soft: bool) -> Answer | None:
        cached = self._cache.get(is_exact)
        if cached and cached.version == version and cached.is_soft == is_soft:
            return cached.answer
        return None

    def _answer(self, question: Question, *, is_firm: bool = False) -> Answer:
        is_exact = question.is_exact
        if answer := self._cached(question.version, is_exact=is_exact, is_soft=question.is_soft):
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
            self._cache[is_exact] = _Cached(question.version, question.is_soft, answer)
        return answer

    def save(self, *, is_soft: bool) -> dict[str, object]:
        """Write the results at full size. Gives the files, and the commands that go with them."""
        self.write()
        question = self._question(is_exact=True, is_soft=is_soft and self._is_object)
        if hint := self._solver.missing_marks(question, self.picture):
            raise gpuseg.InputError(f"There is nothing to save yet. {hint}")
        save = self._save_object if self._is_object else self._save_classes
        labels, companion = save(question)
        files = [labels, companion]
        if self.path.exists():
            files.insert(0, self.path)
        commands = self._commands(question, labels, companion)
        return {"files": list(map(str, files)), "commands": commands}

    def _save_object(self, question: Question) -> tuple[Path, Path]:
        mask_path = self._folder.output_path(self._stem, f"mask.{_labels_suffix(self.picture)}")
        cutout_path = self._folder.output_path(self._stem, "cutout.png")
        result, matte = self._answer(question, is_firm=True)
        gpuseg.io.write_labels(mask_path, result.mask.cpu(), like=self.picture.raster)
        if matte:
            gpuseg.io.write_image(cutout_path, matte.foreground, opacity=matte.alpha)
        else:
            gpuseg.io.write_image(cutout_path, self.picture.raster, opacity=result.mask)
        return mask_path, cutout_path

    def _save_classes(self, question: Question) -> tuple[Path, Path]:
        labels_path = self._folder.output_path(self._stem, f"labels.{_labels_suffix(self.picture)}")
        model_path = self._folder.output_path(self._stem, "model.safetensors")
        result = self._answer(question, is_firm=True).result
        gpuseg.io.write_labels(labels_path, result.labels.cpu(), like=self.picture.raster)
        result.model.save(model_path)
        return labels_path, model_path

    def _commands(self, question: Question, labels: Path, companion: Path) -> list[dict[str, str]]:
        commands = []
        if self.picture.times == 1:  # No command takes one moment of a time-lapse.
            words = [*self._repeating_words(question), "-o", labels]
            commands.append(self._command("The same labels again", words))
        if not self._is_object:
            words = ["classify", self._source.root, "--model", companion, "-o", self._folder.path]
            commands.append(self._command("This model on the whole folder", words))
        return commands

    def _repeating_words(self, question: Question) -> list[object]:
        words: list[object] = ["cutout" if self._is_object else "classify", self._source.argument]
        if question.marks.any():
            words.append(self.path)
        if question.box:
            words += ["--box", *question.box]
        return words

    def _command(self, purpose: str, words: list[object]) -> dict[str, str]:
        line = ["gpuseg", *map(str, words), *self._flags]
        if self._solver.backbone and not self.picture.is_volume:
            line += ["--backbone", self._solver.backbone]
        return {"purpose": purpose, "line": shlex.join(line)}


def _marks_suffix(picture: Picture) -> str:
    geometry = picture.raster.geometry
    if geometry is not None and geometry.affine is not None:
        return "nii.gz"
    return "tif" if picture.is_volume else "png"


def _labels_suffix(picture: Picture) -> str:
    geometry = picture.raster.geometry
    if geometry is not None and geometry.map_tags:  # A PNG would lose a map's georeferencing.
        return "tif"
    return _marks_suffix(picture)
