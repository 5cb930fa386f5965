"""Fit `LEARNING` on the even-numbered micrographs, and on some street scenes and GrabCut photographs.

Synthetic small things count too, with the seed that the benchmarks leave out.
"""

import sys
from pathlib import Path
from statistics import fmean
from unittest.mock import patch

import gpuseg
from benchmarks.datasets import grabcut, mean_iou, scribbled
from benchmarks.fit.search import climb
from benchmarks.segsalsa import small_things
from gpuseg.pipelines.classify import defaults


def main(data: Path) -> None:
    sets = [scribbled(data, name)[::2] for name in ("monuseg", "isbi2012", "blood")]
    sets += [scribbled(data, "camvid/val")[::8], list(grabcut(data, 1))[::5]]
    sets.append([small_things(kind, data) for kind in ("spots", "wires", "vessels")])

    def score(numbers: defaults.Learning) -> float:
        with patch.object(defaults, "LEARNING", numbers):
            found = [
                fmean(mean_iou(gpuseg.classify(x, y).labels, z) for x, y, z in one) for one in sets
            ]
        print(numbers[:], *(f"{x:.3f}" for x in found), file=sys.stderr)
        return fmean(found)

    climb(score, defaults.LEARNING, (1.6,), 5e-3)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
