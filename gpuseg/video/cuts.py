"""Where a fixed camera's clip is cut, though things may fill the view and the light may jump."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from gpuseg.core.tensors import Array, as_float
from gpuseg.ops import resize
from gpuseg.pipelines.background.defaults import BLANK_CONTRAST, GLARE
from gpuseg.pipelines.background.options import Guesses
from gpuseg.pipelines.background.shake import STEADY, Landmarks
from gpuseg.video import defaults
from gpuseg.video.frames import Frame


class SampledFrame(NamedTuple):
    """A frame, a thin sample of its brightness, and whether it is a dropout in its scene's signal."""

    frame: Frame
    sample: Array
    is_blank: bool = False


class _Transition(NamedTuple):
    """A frame, its `change` from the one before, and whether the two are related.

    The change is infinite if they cannot be of one scene. Blank frames are passed over.
    """

    origin: Frame
    to: SampledFrame
    change: float
    is_related: bool


class _Numbered(NamedTuple):
    scene: int
    sampled: SampledFrame


def fixed_scenes(frames: Iterable[Frame], guesses: Guesses) -> Iterator[Iterator[SampledFrame]]:
    """Runs of frames with no cut in them. A change of size or type is a cut too."""
    for _, run in itertools.groupby(_numbered(frames, guesses), lambda item: item.scene):
        yield (item.sampled for item in run)


def _numbered(frames: Iterable[Frame], guesses: Guesses) -> Iterator[_Numbered]:
    """Each frame with the number of its scene. Later frames are read only after a sudden change."""
    transitions = _transitions(frames, guesses)
    upcoming: deque[_Transition] = deque()
    earlier: deque[float] = deque(maxlen=defaults.FRAMES_BEFORE_CUT)
    scene = 0
    while current := _next_transition(upcoming, transitions):
        change = current.change
        if change == np.inf:
            scene += 1
        elif guesses.allows("scene_cut") and _is_sudden(change, earlier):
            missing = defaults.FRAMES_AFTER_CUT - len(upcoming)
            upcoming.extend(itertools.islice(transitions, missing))
            later = _later_changes(current, upcoming, earlier)
            if _is_cut(current, max(later), earlier) and not _is_shake(current, guesses):
                scene += 1
                # Neither this cut nor one just after it is a usual change of the new scene.
                change = min(later)
        if change < np.inf and not current.to.is_blank:
            earlier.append(change)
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


def _later_changes(
    current: _Transition, upcoming: Iterable[_Transition], earlier: Sequence[float]
) -> list[float]:
    """Those just after. A change with none on either side is compared with itself."""
    changes = [later.change for later in upcoming if later.change < np.inf]
    if changes:
        return changes
    return [0 if earlier else current.change]


def _is_shake(current: _Transition, guesses: Guesses) -> bool:
    if not guesses.allows("shake"):
        return False
    return Landmarks(current.origin.pixels).offset(current.to.frame.pixels) != STEADY


def _is_cut(current: _Transition, later_change: float, earlier: Sequence[float]) -> bool:
    """A sudden change is a cut if calm follows it, or if it leads to an unrelated picture."""
    if current.change > defaults.FIXED_CUT_SUDDENNESS * later_change:
        return True
    return bool(earlier) and not current.is_related


def _transitions(frames: Iterable[Frame], guesses: Guesses) -> Iterator[_Transition]:
    finds_blanks = guesses.allows("blank_frame")
    last = None
    for frame in frames:
        current = SampledFrame(frame, _brightness_sample(frame))
        if last is None or frame.form != last.frame.form:
            yield _Transition(frame, current, np.inf, is_related=False)
        elif finds_blanks and _is_dropout(current, beside=last):
            yield _Transition(last.frame, current._replace(is_blank=True), 0, is_related=True)
            continue
        elif finds_blanks and _is_dropout(last, beside=current):
            # The clip began without a signal.
            yield _Transition(last.frame, current, np.inf, is_related=False)
        else:
            yield _compare(last, current)
        last = current


def _is_dropout(sampled: SampledFrame, *, beside: SampledFrame) -> bool:
    """Whether it shows nothing, and is not the empty view of a scene of one colour."""
    middle = _quantile(beside.sample, 0.5)
    contrast = _quantile(abs(beside.sample - middle), 0.5)
    if not sampled.sample.std() < BLANK_CONTRAST * contrast:
        return False
    return _is_white_noise(as_float(sampled.frame.pixels))


def _is_white_noise(pixels: Tensor) -> bool:
    """Whether one colour and noise explain a frame, as they do no dim scene and no lone object."""
    deviations = pixels - pixels.mean((2, 3), keepdim=True)
    spread = deviations.square().mean().sqrt()
    means = resize.block_mean(deviations, (defaults.BLANK_CELL, defaults.BLANK_CELL))
    has_structure = means.square().mean().sqrt() > defaults.BLANK_STRUCTURE * spread
    has_object = deviations.abs().amax() > defaults.BLANK_PEAK * spread
    is_one_color = (pixels == pixels[..., :1, :1]).all()
    return bool(is_one_color | ~(has_structure | has_object))


def _brightness_sample(frame: Frame) -> Array:
    stride = max(1, min(frame.pixels.shape[2:]) // defaults.FIXED_CUT_SAMPLES)
    return as_float(frame.pixels[0, :, ::stride, ::stride]).numpy(force=True).sum(0).ravel()


def _compare(last: SampledFrame, current: SampledFrame) -> _Transition:
    """The change as a share of white, with the light matched if that makes it less."""
    black = min(last.sample.min(), current.sample.min(), 0)
    brighter = np.maximum(last.sample, current.sample)
    white = (_quantile(brighter, defaults.FIXED_CUT_WHITE) - black) or 1
    before = (last.sample - black) / white + GLARE
    after = (current.sample - black) / white + GLARE

    change = _quantile(abs(after - before), defaults.FIXED_CUT_QUANTILE)
    if change <= defaults.FIXED_CUT_LEVEL:
        return _Transition(last.frame, current, change, is_related=True)
    gain = _quantile(after / before, 0.5)
    # In the brighter of the two lights, or any picture would match a black one.
    matched = _quantile(abs(after - gain * before), defaults.FIXED_CUT_QUANTILE) / min(gain, 1)
    return _Transition(last.frame, current, min(change, matched), _are_correlated(before, after))


def _are_correlated(first: Array, second: Array) -> bool:
    first = first - first.mean()
    second = second - second.mean()
    norms = np.sqrt((first @ first) * (second @ second))
    return bool(first @ second > defaults.UNRELATED_CORRELATION * norms)


def _quantile(values: Array, share: float) -> float:
    """Without interpolation, and far faster than `np.quantile` on so few values."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])
