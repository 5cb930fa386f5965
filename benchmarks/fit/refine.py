"""Fit `VOTING` on some of CamVid train and of the even-numbered pets."""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.fit.search import climb
from benchmarks.refine import ours, scenes_of, scores
from gpuseg.methods.refine import defaults


def main(data: Path) -> None:
    sets = scenes_of(data, "camvid/train")[::6], scenes_of(data, "pets")[::2]

    def score(numbers: defaults.Voting) -> float:
        # More doubt always gains a little, and costs time.
        with patch.object(defaults, "VOTING", numbers):
            return float(np.mean([scores(ours, scenes) for scenes in sets])) - 0.002 * numbers.doubt

    climb(score, defaults.VOTING, (1.5,), 3e-4)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
