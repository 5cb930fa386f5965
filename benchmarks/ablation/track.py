"""`video.track` on the start of clips that its numbers were not fitted on."""

from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import damage, track
from benchmarks.ablation.study import Study
from gpuseg.pipelines.track import cues, pipeline

_CUES = {
    "the last mask": "last_mask",
    "local colours": "local_colors",
    "first colours": "first_colors",
    "distance": "distance",
    "motion against the camera's": "own_motion",
}


def _without_solve(window: object, log_odds: object, scores: object) -> object:
    return pipeline.functional.pad(log_odds, (0, 0, 0, 0, 1, 0)).softmax(1)


def _degraded(clip: track.Clip, seed: int) -> track.Clip:
    frames = [damage.degraded(frame, seed + index) for index, frame in enumerate(clip.frames)]
    return track.Clip(frames, clip.truth)


def _small(clip: track.Clip) -> track.Clip:
    """Every second frame, at half the size."""
    return track.Clip(*([np.ascontiguousarray(x[::2, ::2]) for x in own[:40:2]] for own in clip))


def studies(data: Path) -> list[Study]:
    stages = {
        name: partial(mock.patch.object, cues, cue, return_value=0) for name, cue in _CUES.items()
    }
    stages["`refine`"] = partial(mock.patch.object, pipeline, "solve", _without_solve)
    study = Study(
        title="`video.track` without a backbone, mean J",
        scenes=[_small(track.load(data, name)) for name in track.SET_ASIDE],
        degrade=_degraded,
        run=lambda clip: list(track.ours(clip)),
        score=lambda masks, clip: track.mean_j(masks, clip.truth),
        stages=stages,
    )
    return [study]
