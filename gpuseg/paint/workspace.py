"""All inputs of one run, of which a few are open at a time."""

import hashlib
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

import gpuseg
from gpuseg.paint.folder import COLORS, MODES, MOST_CLASSES, Folder
from gpuseg.paint.marks import checked_index
from gpuseg.paint.picture import Picture, Source
from gpuseg.paint.sheet import Shared, Sheet
from gpuseg.paint.solving import Solver

# How many pictures keep their pixels, and so their history of edits.
_MAX_OPEN = 3


class _OpenPicture(NamedTuple):
    """A picture, and its sheet for each mode that has been used."""

    picture: Picture
    sheets: dict[str, Sheet]

    def write(self) -> None:
        for sheet in self.sheets.values():
            sheet.write()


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
        self._sources = sources
        self._reading = reading or {}
        self._shared = Shared(
            folder=Folder(output, sources),
            solver=Solver(device, backbone),
            lock=threading.RLock(),
            flags=_as_flags(self._reading),
        )
        self._opening = threading.Lock()
        # By the picture's index and its moment, with the most recently used last.
        self._open: dict[tuple[int, int], _OpenPicture] = {}
        # The last file that was read, by its index. The moments of a time-lapse share it.
        self._last_read: dict[int, gpuseg.Raster] = {}

    def facts(self) -> dict[str, object]:
        folder = self._shared.folder
        return {
            "pictures": [_title(source) for source in self._sources],
            "stems": folder.stems,
            # By this a browser tells whether its unsent strokes belong here.
            "folder": hashlib.sha256(os.fsencode(folder.path.resolve())).hexdigest()[:16],
            "mode": folder.mode,
            "classes": folder.classes,
            "colors": COLORS,
            "mostClasses": MOST_CLASSES,
        }

    def change(self, classes: list[dict[str, str]], mode: str) -> None:
        with self._shared.lock:
            self._shared.folder.change(classes, mode)
            self._shared.folder.write()

    def sheet(self, index: int, time: int, mode: str) -> Sheet:
        checked_index("the picture", index, len(self._sources))
        if mode not in MODES:
            raise gpuseg.InputError("the mode is object or classes")
        with self._opening:
            picture, sheets = self._opened(index, time)
            if mode not in sheets:
                stem = self._shared.folder.stems[index]
                if picture.times > 1:
                    stem += f".t{time}"
                sheets[mode] = Sheet(self._sources[index], picture, stem, mode, self._shared)
            return sheets[mode]

    def _opened(self, index: int, time: int) -> _OpenPicture:
        """Open it if need be, and close those that were used least recently."""
        opened = self._open.pop((index, time), None)
        if opened is None:
            opened = _OpenPicture(Picture(self._read(index), time), {})
        self._open[index, time] = opened
        for key in list(self._open)[:-_MAX_OPEN]:
            self._open[key].write()
            del self._open[key]
        return opened

    def _read(self, index: int) -> gpuseg.Raster:
        if index not in self._last_read:
            source = self._sources[index]
            raster = gpuseg.io.read_raster(source.path, variable=source.variable, **self._reading)
            self._last_read = {index: raster}
        return self._last_read[index]

    def close(self) -> None:
        try:
            for opened in list(self._open.values()):
                opened.write()
        finally:
            self._shared.solver.close()


def _as_flags(options: dict[str, Any]) -> tuple[str, ...]:
    flags = []
    for name, value in options.items():
        flags += [f"--{name}", str(value)]
    return tuple(flags)


def _title(source: Source) -> str:
    return f"{source.name}:{source.variable}" if source.variable else str(source.name)
