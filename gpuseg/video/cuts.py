"""Where a fixed camera's clip is cut, though things may fill the view and the light may jump."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gpuseg.core.tensors import Array, as_float
from gpuseg.video.frames import Frame

_SAMPLES, _BEFORE, _AFTER = 32, 8, 2
# A change is the one that this share of the pixels stay under, once the light is matched.
_SHARE = 0.55
# A cut is at least this share of white, and this many times the changes round it. Between pictures
# that correlate by less than the last number, only the changes before it count.
_LEAST, _SUDDEN, _UNRELATED = 0.025, 3.0, 0.3


class Seen(NamedTuple):
    """A frame, and a thin sample of its brightness."""

    frame: Frame
    sample: Array


def fixed_scenes(frames: Iterable[Frame]) -> Iterator[Iterator[Seen]]:
    """Runs of frames with no cut in them. A change of size or type is a cut too."""
    numbered = itertools.groupby(_numbered(frames), lambda pair: pair[0])
    return ((seen for _, seen in run) for _, run in numbered)


def _numbered(frames: Iterable[Frame]) -> Iterator[tuple[int, Seen]]:
    """It reads ahead only after a sudden change."""
    source, scene = _changes(frames), 0
    waiting: deque[tuple[Seen, float, bool]] = deque()
    before: deque[float] = deque(maxlen=_BEFORE)
    while item := waiting.popleft() if waiting else next(source, None):
        seen, change, is_related = item
        if change == np.inf:
            scene += 1
        elif change > max(_LEAST, _SUDDEN * max(before, default=0)):
            waiting.extend(itertools.islice(source, _AFTER - len(waiting)))
            later = (x[1] for x in waiting if x[1] < np.inf)
            after = max(later, default=0 if before else change)
            is_cut = change > _SUDDEN * after or bool(before and not is_related)
            scene, change = scene + is_cut, after if is_cut else change
        if change < np.inf:
            before.append(change)
        yield scene, seen


def _changes(frames: Iterable[Frame]) -> Iterator[tuple[Seen, float, bool]]:
    """Each frame, how far it is from the one before, and whether the two are related."""
    form, last = None, np.empty(0)
    for frame in frames:
        pixels = frame.pixels
        step = max(1, min(pixels.shape[2:]) // _SAMPLES)
        sample = as_float(pixels[0, :, ::step, ::step]).numpy(force=True).sum(0).ravel()
        own = pixels.shape, pixels.dtype, frame.layout
        yield Seen(frame, sample), *(_change(last, sample) if own == form else (np.inf, False))
        form, last = own, sample


def _change(last: Array, sample: Array) -> tuple[float, bool]:
    def ranked(values: Array, share: float) -> float:
        rank = int(share * len(values))
        return float(np.partition(values, rank)[rank])

    low = min(last.min(), sample.min(), 0)
    white = max(last.max(), sample.max()) - low or 1
    last, sample = ((x - low) / white + 0.03 for x in (last, sample))
    change = ranked(abs(sample - last), _SHARE)
    if change <= _LEAST:
        return change, True
    change = min(change, ranked(abs(sample - ranked(sample / last, 0.5) * last), _SHARE))
    last, sample = last - last.mean(), sample - sample.mean()
    return change, bool(last @ sample >= _UNRELATED * np.sqrt((last @ last) * (sample @ sample)))
