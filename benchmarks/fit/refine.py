"""Fit `VOTING` on some of CamVid train and of the even-numbered pets, as they are and spoilt."""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.fit.search import climb
from benchmarks.refine import ours, scenes_of, scores, spoilt
from gpuseg.pipelines.refine import defaults

# Real logits count most.
_SHARES = (1, 0.5, 0.25, 0.05)


def main(data: Path) -> None:
    sets = [scenes_of(data, "camvid/train")[::6], scenes_of(data, "pets")[::2]]
    sets += [spoilt(sets[0][::2]), spoilt(sets[1][::3])]

    def score(numbers: defaults.Voting) -> float:
        with patch.object(defaults, "VOTING", numbers):
            found = np.array([scores(ours, scenes) for scenes in sets])
        # Each set's errors count against its own, with a floor under those of the nearly perfect pets.
        # More doubt always gains a little, and costs time.
        gains = -np.log(1.02 - found).mean(1)
        return float(np.average(gains, weights=_SHARES)) - 0.002 * numbers.doubt

    climb(score, defaults.VOTING, (1.5,), 3e-3)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
