"""Fit the dense CRF, the peer of `refine`, on the real and the noisy logits that `refine` is fitted on."""

import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.fit.search import climb
from benchmarks.refine import crf, scenes_of, scores, with_noise


class Settings(NamedTuple):
    weight: float
    reach: float
    color: float


def main(data: Path) -> None:
    streets = scenes_of(data, "camvid/train")[::6]
    sets = streets, scenes_of(data, "pets")[::8], with_noise(streets[::2])

    def score(settings: Settings) -> float:
        found = np.array([scores(partial(crf, settings=settings), scenes) for scenes in sets])
        return float(np.average(-np.log(1.02 - found).mean(1), weights=(1, 0.5, 0.25)))

    climb(score, Settings(5, 20, 8), (1.6,), 3e-3)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
