"""The output folder: what each file is called, and the tool's settings file."""

import json
import os
import re
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gpuseg
from gpuseg.paint.marks import Box
from gpuseg.paint.picture import Source

SETTINGS = "gpuseg-paint.json"
# The stems of the model that the user loaded and of the one last applied to all, and where that wrote.
LOADED_MODEL = "loaded"
APPLIED_MODEL = "applied"
LABELS_FOLDER = "applied-labels"
OBJECTS_FOLDER = "applied-objects"
_VERSION = 2
MODES = ("object", "classes")
# What the classes come from: the marks of all pictures, those of the one shown, or a loaded model.
TEACHERS = ("all", "own", "loaded")
_SUFFIX = re.compile(r"(?<=[^/])\.[^./]*(\.gz)?$")
_MOMENT = re.compile(r"(?P<stem>.*)\.t(?P<time>\d+)")
_OUR_FOLDERS = re.compile(rf"{LABELS_FOLDER}|{OBJECTS_FOLDER}|.*\.(masks|track-marks)")
_OURS = re.compile(
    r".*\.(object-marks|class-marks|mask|cutout|labels|model)\.(png|tif|nii\.gz|safetensors|webm)"
)
# Okabe and Ito's colours, which people with any common colour blindness tell apart, and then Tol's.
COLORS = (
    "#e69f00", "#0072b2", "#009e73", "#f0e442", "#cc79a7", "#56b4e9", "#d55e00", "#ffffff",
    "#332288", "#999933", "#882255", "#44aa99", "#ddcc77", "#117733", "#aa4499", "#888888",
)  # fmt: skip
# Past this, a scribble file's numbers could be taken for paint.
MOST_CLASSES = 40
_LONGEST_NAME = 80


def is_ours(path: Path) -> bool:
    """Whether an earlier run wrote it."""
    is_named_so = _OURS.fullmatch(path.name) or any(map(_OUR_FOLDERS.fullmatch, path.parent.parts))
    return bool(is_named_so) and any((folder / SETTINGS).is_file() for folder in path.parents)


