"""Fit `CRF` on some of CamVid train and of the even-numbered pets, as they are and with noise.

The first retina mask stands for thin things: faint, with unsure logits.
"""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks import damage
from benchmarks.fit.search import climb
from benchmarks.refine import ours, scenes_of, scores, vessels, with_noise
from gpuseg.pipelines.refine import defaults

# Real logits count most.
_SHARES = (1, 0.5, 0.25, 0.05, 0.05)


def main(data: Path) -> None:
    sets = [scenes_of(data, "camvid/train")[::6], scenes_of(data, "pets")[::2]]
    sets += [with_noise(sets[0][::2]), with_noise(sets[1][::3])]
    logits, image, truth, _ = vessels(data)[0]
    faint = damage.gaussian(0.5 + 0.15 * image, 0.02, 0)
    faint[0, :9], faint[1, :9] = 0, 1  # Or the picture would be stretched again.
    sets.append([(0.3 * logits, faint, truth, truth >= 0)])

    def score(numbers: defaults.CrfParameters) -> float:
        with patch.object(defaults, "CRF", numbers):
            found = np.array([scores(ours, scenes) for scenes in sets])
        # Each set's errors count against its own, with a floor under those of the nearly perfect pets.
        # A wider margin always gains a little, and costs time.
        gains = -np.log(1.02 - found).mean(1)
        return float(np.average(gains, weights=_SHARES)) - 0.002 * numbers.margin

    climb(score, defaults.CRF, (1.5,), 3e-3)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
