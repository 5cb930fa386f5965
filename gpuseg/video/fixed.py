"""The stream for a fixed camera: a full solve on key frames, and then a cheap step for each frame."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch

from gpuseg.pipelines.background import start
from gpuseg.pipelines.background.pipeline import Options, RpcaResult
from gpuseg.pipelines.background.tracking import Ground
from gpuseg.runtime.prefetch import batched
from gpuseg.video.cuts import Seen, fixed_scenes
from gpuseg.video.frames import Source
from gpuseg.video.keys import HELD_BYTES, Keys
from gpuseg.video.working import Working

# Frames share one step, and one update of the background, in blocks of this many.
_BLOCK = 8
# A live source is solved again each time that it has grown by this factor, while it is in doubt.
_GROWTH = 3


class Timing(NamedTuple):
    """In frames: how far to sample, how far a live source is held back, and how long an object may rest."""

    window: int
    look_ahead: int
    hold: int


def moving(source: Source, timing: Timing, options: Options) -> Iterator[RpcaResult]:
    """What can be read twice is sampled by a second pass that runs ahead."""
    scouts = fixed_scenes(source) if source.repeats else itertools.repeat(None)
    for scene, scout in zip(fixed_scenes(source), scouts, strict=False):
        yield from _scene(scene, scout, timing, options)


def _scene(
    frames: Iterator[Seen], scout: Iterator[Seen] | None, timing: Timing, options: Options
) -> Iterator[RpcaResult]:
    keys, size = Keys(), _BLOCK
    if is_live := scout is None:
        held = [next(frames)]
        size = min(_BLOCK, max(timing.look_ahead, 1))
        held += itertools.islice(
            frames, min(timing.look_ahead, HELD_BYTES // held[0].frame.pixels.nbytes)
        )
        scout, frames = iter(held), _drained(held, frames)
    for seen in itertools.islice(scout, timing.window):
        keys.add(seen)
    working = Working(keys.pairs()[0])
    threshold = options.threshold and options.threshold * working.span
    ground = Ground(options._replace(threshold=threshold), timing.hold, working.is_reduced)
    _solve(ground, working, keys)
    solved, done, learned = keys.count, 0, 0
    keys = keys if is_live else Keys()

    for block in batched(frames, size):
        group = [seen.frame for seen in block]
        for seen in block[keys.count - done :] if is_live else ():
            keys.add(seen)
        if is_live and keys.count >= max(_GROWTH * solved, _BLOCK):
            if ground.in_doubt:
                _solve(ground, working, keys)
            solved, is_live = keys.count, _GROWTH * keys.count <= timing.window
            keys = keys if is_live else Keys()
        data, valid = working.data(group), working.valid(group)
        found = ground.find(data, valid)
        yield from working.results(group, data, found, ground)
        done += len(group)
        if done - learned >= min(_BLOCK, timing.hold):
            whole = working.whole(group[-1]) if working.is_reduced else data[-1:]
            ground.learn(
                data[-1:], whole, found, None if valid is None else valid[-1:], done - learned
            )
            learned = done


def _drained(held: list[Seen], rest: Iterable[Seen]) -> Iterator[Seen]:
    while held:
        yield held.pop(0)
    yield from rest


def _solve(ground: Ground, working: Working, keys: Keys) -> None:
    frames, later = keys.pairs()
    data, valid = [working.data([frame]) for frame in frames], working.valid(frames)
    small = torch.cat([start.coarse(x) for x in data])
    partners = torch.cat([start.coarse(working.data([frame])) for frame in later])
    shown = None if valid is None else start.coarse(valid.to(small))
    ground.solve(start.still_background(small, partners, shown), data, map(working.whole, frames))