class Folder:
    """`classes` have a name and a colour, and are numbered from 1. `boxes` go by a sheet's name.

    A class that is removed keeps its place, so that the others keep their numbers.
    """

    def __init__(self, path: Path, sources: Sequence[Source]) -> None:
        self.path = path
        self.stems = _distinct_stems(sources)
        self.classes: list[dict[str, Any]] = []
        self.boxes: dict[str, Any] = {}
        self.mode = "object"
        self.is_soft = False
        self.teacher = "all"
        self._inputs = {source.path.resolve() for source in sources}
        if (path / SETTINGS).exists():
            self._read()
        self.ensure_classes(2)
        self.write()

    def _read(self) -> None:
        try:
            settings = json.loads((self.path / SETTINGS).read_text("utf-8-sig"))
            version = settings["format_version"]
            if version > _VERSION:
                raise ValueError(f"it has format version {version}; upgrade gpuseg")
            self.ensure_classes(len(settings["classes"]))
            for number, entry in enumerate(settings["classes"], 1):
                self.change_class(number, entry)
                self.classes[number - 1]["removed"] = bool(entry.get("removed"))
            self.change(settings)
            self.boxes = dict(settings["boxes"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise gpuseg.InputError(f"cannot read {self.path / SETTINGS}: {error}") from error

    def ensure_classes(self, count: int) -> None:
        """Add classes until there are `count`."""
        if count > MOST_CLASSES:
            raise gpuseg.InputError(f"there can be at most {MOST_CLASSES} classes")
        self.classes += [_new_class(index) for index in range(len(self.classes), count)]

    @property
    def class_numbers(self) -> set[int]:
        """Those that can be marked."""
        return {number for number, entry in enumerate(self.classes, 1) if not entry["removed"]}

    def add_class(self) -> int:
        """It gets the lowest number that is free."""
        number = min(set(range(1, len(self.classes) + 2)) - self.class_numbers)
        self.ensure_classes(number)
        self.classes[number - 1] = _new_class(number - 1)
        return number

    def check_removable(self, number: object) -> None:
        if number not in self.class_numbers or len(self.class_numbers) <= 2:
            raise gpuseg.InputError("that class cannot be removed; two must remain")

    def change_class(self, number: object, changes: dict[str, Any]) -> None:
        """Only the fields that are given change, so that two tabs do not undo each other."""
        if number not in self.class_numbers:
            raise gpuseg.InputError(f"there is no class {number}")
        assert isinstance(number, int)
        entry = self.classes[number - 1]
        color = changes.get("color", entry["color"])
        if not re.fullmatch("#[0-9a-fA-F]{6}", color):
            raise gpuseg.InputError("a colour must be like #0072b2")
        entry.update(name=str(changes.get("name", entry["name"]))[:_LONGEST_NAME], color=color)

    def change(self, changes: dict[str, Any]) -> None:
        """Any of the `mode`, the `teacher` and the `soft` edge."""
        mode = changes.get("mode", self.mode)
        teacher = changes.get("teacher", self.teacher)
        if mode not in MODES or teacher not in TEACHERS:
            raise gpuseg.InputError(f"the mode is one of {MODES}, and the teacher of {TEACHERS}")
        self.mode = mode
        self.teacher = teacher
        self.is_soft = bool(changes.get("soft", self.is_soft))

    def settings(self) -> dict[str, object]:
        return {
            "mode": self.mode,
            "teacher": self.teacher,
            "soft": self.is_soft,
            "classes": self.classes,
        }

    def set_box(self, stem: str, box: Box | None) -> None:
        boxes = self.boxes | {stem: box}
        self.boxes = {name: corners for name, corners in boxes.items() if corners}

    def write(self) -> None:
        """Write the settings file atomically."""
        settings = {"format_version": _VERSION, **self.settings(), "boxes": self.boxes}
        self.path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=self.path) as scratch:
            partial = Path(scratch, SETTINGS)
            with partial.open("w", encoding="utf-8") as stream:
                json.dump(settings, stream, indent=1)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(self.path / SETTINGS)

    def with_files(self, role: str) -> list[tuple[int, int]]:
        """The pictures and moments that have a file of that role, such as `class-marks`, in order."""
        indices = {stem: index for index, stem in enumerate(self.stems)}
        found = set()
        for path in self.path.rglob(f"*.{role}.*"):
            stem, _, _ = path.relative_to(self.path).as_posix().rpartition(f".{role}.")
            if stem in indices:
                found.add((indices[stem], 0))
            elif (moment := _MOMENT.fullmatch(stem)) and moment["stem"] in indices:
                found.add((indices[moment["stem"]], int(moment["time"])))
        return sorted(found)

    def output_path(self, stem: str, ending: str) -> Path:
        """Where a file goes. It is refused if it is an input, or if a link leads it out of the folder."""
        return self._checked(self.path / f"{stem}.{ending}")

    def subfolder(self, name: str) -> Path:
        """Likewise."""
        return self._checked(self.path / name)

    def _checked(self, path: Path) -> Path:
        resolved = path.resolve()
        if not resolved.is_relative_to(self.path.resolve()) or resolved in self._inputs:
            raise gpuseg.InputError(f"{path} is an input, or leads out of {self.path}")
        return path


def _new_class(index: int) -> dict[str, Any]:
    return {"name": f"Class {index + 1}", "color": COLORS[index % len(COLORS)], "removed": False}


def _distinct_stems(sources: Sequence[Source]) -> list[str]:
    """Pictures that share a stem keep their suffixes, and those that still clash get a number."""
    stem_counts = Counter(_stem(source).casefold() for source in sources)
    name_counts: Counter[str] = Counter()
    stems = []
    for source in sources:
        is_shared = stem_counts[_stem(source).casefold()] > 1
        name = _stem(source, with_suffix=is_shared)
        name_counts[name.casefold()] += 1
        number = name_counts[name.casefold()]
        stems.append(name if number == 1 else f"{name}-{number}")
    return stems


def _stem(source: Source, *, with_suffix: bool = False) -> str:
    name = source.name.as_posix()
    if not with_suffix and not source.path.is_dir():
        name = _SUFFIX.sub("", name)
    return f"{name}.{source.variable}" if source.variable else name
