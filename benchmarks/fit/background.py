"""Fit `EVIDENCE` on some frames of the clips that are not held out, each against its first background."""

import sys
from pathlib import Path
from statistics import fmean

import torch

from benchmarks import clips
from benchmarks.fit.search import climb
from gpuseg.pipelines.background import defaults, evidence, light, start

_KEYS, _FRAMES = 32, 12


def prepared(clip: clips.Clip) -> tuple:
    def taken(index: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(clip.frames)[index].permute(0, 3, 1, 2).contiguous() / 255

    last = len(clip.frames) - 1
    keys, scored = (
        torch.linspace(0, last - start.LAG, _KEYS).long(),
        torch.linspace(9, last - 4, _FRAMES).long(),
    )
    first = start.still_background(*(start.coarse(taken(x)) for x in (keys, keys + start.LAG)))
    frames = taken(scored)
    gain = light.gains(start.coarse(frames), first.scene)
    return (
        frames,
        gain,
        first.averaged(taken(keys).split(1)),
        clips.Clip(*(part[scored] for part in clip)),
    )


def f1(case: tuple, numbers: defaults.Evidence) -> float:
    frames, gain, first, clip = case
    reference = evidence.Reference.of(*first, numbers)
    saving, cost = evidence.weighed(frames, gain, reference, numbers)
    return clip.f1(
        evidence.trimmed(evidence.masks(saving, 1.3 * cost) > 0.5, frames, first[0], gain)[:, 0]
    )


def main(data: Path) -> None:
    real = [clip for name, clip in clips.sbi(data) if name not in clips.HELD_OUT]
    harder = [clips.grey(real[0]), clips.noisy(real[0]), clips.compressed(real[1])]
    cases = [
        prepared(x)
        for x in (*real, *harder, *(clips.made(data, seed) for seed in (0, 2, 4, 6, 8, 12)))
    ]
    # The made clips are many, and count for less.
    weights = [3] * len(real) + [1] * (len(cases) - len(real))
    found = climb(
        lambda x: fmean((f1(case, x) for case in cases), weights), defaults.EVIDENCE, (1.4, 1.2)
    )
    print(*(f"{f1(case, found):.3f}" for case in cases))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
