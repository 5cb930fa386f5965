"""One picture in one mode: its marks, their file, and its answers."""

import contextlib
import math
import shlex
import threading
from pathlib import Path
from typing import Any

import numpy as np
import torch

import gpuseg
from gpuseg.paint.folder import MOST_CLASSES, Folder
from gpuseg.paint.marks import Marks, within
from gpuseg.paint.picture import Array, Picture, Source
from gpuseg.paint.solving import Answer, Question, Solver, corrected

# Up to this many pixels, marks are written before an edit is answered, and an exact solve follows each
# preview. Larger ones are written within the delay, in seconds, and solved in full only to be saved.
SMALL, _DELAY = 4_200_000, 0.5


class Sheet:
    """`lock` guards the marks and the folder. `flags` are the options that a command needs to read it."""

    def __init__(
        self, source: Source, picture: Picture, stem: str, mode: str, folder: Folder,
        solver: Solver, lock: threading.RLock, flags: list[str],
    ) -> None:  # fmt: skip
        self._source, self.picture, self._stem, self._mode = source, picture, stem, mode
        self._folder, self._solver, self._lock, self._flags = folder, solver, lock, flags
        geometry = picture.raster.geometry
        is_placed = getattr(geometry, "affine", None) is not None
        self._suffix = "nii.gz" if is_placed else "tif" if picture.is_volume else "png"
        # A PNG would lose a map's place in the world.
        self._label_suffix = "tif" if getattr(geometry, "map_tags", None) else self._suffix
        role = "object-marks" if mode == "object" else "class-marks"
        self.path = folder.place(stem, f"{role}.{self._suffix}")
        box = folder.boxes.get(stem) if mode == "object" else None
        self.marks = Marks(self._read(), box and tuple(box), picture.steps)
        self.is_small = math.prod(picture.shape) <= SMALL
        self._written, self._writing = 0, threading.Lock()
        self._timer: threading.Timer | None = None
        self._answers: dict[bool, tuple[tuple[int, bool], Answer]] = {}
        self._start: Any = None

    def _read(self) -> Array:
        """Marks that cannot be used stop the sheet from opening, so that they are not written over."""
        if not self.path.exists():
            return np.zeros(self.picture.shape, np.uint8)
        found = gpuseg.io.read_scribbles(self.path, image=self.picture.raster).marks.numpy()
        most = 2 if self._mode == "object" else MOST_CLASSES
        shape = (1, *found.shape)[-3:]
        if shape != self.picture.shape or not 0 <= found.min() <= found.max() <= most:
            raise gpuseg.InputError(
                f"{self.path} does not fit: it needs the picture's size, and classes up to {most}"
            )
        self._folder.have_classes(int(found.max()))
        return np.ascontiguousarray(found, np.uint8).reshape(self.picture.shape)

    def facts(self) -> dict[str, object]:
        with self._lock:
            return self.marks.facts() | {"isWritten": self._written == self.marks.version}

    def edit(self, edit: dict[str, Any]) -> None:
        with self._lock:
            count = 2 if self._mode == "object" else len(self._folder.classes)
            if edit["kind"] == "box" and self._mode != "object":
                raise gpuseg.InputError("a box goes with the object mode")
            self.marks.edit(edit, set(range(1, count + 1)))
            if not self.is_small and self._timer is None:
                self._timer = threading.Timer(_DELAY, self._write_late)
                self._timer.start()
        if self.is_small:
            self.write()

    def _write_late(self) -> None:
        with self._lock:
            self._timer = None
        # The page asks for the same, and is told of any failure.
        with contextlib.suppress(OSError):
            self.write()

    def write(self) -> None:
        """Bring the files of the marks up to date."""
        with self._writing:
            with self._lock:
                if (version := self.marks.version) == self._written:
                    return
                values, box = self.marks.values.copy(), self.marks.box
                if self._mode == "object":
                    boxes = self._folder.boxes | {self._stem: box}
                    self._folder.boxes = {name: x for name, x in boxes.items() if x}
                self._folder.write()
            marks = torch.from_numpy(values if self.picture.is_volume else values[0])
            like = None if self._suffix == "png" else self.picture.raster
            gpuseg.io.write_labels(self.path, marks, like=like)
            self._written = version

    def shown_marks(self, z: int) -> tuple[dict[str, object], list[Array]]:
        with self._lock:
            shown = self.marks.shown
            plane = shown.values[within("the slice", z, len(shown.values))].copy()
            return self.facts() | {"steps": shown.steps}, [plane]

    def _question(self, *, is_exact: bool, is_soft: bool) -> Question:
        with self._lock:
            marks = self.marks
            values = marks.values if is_exact else marks.preview.values
            steps = (1, 1, 1) if is_exact else marks.preview.steps
            return Question(
                self._mode, marks.version, values.copy(), marks.box, steps, is_exact, is_soft
            )

    def _known(self, question: Question) -> Answer | None:
        asked, answer = self._answers.get(question.is_exact, (None, None))
        return answer if asked == (question.version, question.is_soft) else None

    def _answer(self, question: Question, *, is_firm: bool = False) -> Answer:
        if answer := self._known(question):
            return answer
        with self._solver.turn(is_exact=question.is_exact, is_firm=is_firm):
            answer = self._solver.solve(
                question, self.picture, None if question.is_exact else self._start
            )
            if question.is_exact:
                self._start = corrected(self._start, answer.result, self.picture.steps)
            else:
                self._start = answer.result
        if self.is_small or not question.is_exact:
            self._answers[question.is_exact] = (question.version, question.is_soft), answer
        return answer

    def result(
        self, z: int, *, is_exact: bool, is_soft: bool
    ) -> tuple[dict[str, object], list[Array]]:
        """The planes of one slice, or none and a hint. An exact answer at hand serves for a preview."""
        within("the slice", z, self.picture.shape[0])
        is_soft &= self._mode == "object"
        is_known = True in self._answers and self._answers[True][0] == (self.marks.version, is_soft)
        question = self._question(
            is_exact=self.is_small and (is_exact or is_known), is_soft=is_soft
        )
        facts = {"version": question.version, "steps": question.steps, "isExact": question.is_exact}
        if hint := self._solver.lack(question, self.picture):
            self._start = None
            return facts | {"hint": hint}, []
        planes = self._answer(question).planes(question, z // question.steps[0])
        return facts | {"hasExact": self.is_small, "isReady": self._solver.is_ready}, planes

    def save(self, *, is_soft: bool) -> dict[str, object]:
        """Write the results at full size. Gives the files, and the commands that go with them."""
        self.write()
        question = self._question(is_exact=True, is_soft=is_soft and self._mode == "object")
        if hint := self._solver.lack(question, self.picture):
            raise gpuseg.InputError(f"There is nothing to save yet. {hint}")
        roles = (
            ("mask", "cutout.png") if self._mode == "object" else ("labels", "model.safetensors")
        )
        labels, other = (
            self._folder.place(self._stem, x)
            for x in (f"{roles[0]}.{self._label_suffix}", roles[1])
        )
        (found, matte), raster = self._answer(question, is_firm=True), self.picture.raster
        if self._mode == "classes":
            gpuseg.io.write_labels(labels, found.labels.cpu(), like=raster)
            found.model.save(other)
        else:
            gpuseg.io.write_labels(labels, found.mask.cpu(), like=raster)
            colors, opacity = (matte.foreground, matte.alpha) if matte else (raster, found.mask)
            gpuseg.io.write_image(other, colors, opacity=opacity)
        files = [self.path] * self.path.exists() + [labels, other]
        return {"files": list(map(str, files)), "commands": self._commands(question, labels, other)}

    def _commands(self, question: Question, labels: Path, other: Path) -> list[dict[str, str]]:
        flags, source = list(self._flags), self._source
        if self._solver.backbone and not self.picture.is_volume:
            flags += ["--backbone", self._solver.backbone]
        again: list[object] = ["cutout" if self._mode == "object" else "classify", source.argument]
        again += [self.path] * bool(question.marks.any())
        again += ["--box", *question.box] if question.box else []
        found = {}
        if self.picture.times == 1:  # No command takes one moment of a time-lapse.
            found["The same labels again"] = [*again, "-o", labels]
        if self._mode == "classes":
            inputs = source.path.parents[max(len(source.name.parts) - 1, 0)]
            words = "classify", inputs, "--model", other, "-o", self._folder.path
            found["This model on the whole folder"] = list(words)
        return [
            {"purpose": purpose, "line": shlex.join(["gpuseg", *map(str, words), *flags])}
            for purpose, words in found.items()
        ]
