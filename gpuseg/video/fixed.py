"""The stream for a fixed camera: a full solve on key frames, and then a cheap step for each frame."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch

from gpuseg.image.inputs import valid_of
from gpuseg.ops import nodata
from gpuseg.pipelines.background.estimate import estimate_background
from gpuseg.pipelines.background.model import BackgroundModel
from gpuseg.pipelines.background.options import Options, record_guess
from gpuseg.pipelines.background.pipeline import RpcaResult
from gpuseg.pipelines.background.shake import STEADY, Landmarks, shifted
from gpuseg.pipelines.min_size import without_small_objects
from gpuseg.runtime.prefetch import batched
from gpuseg.video import defaults
from gpuseg.video.cuts import SampledFrame, fixed_scenes
from gpuseg.video.frames import Frame, Source
from gpuseg.video.keys import HELD_BYTES, KeyPairs, KeySelector
from gpuseg.video.results import Lighting, frame_result, full_size_masks
from gpuseg.video.stabilizing import offsets_of, stabilized, stabilized_keys
from gpuseg.video.working import WorkingScale


class Timing(NamedTuple):
    """In frames: how far to sample, how far a live source is held back, and how long an object may rest."""

    window: int
    look_ahead: int
    hold: int


def moving(source: Source, timing: Timing, options: Options) -> Iterator[RpcaResult]:
    """A source that can be read twice is previewed by a second pass, which runs in advance."""
    guesses = options.guesses
    previews = fixed_scenes(source, guesses) if source.repeats else itertools.repeat(None)
    last_form = None
    for frames, preview in zip(fixed_scenes(source, guesses), previews, strict=False):
        first = next(frames)
        if first.frame.form == last_form:
            record_guess("scene_cut" if guesses.allows("scene_cut") else "blank_frame")
        last_form = first.frame.form
        yield from _scene(itertools.chain([first], frames), preview, timing, options)


def _scene(
    frames: Iterator[SampledFrame],
    preview: Iterator[SampledFrame] | None,
    timing: Timing,
    options: Options,
) -> Iterator[RpcaResult]:
    """The results for one scene. With no `preview` the source is live."""
    is_live = preview is None
    if preview is None:
        frames, preview = hold_back(frames, timing.look_ahead)

    keys = select_key_frames(preview, timing.window)
    scene = _Scene(keys.pairs(), options, timing.hold)
    schedule = _SolveSchedule(keys if is_live else None, timing.window)
    # These are large, and would otherwise last as long as the scene.
    del keys

    for group in batched(frames, _block_size(timing, is_live=is_live)):
        for is_blank, part in itertools.groupby(group, lambda sampled: sampled.is_blank):
            run = list(part)
            if is_blank:
                yield from (scene.blank_result(sampled.frame) for sampled in run)
                continue
            scene.solve_again(schedule.keys_if_due(run))
            yield from scene.results([sampled.frame for sampled in run])


class _Scene:
    """The stages for the frames between two cuts."""

    def __init__(self, keys: KeyPairs, options: Options, hold: int) -> None:
        self._follows_shake = options.guesses.allows("shake")
        if self._follows_shake:
            keys = stabilized_keys(keys)
        self._scale = WorkingScale(keys.frames)
        self._options = self._scale.options(options)
        estimate = estimate_background(self._scale.key_frames(keys), self._options)
        self._model = BackgroundModel(estimate, self._options, hold, self._scale.pixel_area)
        self._update_interval = min(defaults.FIXED_BLOCK, hold)
        self._since_update = 0
        self._landmarks = self._find_landmarks()

    def results(self, frames: Sequence[Frame]) -> Iterator[RpcaResult]:
        """For the next few frames, which the background then learns from."""
        offsets = offsets_of(frames, self._landmarks)
        if any(offset != STEADY for offset in offsets):
            self._model.expect_shake()
        block = self._scale.block(list(map(stabilized, frames, offsets)))
        detection = self._model.detect(block.data, block.valid)
        for index, mask in enumerate(full_size_masks(block, detection, self._model, self._scale)):
            mask = nodata.zeroed(shifted(mask, -offsets[index]), valid_of(frames[index].batch))
            mask = without_small_objects(mask[0], self._options.min_size)[None]
            lighting = Lighting.of(detection, index, offsets[index])
            yield frame_result(frames[index], mask, lighting, self._model, self._scale)

        self._since_update += len(frames)
        if self._since_update >= self._update_interval:
            self._model.update(self._scale.last_observation(block, detection, self._since_update))
            self._landmarks = self._find_landmarks()
            self._since_update = 0

    def blank_result(self, frame: Frame) -> RpcaResult:
        """Nothing moves in it, and nothing is learned from it."""
        record_guess("blank_frame")
        mask = torch.zeros_like(frame.pixels[:, :1], dtype=torch.bool)
        lighting = Lighting(self._model.scene.new_ones(()), None, STEADY)
        return frame_result(frame, mask, lighting, self._model, self._scale)

    def solve_again(self, keys: KeySelector | None) -> None:
        """If there are new `keys`, and the model has parts that they could correct."""
        if keys is None or not self._model.in_doubt:
            return
        pairs = keys.pairs()
        if self._follows_shake:
            pairs = stabilized_keys(pairs, self._landmarks)
        self._model.merge(estimate_background(self._scale.key_frames(pairs), self._options))

    def _find_landmarks(self) -> Landmarks | None:
        if not self._follows_shake:
            return None
        return Landmarks(self._scale.unscaled(self._model.picture))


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
        if not sampled.is_blank:
            keys.add(sampled)
    return keys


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
