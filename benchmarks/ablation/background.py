"""`video.moving_objects` with a fixed camera, and `masked_rpca`."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import gpuseg
from benchmarks import clips, damage
from benchmarks.ablation.study import Study
from gpuseg.pipelines.background import estimate, evidence, initialization, light, shake
from gpuseg.pipelines.background.model import BackgroundModel
from gpuseg.video import cuts, moving, working

Stages = dict[str, Callable[[], AbstractContextManager]]


def _replaced(owner: object, name: str, by: Callable) -> Callable[[], AbstractContextManager]:
    return functools.partial(patch.object, owner, name, by)


def _skipped(stage: str) -> Callable[[], AbstractContextManager]:
    """A stage of the model that then returns what it is given."""
    return _replaced(BackgroundModel, stage, lambda _, first, *rest: first)


def _with_options(**changes: object) -> Callable[[], AbstractContextManager]:
    real = moving._fixed_options
    return _replaced(moving, "_fixed_options", lambda *given: real(*given)._replace(**changes))


def _equal_light(frames: torch.Tensor, *_: object) -> torch.Tensor:
    return torch.ones_like(frames[..., :1, :1])


def _degraded(clip: clips.Clip, seed: int) -> clips.Clip:
    frames = [damage.degraded(x, 1000 * seed + t) for t, x in enumerate(clip.frames)]
    return clip._replace(frames=(255 * np.stack(frames)).round().astype(np.uint8))


def _noisier(clip: clips.Clip, seed: int) -> clips.Clip:
    noise = np.random.default_rng(seed).normal(0, 6, clip.frames.shape)
    return clip._replace(frames=(clip.frames + noise).astype(clip.frames.dtype))


def _streamed(clip: clips.Clip, source: Callable = list) -> list[torch.Tensor]:
    return [result.mask for result in gpuseg.video.moving_objects(source(list(clip.frames)))]


def _whole(clip: clips.Clip) -> torch.Tensor:
    return gpuseg.masked_rpca(gpuseg.Raster(clip.frames, "TYXC")).mask


def _study(
    title: str,
    scenes: list[clips.Clip],
    stages: Stages,
    run: Callable = _streamed,
    degrade: Callable = _degraded,
) -> Study:
    return Study(f"{title}, F1", scenes, degrade, run, lambda masks, clip: clip.f1(masks), stages)


def _no_steps() -> AbstractContextManager:
    def iterate(advance: object, state: object, **_: object) -> tuple:
        return state, torch.ones(1, dtype=torch.bool), torch.zeros(1, dtype=torch.long)

    return patch("gpuseg.methods.rpca.step.iterate", iterate)


def studies(data: Path) -> Iterator[Study]:
    real = [clips.thinned(clip, 2) for _, clip in clips.sbi(data, clips.HELD_OUT)]
    hall = clips.resized(real[1], 0.5)
    outlines = {"outlined things": _skipped("add_outlined")}
    solver = {"masked RPCA": _replaced(estimate, "variation_modes", lambda *_: None)}
    yield _study(
        "`video.moving_objects`, two SBI clips",
        real,
        {
            "standing objects": _replaced(
                initialization, "remove_standing_objects", lambda x, _: x
            ),
            "colour, texture and soft shadows": _with_options(threshold=0.1),
            "the mask's smoothing": _replaced(evidence, "masks", lambda x, _: (x > 0).float()),
            "trimming the halo": _replaced(evidence, "trimmed", lambda mask, *_: mask),
            **outlines,
            **solver,
        },
    )
    yield _study(
        "the same, CaVignal as a live source",
        real[:1],
        {"updates of the background": _skipped("update")},
        functools.partial(_streamed, source=iter),
    )
    yield _study(
        "IBMtest2 as the exposure rises",
        [clips.overexposed(hall)],
        {"light": _replaced(light, "gains", _equal_light), "clipping": _skipped("unclip")},
    )
    yield _study("IBMtest2 with a lamp that pulses", [clips.pulsing(hall)], solver)
    yield _study(
        "IBMtest2 shaken by 2 pixels",
        [clips.shaken(hall)],
        {"shake": _replaced(shake.Landmarks, "offset", lambda *_: shake.STEADY)},
    )
    yield _study(
        "IBMtest2 with blank frames",
        [clips.interrupted(hall)],
        {"blank frames": _replaced(cuts, "_is_dropout", lambda *_, **__: False)},
        degrade=lambda clip, seed: clips.interrupted(_degraded(hall, seed)),
    )
    yield _study(
        "IBMtest2 as 16 bits beside a hot pipe",
        [clips.beside_a_pipe(hall)],
        {"the range from the noise": _replaced(working, "noise_range", lambda _, span: span)},
        degrade=_noisier,
    )
    yield _study(
        "synthetic, a dark animal and a bright speck", [clips.animal_and_speck()], outlines
    )
    yield _study(
        "synthetic, with hard shadows",
        [clips.synthetic(data, seed, 48, sun=0.45) for seed in (1, 5, 7)],
        {"hard shadows": _skipped("remove_hard_shadows")},
    )
    yield _study("`masked_rpca`, two SBI clips", real, {"masked RPCA": _no_steps}, _whole)
