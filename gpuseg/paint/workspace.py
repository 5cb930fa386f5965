"""All inputs of one run, of which a few are open at a time."""

import hashlib
import os
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

import gpuseg
from gpuseg.paint.clip import Clip
from gpuseg.paint.folder import COLORS, LOADED_MODEL, MODES, MOST_CLASSES, Folder
from gpuseg.paint.marks import checked_index
from gpuseg.paint.picture import Picture, Source
from gpuseg.paint.progress import Worker
from gpuseg.paint.sheet import Shared, Sheet
from gpuseg.paint.solving import Solver
from gpuseg.paint.training import Training

# How many pictures keep their pixels and their history of edits, besides those with marks of classes.
_MAX_OPEN = 3


class _OpenPicture(NamedTuple):
    """A picture, and its sheet for each mode that has been used."""

    picture: Picture
    sheets: dict[str, Sheet]

    def write(self) -> None:
        for sheet in self.sheets.values():
            sheet.write()

    def rest(self) -> None:
        self.write()
        for sheet in self.sheets.values():
            sheet.forget_answers()

    @property
    def has_class_marks(self) -> bool:
        return "classes" in self.sheets and self.sheets["classes"].is_marked


class Workspace:
    """`reading` has options of `read_raster`, which the commands take under the same names."""

    def __init__(
        self,
        sources: Sequence[Source],
        output: Path,
        device: torch.device,
        backbone: str | None = None,
        reading: dict[str, Any] | None = None,
    ) -> None:
        self.sources = sources
        self.reading = reading or {}
        self.shared = Shared(
            folder=Folder(output, sources),
            solver=Solver(device, backbone),
            lock=threading.RLock(),
            flags=_as_flags(self.reading),
            training_for=self.training_for,
        )
        self.worker = Worker()
        self._loaded: tuple[object, gpuseg.PixelClassifier] | None = None
        self._has_opened_marked = False
        self._opening = threading.Lock()
        # By the picture's index and its moment, with the most recently used last.
        self._open: dict[tuple[int, int], _OpenPicture] = {}
        # The last file that was read, by its index. The moments of a time-lapse share it.
        self._last_read: dict[int, gpuseg.Raster] = {}
        self._last_clip: dict[int, Clip] = {}

    def facts(self) -> dict[str, object]:
        folder = self.shared.folder
        return {
            "pictures": [_title(source) for source in self.sources],
            "stems": folder.stems,
            # By this a browser tells whether its unsent strokes belong here.
            "folder": hashlib.sha256(os.fsencode(folder.path.resolve())).hexdigest()[:16],
            **folder.settings(),
            "hasModel": self._loaded_path.exists(),
            "colors": COLORS,
            "mostClasses": MOST_CLASSES,
        }

    def change(self, changes: dict[str, Any]) -> dict[str, object]:
        """Change the settings that are named, or one class. Gives the `number` of one that is added."""
        folder = self.shared.folder
        if "remove" in changes:
            self._remove_class(changes["remove"])
        with self.shared.lock:
            folder.change(changes)
            if "number" in changes:
                folder.change_class(changes["number"], changes)
            added = {"number": folder.add_class()} if changes.get("add") else {}
            folder.write()
        return self.facts() | added

    def _remove_class(self, number: int) -> None:
        """With its marks on every picture."""
        folder = self.shared.folder
        folder.check_removable(number)
        self._open_marked()
        with self._opening:
            sheets = [x.sheets["classes"] for x in self._open.values() if "classes" in x.sheets]
        with self.shared.lock:
            folder.classes[number - 1]["removed"] = True
            for sheet in sheets:
                sheet.marks.erase_class(number)
        for sheet in sheets:
            sheet.write()

    @property
    def _loaded_path(self) -> Path:
        return self.shared.folder.output_path(LOADED_MODEL, "model.safetensors")

    def load_model(self, content: bytes) -> None:
        """Keep a copy of a model's file, and let the classes come from it."""
        folder = self.shared.folder
        with tempfile.TemporaryDirectory(prefix=".", dir=folder.path) as scratch:
            path = Path(scratch, "model")
            path.write_bytes(content)
            try:
                model = gpuseg.PixelClassifier.load(path)
            except gpuseg.InputError as error:
                raise gpuseg.InputError(str(error).replace(str(path), "that file")) from error
        with self.shared.lock:
            folder.ensure_classes(max(model.classes))
            for number in model.classes:
                folder.classes[number - 1]["removed"] = False
            model.save(self._loaded_path)
            self._loaded = object(), model
            folder.change({"teacher": "loaded"})
            folder.write()

    def training_for(self, sheet: Sheet, is_exact: bool) -> Training | None:
        """None if the sheet's own marks are all that there is to learn from."""
        teacher = self.shared.folder.teacher
        if teacher == "loaded":
            self._loaded = self._loaded or (
                object(),
                gpuseg.PixelClassifier.load(self._loaded_path),
            )
            stamp, model = self._loaded
            return Training(stamp, loaded=model)
        if teacher == "own":
            return None
        alike = [x for x in self.marked_sheets().values() if x.picture.kind == sheet.picture.kind]
        if all(other.stem == sheet.stem for other in alike):
            return None
        return self.training_of(alike, is_exact)

    def training_of(self, sheets: Sequence[Sheet], is_exact: bool) -> Training:
        versions, examples = zip(*(x.example(is_exact=is_exact) for x in sheets), strict=True)
        return Training((tuple(sheets), versions), examples)

    def marked_sheets(self) -> dict[tuple[int, int], Sheet]:
        """Those with marks of classes, in order, by picture and moment. They all stay open."""
        self._open_marked()
        with self._opening:
            keys = sorted(key for key, opened in self._open.items() if opened.has_class_marks)
            return {key: self._open[key].sheets["classes"] for key in keys}

    def _open_marked(self) -> None:
        """Those of an earlier run. One that cannot be opened says why when it is shown."""
        if self._has_opened_marked:
            return
        for index, time in self.shared.folder.with_files("class-marks"):
            with suppress(gpuseg.InputError):
                self.sheet(index, time, "classes")
        self._has_opened_marked = True

    def sheet(self, index: int, time: int, mode: str) -> Sheet:
        checked_index("the picture", index, len(self.sources))
        if mode not in MODES:
            raise gpuseg.InputError("the mode is object or classes")
        with self._opening:
            picture, sheets = self._opened(index, time)
            if mode not in sheets:
                stem = self.shared.folder.stems[index]
                if picture.times > 1:
                    stem += f".t{time}"
                sheets[mode] = Sheet(self.sources[index], picture, stem, mode, self.shared)
            return sheets[mode]

    def _opened(self, index: int, time: int) -> _OpenPicture:
        """Open it if need be, and close those that were used least recently."""
        opened = self._open.pop((index, time), None)
        if opened is None:
            opened = _OpenPicture(self.picture(index, time), {})
        self._open[index, time] = opened
        for key in list(self._open)[:-_MAX_OPEN]:
            self._open[key].rest()
            if not self._open[key].has_class_marks:
                del self._open[key]
        return opened

    def picture(self, index: int, time: int) -> Picture:
        if not self.sources[index].is_video:
            return Picture(self._read(index), time)
        clip = self._clip(index)
        return Picture(clip.frame(time), time, clip.count)

    def frames(self, index: int) -> gpuseg.io.Video | gpuseg.Raster:
        """Of a video or a time-lapse, as `gpuseg.video` takes them."""
        return self._clip(index).video if self.sources[index].is_video else self._read(index)

    def _clip(self, index: int) -> Clip:
        clip = self._last_clip.get(index) or Clip(self.sources[index])
        self._last_clip = {index: clip}
        return clip

    def _read(self, index: int) -> gpuseg.Raster:
        raster = self._last_read.get(index)
        if raster is None:
            source = self.sources[index]
            raster = gpuseg.io.read_raster(source.path, variable=source.variable, **self.reading)
            self._last_read = {index: raster}
        return raster

    def write(self) -> None:
        """Bring all files of marks up to date."""
        for opened in list(self._open.values()):
            opened.write()

    def close(self) -> None:
        try:
            self.worker.stop()
            self.write()
        finally:
            self.shared.solver.close()


def _as_flags(options: dict[str, Any]) -> tuple[str, ...]:
    flags = []
    for name, value in options.items():
        flags += [f"--{name}", str(value)]
    return tuple(flags)


def _title(source: Source) -> str:
    return f"{source.name}:{source.variable}" if source.variable else str(source.name)
