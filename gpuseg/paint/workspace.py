"""All inputs of one run, of which a few are open at a time."""

import hashlib
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

import gpuseg
from gpuseg.paint.folder import COLORS, MOST_CLASSES, Folder
from gpuseg.paint.marks import within
from gpuseg.paint.picture import Picture, Source
from gpuseg.paint.sheet import Sheet
from gpuseg.paint.solving import Solver

# How many pictures keep their pixels, and so their history of edits.
_OPEN = 3


class Workspace:
    """`reading` has options of `read_raster`, which the commands take under the same names."""

    def __init__(
        self, sources: Sequence[Source], output: Path, device: torch.device,
        backbone: str | None = None, reading: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self._sources, self._reading = sources, reading or {}
        self._folder = Folder(output, sources)
        self._solver = Solver(device, backbone)
        self._lock, self._opening = threading.RLock(), threading.Lock()
        self._open: dict[tuple[int, int], tuple[Picture, dict[str, Sheet]]] = {}
        self._last_read: tuple[int, gpuseg.Raster] | None = None

    def facts(self) -> dict[str, object]:
        folder = self._folder
        return {
            "pictures": [
                f"{x.name}:{x.variable}" if x.variable else str(x.name) for x in self._sources
            ],
            "stems": folder.stems,
            # By which a browser tells whether its unsent strokes belong here.
            "folder": hashlib.sha256(os.fsencode(folder.path.resolve())).hexdigest()[:16],
            "mode": folder.mode,
            "classes": folder.classes,
            "colors": COLORS,
            "mostClasses": MOST_CLASSES,
        }

    def change(self, classes: list[dict[str, str]], mode: str) -> None:
        with self._lock:
            self._folder.change(classes, mode)
            self._folder.write()

    def sheet(self, index: int, time: int, mode: str) -> Sheet:
        within("the picture", index, len(self._sources))
        if mode not in ("object", "classes"):
            raise gpuseg.InputError("the mode is object or classes")
        with self._opening:
            known = self._open.pop((index, time), None)
            picture, sheets = known or (self._read(index, time), {})
            self._open[index, time] = picture, sheets
            for key in list(self._open)[:-_OPEN]:
                for sheet in self._open[key][1].values():
                    sheet.write()
                del self._open[key]
            if mode not in sheets:
                stem = self._folder.stems[index] + f".t{time}" * (picture.times > 1)
                flags = [
                    str(x) for name, value in self._reading.items() for x in (f"--{name}", value)
                ]
                sheets[mode] = Sheet(
                    self._sources[index], picture, stem, mode, self._folder, self._solver,
                    self._lock, flags,
                )  # fmt: skip
            return sheets[mode]

    def _read(self, index: int, time: int) -> Picture:
        if self._last_read is None or self._last_read[0] != index:
            path, variable, _ = self._sources[index]
            self._last_read = index, gpuseg.io.read_raster(path, variable=variable, **self._reading)
        return Picture(self._last_read[1], time)

    def close(self) -> None:
        try:
            for _, sheets in list(self._open.values()):
                for sheet in sheets.values():
                    sheet.write()
        finally:
            self._solver.close()
