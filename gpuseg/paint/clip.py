"""A video file whose frames are asked for in any order."""

import threading
from collections.abc import Iterator

from torch import Tensor

import gpuseg
from gpuseg.paint.picture import Source


class Clip:
    """It decodes forwards from where it is, and from the start for an earlier frame."""

    def __init__(self, source: Source) -> None:
        self.video = gpuseg.io.read_video(source.path)
        self.count = sum(1 for _ in self.video)
        self._frames: Iterator[Tensor] = iter(self.video)
        self._next = 0
        self._lock = threading.Lock()

    def frame(self, index: int) -> gpuseg.Raster:
        if not 0 <= index < self.count:
            raise gpuseg.InputError(f"the clip has no frame {index}")
        with self._lock:
            if index < self._next:
                self._frames, self._next = iter(self.video), 0
            while self._next <= index:
                pixels = next(self._frames)
                self._next += 1
        return gpuseg.Raster(pixels, "CYX")
