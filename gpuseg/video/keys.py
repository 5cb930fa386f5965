"""Key frames: the stillest of each stretch of a run whose length is not known."""

from collections import deque
from typing import NamedTuple

from gpuseg.pipelines.background.start import KEYS, LAG
from gpuseg.video.cuts import Seen
from gpuseg.video.frames import Frame

# Key frames, and the frames that are held to look ahead, each take at most this much memory.
HELD_BYTES = 1 << 28
_FEWEST = 12


class _Key(NamedTuple):
    unrest: float
    frame: Frame
    partner: Frame


class Keys:
    """It holds between half of its most keys and all, since it halves them when they are too many."""

    def __init__(self) -> None:
        self.count, self._stride = 0, 1
        self._stretches: dict[int, _Key] = {}
        self._recent: deque[Seen] = deque(maxlen=LAG + 1)

    def add(self, seen: Seen) -> None:
        self._recent.append(seen)
        self.count += 1
        if self.count <= LAG:
            return
        early = self._recent[0]
        key = _Key(float(abs(seen.sample - early.sample).mean()), early.frame, seen.frame)
        self._offer((self.count - LAG - 1) // self._stride, key)
        fitting = HELD_BYTES // (2 * seen.frame.pixels.nbytes)
        if len(self._stretches) > min(3 * KEYS // 2, max(_FEWEST, fitting)):
            held, self._stretches, self._stride = self._stretches, {}, 2 * self._stride
            for stretch, key in held.items():
                self._offer(stretch // 2, key)

    def _offer(self, stretch: int, key: _Key) -> None:
        if stretch not in self._stretches or key.unrest < self._stretches[stretch].unrest:
            self._stretches[stretch] = key

    def pairs(self) -> tuple[list[Frame], list[Frame]]:
        """The keys, and the frame to compare each with. In a short run, every frame is one."""
        found = [(key.frame, key.partner) for key in self._stretches.values()]
        if self._stride == 1:
            recent = [seen.frame for seen in self._recent]
            found += [(x, recent[-1 if x is recent[0] else 0]) for x in recent[-LAG:]]
        return [frame for frame, _ in found], [partner for _, partner in found]
