"""Where a fixed camera's clip is cut, though things may fill the view and the light may jump."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuseg.core.tensors import Array, as_float
from gpuseg.pipelines.background.defaults import GLARE
from gpuseg.video import defaults
from gpuseg.video.frames import Frame


class SampledFrame(NamedTuple):
    """A frame, and a thin sample of its brightness."""

    frame: Frame
    sample: Array


class _Transition(NamedTuple):
    """A frame, its `change` from the one before, and whether the two are related.

    The change is infinite if they differ in size or type.
    """

    to: SampledFrame
    change: float
    is_related: bool


class _Numbered(NamedTuple):
    scene: int
    sampled: SampledFrame


def fixed_scenes(frames: Iterable[Frame]) -> Iterator[Iterator[SampledFrame]]:
    """Runs of frames with no cut in them. A change of size or type is a cut too."""
    for _, run in itertools.groupby(_numbered(frames), lambda item: item.scene):
        yield (item.sampled for item in run)


def _numbered(frames: Iterable[Frame]) -> Iterator[_Numbered]:
    """Each frame with the number of its scene. Later frames are read only after a sudden change."""
    transitions = _transitions(frames)
    upcoming: deque[_Transition] = deque()
    earlier: deque[float] = deque(maxlen=defaults.FRAMES_BEFORE_CUT)
    scene = 0
    while current := _next_transition(upcoming, transitions):
        if current.change == np.inf:
            scene += 1
        elif _is_sudden(current.change, earlier):
            missing = defaults.FRAMES_AFTER_CUT - len(upcoming)
            upcoming.extend(itertools.islice(transitions, missing))
            later = _later_change(current, upcoming, earlier)
            if _is_cut(current, later, earlier):
                scene += 1
                # The cut itself is not a usual change of the new scene.
                current = current._replace(change=later)
        if current.change < np.inf:
            earlier.append(current.change)
        yield _Numbered(scene, current.to)


def _next_transition(
    upcoming: deque[_Transition], transitions: Iterator[_Transition]
) -> _Transition | None:
    if upcoming:
        return upcoming.popleft()
    return next(transitions, None)


def _is_sudden(change: float, earlier: Sequence[float]) -> bool:
    usual = max(earlier, default=0)
    return change > max(defaults.FIXED_CUT_LEVEL, defaults.FIXED_CUT_SUDDENNESS * usual)


def _later_change(
    current: _Transition, upcoming: Iterable[_Transition], earlier: Sequence[float]
) -> float:
    """The largest change just after. A change with none on either side is compared with itself."""
    changes = [later.change for later in upcoming if later.change < np.inf]
    if changes:
        return max(changes)
    return 0 if earlier else current.change


def _is_cut(current: _Transition, later_change: float, earlier: Sequence[float]) -> bool:
    """A sudden change is a cut if calm follows it, or if it leads to an unrelated picture."""
    if current.change > defaults.FIXED_CUT_SUDDENNESS * later_change:
        return True
    return bool(earlier) and not current.is_related


def _transitions(frames: Iterable[Frame]) -> Iterator[_Transition]:
    last_form = None
    last_sample = np.empty(0)
    for frame in frames:
        sampled = SampledFrame(frame, _brightness_sample(frame))
        if frame.form == last_form:
            yield _compare(last_sample, sampled)
        else:
            yield _Transition(sampled, np.inf, is_related=False)
        last_form = frame.form
        last_sample = sampled.sample


def _brightness_sample(frame: Frame) -> Array:
    stride = max(1, min(frame.pixels.shape[2:]) // defaults.FIXED_CUT_SAMPLES)
    return as_float(frame.pixels[0, :, ::stride, ::stride]).numpy(force=True).sum(0).ravel()


def _compare(last_sample: Array, current: SampledFrame) -> _Transition:
    """The change as a share of white, with the light matched if that makes it less."""
    black = min(last_sample.min(), current.sample.min(), 0)
    white = (max(last_sample.max(), current.sample.max()) - black) or 1
    before = (last_sample - black) / white + GLARE
    after = (current.sample - black) / white + GLARE

    change = _quantile(abs(after - before), defaults.FIXED_CUT_QUANTILE)
    if change <= defaults.FIXED_CUT_LEVEL:
        return _Transition(current, change, is_related=True)
    gain = _quantile(after / before, 0.5)
    matched_change = _quantile(abs(after - gain * before), defaults.FIXED_CUT_QUANTILE)
    return _Transition(current, min(change, matched_change), _are_correlated(before, after))


def _are_correlated(first: Array, second: Array) -> bool:
    first = first - first.mean()
    second = second - second.mean()
    norms = np.sqrt((first @ first) * (second @ second))
    return bool(first @ second >= defaults.UNRELATED_CORRELATION * norms)


def _quantile(values: Array, share: float) -> float:
    """Without interpolation, and far faster than `np.quantile` on so few values."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])
