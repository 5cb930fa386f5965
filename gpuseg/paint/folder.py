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
_VERSION = 1
MODES = ("object", "classes")
_SUFFIX = re.compile(r"(?<=[^/])\.[^./]*(\.gz)?$")
_OURS = re.compile(
    r".*\.(object-marks|class-marks|mask|cutout|labels|model)\.(png|tif|nii\.gz|safetensors)"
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
    if not _OURS.fullmatch(path.name):
        return False
    return any((folder / SETTINGS).is_file() for folder in path.parents)


class Folder:
    """`classes` have a name and a colour, and are numbered from 1. `boxes` go by a sheet's name."""

    def __init__(self, path: Path, sources: Sequence[Source]) -> None:
        self.path = path
        self.stems = _distinct_stems(sources)
        self.classes: list[dict[str, str]] = []
        self.boxes: dict[str, Any] = {}
        self.mode = "object"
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
            self.change(settings["classes"], settings["mode"])
            self.boxes = dict(settings["boxes"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise gpuseg.InputError(f"cannot read {self.path / SETTINGS}: {error}") from error

    def ensure_classes(self, count: int) -> None:
        """Add classes until there are `count`."""
        for index in range(len(self.classes), count):
            color = COLORS[index % len(COLORS)]
            self.classes.append({"name": f"Class {index + 1}", "color": color})

    def change(self, classes: list[dict[str, str]], mode: str) -> None:
        """A class is never taken away, since its number may be in any picture's marks."""
        if mode not in MODES or len(classes) > MOST_CLASSES:
            raise gpuseg.InputError(f"there are two modes, and at most {MOST_CLASSES} classes")
        changed = [
            {"name": str(entry["name"])[:_LONGEST_NAME], "color": entry["color"]}
            for entry in classes
        ]
        if not all(re.fullmatch("#[0-9a-fA-F]{6}", entry["color"]) for entry in changed):
            raise gpuseg.InputError("a colour must be like #0072b2")
        self.classes = changed + self.classes[len(changed) :]
        self.mode = mode

    def set_box(self, stem: str, box: Box | None) -> None:
        boxes = self.boxes | {stem: box}
        self.boxes = {name: corners for name, corners in boxes.items() if corners}

    def write(self) -> None:
        """Write the settings file atomically."""
        settings = {
            "format_version": _VERSION,
            "mode": self.mode,
            "classes": self.classes,
            "boxes": self.boxes,
        }
        self.path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=self.path) as scratch:
            partial = Path(scratch, SETTINGS)
            with partial.open("w", encoding="utf-8") as stream:
                json.dump(settings, stream, indent=1)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(self.path / SETTINGS)

    def output_path(self, stem: str, ending: str) -> Path:
        """Where a file goes. It is refused if it is an input, or if a link leads it out of the folder."""
        path = self.path / f"{stem}.{ending}"
        resolved = path.resolve()
        if not resolved.is_relative_to(self.path.resolve()) or resolved in self._inputs:
            raise gpuseg.InputError(f"{path} is an input, or leads out of {self.path}")
        return path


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
