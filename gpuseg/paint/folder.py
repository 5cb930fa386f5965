"""The output folder: what each file is called, and the one file of our own."""

import json
import os
import re
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gpuseg
from gpuseg.paint.picture import Source

SETTINGS, _VERSION = "gpuseg-paint.json", 1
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
    return bool(_OURS.fullmatch(path.name)) and any((x / SETTINGS).is_file() for x in path.parents)


class Folder:
    """`classes` have a name and a colour, and are numbered from 1. `boxes` go by a sheet's name."""

    def __init__(self, path: Path, sources: Sequence[Source]) -> None:
        self.path, self._inputs = path, {source.path.resolve() for source in sources}
        self.classes: list[dict[str, str]] = []
        self.boxes: dict[str, Any] = {}
        self.mode = "object"
        # Pictures that share a stem keep their suffixes, and those that share all get their number.
        shared = Counter(_stem(source).casefold() for source in sources)
        names = [_stem(x, whole=shared[_stem(x).casefold()] > 1) for x in sources]
        self.stems, seen = [], Counter[str]()
        for name in names:
            seen[name.casefold()] += 1
            self.stems.append(name + f"-{seen[name.casefold()]}" * (seen[name.casefold()] > 1))
        if (path / SETTINGS).exists():
            self._read()
        self.have_classes(2)
        self.write()

    def _read(self) -> None:
        try:
            stored = json.loads((self.path / SETTINGS).read_text("utf-8-sig"))
            if stored["format_version"] > _VERSION:
                raise ValueError(
                    f"it has format version {stored['format_version']}; upgrade gpuseg"
                )
            self.change(stored["classes"], stored["mode"])
            self.boxes = dict(stored["boxes"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise gpuseg.InputError(f"cannot read {self.path / SETTINGS}: {error}") from error

    def have_classes(self, count: int) -> None:
        for index in range(len(self.classes), count):
            self.classes.append(
                {"name": f"Class {index + 1}", "color": COLORS[index % len(COLORS)]}
            )

    def change(self, classes: list[dict[str, str]], mode: str) -> None:
        """A class is never taken away, since its number may be in any picture's marks."""
        if mode not in ("object", "classes") or len(classes) > MOST_CLASSES:
            raise gpuseg.InputError(f"there are two modes, and at most {MOST_CLASSES} classes")
        found = [{"name": str(x["name"])[:_LONGEST_NAME], "color": x["color"]} for x in classes]
        if not all(re.fullmatch("#[0-9a-fA-F]{6}", x["color"]) for x in found):
            raise gpuseg.InputError("a colour must be like #0072b2")
        self.classes, self.mode = found + self.classes[len(found) :], mode

    def write(self) -> None:
        """Whole, or not at all."""
        stored = {"format_version": _VERSION, "mode": self.mode, "classes": self.classes}
        self.path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=self.path) as scratch:
            with (partial := Path(scratch, SETTINGS)).open("w", encoding="utf-8") as stream:
                json.dump(stored | {"boxes": self.boxes}, stream, indent=1)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(self.path / SETTINGS)

    def place(self, stem: str, ending: str) -> Path:
        """Where a file goes, once that is seen to be in the folder, and to be no input."""
        path = self.path / f"{stem}.{ending}"
        if not path.resolve().is_relative_to(self.path.resolve()) or path.resolve() in self._inputs:
            raise gpuseg.InputError(f"{path} is an input, or leads out of {self.path}")
        return path


def _stem(source: Source, *, whole: bool = False) -> str:
    name = source.name.as_posix()
    name = name if whole or source.path.is_dir() else re.sub(r"(?<=[^/])\.[^./]*(\.gz)?$", "", name)
    return f"{name}.{source.variable}" if source.variable else name
