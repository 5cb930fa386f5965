"""Key frames: the stillest of each stretch of a run whose length is not known."""

from collections import deque
from typing import NamedTuple

from gpuseg.pipelines.background.defaults import LAG
from gpuseg.video import defaults
from gpuseg.video.cuts import SampledFrame
from gpuseg.video.frames import Frame

# Key frames, and the frames of a live source that are held back, each take at most this much memory.
HELD_BYTES = 1 << 28


class KeyPairs(NamedTuple):
    """The key frames, and for each the frame to compare it with."""

    frames: list[Frame]
    partners: list[Frame]


class _Key(NamedTuple):
    change: float
    frame: Frame
    partner: Frame


class KeySelector:
    """Holds one key for each stretch of frames, and doubles the stretches when they are too many.

    Attributes:
        count: How many frames have been added.
    """

    def __init__(self) -> None:
        self.count = 0
        self._stretch_length = 1
        self._keys: dict[int, _Key] = {}
        self._recent: deque[SampledFrame] = deque(maxlen=LAG + 1)

    def add(self, latest: SampledFrame) -> None:
        """It becomes the partner of the frame `LAG` before it."""
        self._recent.append(latest)
        self.count += 1
        if self.count <= LAG:
            return
        earlier = self._recent[0]
        change = float(abs(latest.sample - earlier.sample).mean())
        stretch = (self.count - LAG - 1) // self._stretch_length
        self._offer(stretch, _Key(change, earlier.frame, latest.frame))
        if len(self._keys) > _most_keys(latest.frame):
            self._double_stretches()

    def pairs(self) -> KeyPairs:
        """In a short run every frame is a key, even the last few, which have no later partner."""
        frames = [key.frame for key in self._keys.values()]
        partners = [key.partner for key in self._keys.values()]
        if self._stretch_length == 1:
            recent = [sampled.frame for sampled in self._recent]
            oldest, newest = recent[0], recent[-1]
            for frame in recent[-LAG:]:
                frames.append(frame)
                partners.append(newest if frame is oldest else oldest)
        return KeyPairs(frames, partners)

    def _offer(self, stretch: int, key: _Key) -> None:
        if stretch not in self._keys or key.change < self._keys[stretch].change:
            self._keys[stretch] = key

    def _double_stretches(self) -> None:
        keys = self._keys
        self._keys = {}
        self._stretch_length *= 2
        for stretch, key in keys.items():
            self._offer(stretch // 2, key)


def _most_keys(frame: Frame) -> int:
    pairs_in_memory = HELD_BYTES // (2 * frame.pixels.nbytes)
    return min(defaults.MOST_KEY_FRAMES, max(defaults.FEWEST_KEY_FRAMES, pairs_in_memory))
