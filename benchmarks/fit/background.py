"""Fit `EVIDENCE` on some frames of the clips that are not held out, each against its first background."""

import sys
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch

from benchmarks import clips
from benchmarks.fit.search import climb
from gpuseg.pipelines.background import defaults, evidence, light
from gpuseg.pipelines.background.initialization import still_background
from gpuseg.pipelines.background.measures import coarse
from gpuseg.pipelines.background.options import Guesses

_SCORED_FRAMES = 12
_SMOOTHNESS = 1.3
# What moves in these clips has enough contrast for the levels to be shares of white.
_LEVEL = 1.0


class Case(NamedTuple):
    """The scored frames with their light and their labels, and the clip's initial background."""

    frames: torch.Tensor
    gain: torch.Tensor
    labelled: clips.Clip
    scene: torch.Tensor
    noise: torch.Tensor


def prepared(clip: clips.Clip) -> Case:
    def taken(index: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(clip.frames)[index].permute(0, 3, 1, 2).contiguous() / 255

    last = len(clip.frames) - 1
    keys = torch.linspace(0, last - defaults.LAG, defaults.KEY_FRAMES).long()
    scored = torch.linspace(9, last - 4, _SCORED_FRAMES).long()
    initial = still_background(
        coarse(taken(keys)), coarse(taken(keys + defaults.LAG)), None, Guesses()
    )
    scene, noise = initial.mean_and_noise(taken(keys).split(1))
    frames = taken(scored)
    gain = light.gains(coarse(frames), initial.scene)
    return Case(frames, gain, clips.Clip(*(part[scored] for part in clip)), scene, noise)


def f1(case: Case, numbers: defaults.Evidence) -> float:
    reference = evidence.Reference.of(case.scene, case.noise, numbers)
    saving, border_cost, _ = evidence.weighed(case.frames, case.gain, reference, numbers, _LEVEL)
    masks = evidence.masks(saving, _SMOOTHNESS * border_cost) > 0.5
    return case.labelled.f1(
        evidence.trimmed(masks, case.frames, case.scene, case.gain, _LEVEL)[:, 0]
    )


def main(data: Path) -> None:
    real = [clip for name, clip in clips.sbi(data) if name not in clips.HELD_OUT]
    harder = [clips.grey(real[0]), clips.noisy(real[0]), clips.compressed(real[1])]
    cases = [
        prepared(x)
        for x in (*real, *harder, *(clips.synthetic(data, seed) for seed in (0, 2, 4, 6, 8, 12)))
    ]
    # The synthetic clips are many, and count for less.
    weights = [3] * len(real) + [1] * (len(cases) - len(real))
    found = climb(
        lambda x: fmean((f1(case, x) for case in cases), weights), defaults.EVIDENCE, (1.4, 1.2)
    )
    print(*(f"{f1(case, found):.3f}" for case in cases))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
