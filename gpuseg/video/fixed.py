"""The stream for a fixed camera: a full solve on key frames, and then a cheap step for each frame."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gpuseg.pipelines.background.estimate import estimate_background
from gpuseg.pipelines.background.model import BackgroundModel
from gpuseg.pipelines.background.pipeline import RpcaResult
from gpuseg.pipelines.background.solving import Options
from gpuseg.runtime.prefetch import batched
from gpuseg.video import defaults
from gpuseg.video.cuts import SampledFrame, fixed_scenes
from gpuseg.video.frames import Source
from gpuseg.video.keys import HELD_BYTES, KeySelector
from gpuseg.video.results import full_size_results
from gpuseg.video.working import WorkingScale


class Timing(NamedTuple):
    """In frames: how far to sample, how far a live source is held back, and how long an object may rest."""

    window: int
    look_ahead: int
    hold: int


def moving(source: Source, timing: Timing, options: Options) -> Iterator[RpcaResult]:
    """A source that can be read twice is previewed by a second pass, which runs in advance."""
    previews = fixed_scenes(source) if source.repeats else itertools.repeat(None)
    for scene, preview in zip(fixed_scenes(source), previews, strict=False):
        yield from _scene(scene, preview, timing, options)


def _scene(
    frames: Iterator[SampledFrame],
    preview: Iterator[SampledFrame] | None,
    timing: Timing,
    options: Options,
) -> Iterator[RpcaResult]:
    """The stages for one scene. With no `preview` the source is live."""
    is_live = preview is None
    if preview is None:
        frames, preview = hold_back(frames, timing.look_ahead)

    keys = select_key_frames(preview, timing.window)
    scale = WorkingScale(keys.pairs().frames)
    options = scale.options(options)
    estimate = estimate_background(scale.key_frames(keys.pairs()), options)
    model = BackgroundModel(estimate, options, timing.hold)
    schedule = _SolveSchedule(keys if is_live else None, timing.window)
    # These are large, and would otherwise last as long as the scene.
    del keys, estimate

    since_update = 0
    for group in batched(frames, _block_size(timing, is_live=is_live)):
        solve_again(model, schedule.keys_if_due(group), scale, options)
        block = scale.block([sampled.frame for sampled in group])
        detection = model.detect(block.data, block.valid)
        yield from full_size_results(block, detection, model, scale)
        since_update += len(group)
        if since_update >= min(defaults.FIXED_BLOCK, timing.hold):
            model.update(scale.last_observation(block, detection, since_update))
            since_update = 0


def hold_back(
    frames: Iterator[SampledFrame], look_ahead: int
) -> tuple[Iterator[SampledFrame], Iterator[SampledFrame]]:
    """All the frames of a live source, and a preview of the first few, which must be read first."""
    first = next(frames)
    count = min(look_ahead, HELD_BYTES // first.frame.pixels.nbytes)
    held = [first, *itertools.islice(frames, count)]
    return itertools.chain(_drained(held), frames), iter(held)


def select_key_frames(preview: Iterable[SampledFrame], window: int) -> KeySelector:
    """From the first `window` frames."""
    keys = KeySelector()
    for sampled in itertools.islice(preview, window):
        keys.add(sampled)
    return keys


def solve_again(
    model: BackgroundModel, keys: KeySelector | None, scale: WorkingScale, options: Options
) -> None:
    """If there are new `keys`, and the model has parts that they could correct."""
    if keys is not None and model.in_doubt:
        model.merge(estimate_background(scale.key_frames(keys.pairs()), options))


class _SolveSchedule:
    """Goes on selecting key frames from a live source, and offers them each time that it has grown."""

    def __init__(self, keys: KeySelector | None, window: int) -> None:
        self._keys = keys
        self._window = window
        self._passed = 0
        self._last_solved = 0 if keys is None else keys.count

    def keys_if_due(self, group: Sequence[SampledFrame]) -> KeySelector | None:
        """Takes the next frames of the stream."""
        keys = self._keys
        if keys is None:
            return None
        previewed = keys.count - self._passed
        for sampled in group[previewed:]:
            keys.add(sampled)
        self._passed += len(group)

        if keys.count < max(defaults.RESOLVE_GROWTH * self._last_solved, defaults.FIXED_BLOCK):
            return None
        self._last_solved = keys.count
        if defaults.RESOLVE_GROWTH * keys.count > self._window:
            self._keys = None
        return keys


def _block_size(timing: Timing, *, is_live: bool) -> int:
    """A live source's results lag by no more than it may be held back."""
    if is_live:
        return min(defaults.FIXED_BLOCK, max(timing.look_ahead, 1))
    return defaults.FIXED_BLOCK


def _drained(held: list[SampledFrame]) -> Iterator[SampledFrame]:
    """Each frame is let go of as it is read."""
    while held:
        yield held.pop(0)
