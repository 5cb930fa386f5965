"""Fit `OBJECTS` and `SALIENCY` on the even-numbered GrabCut photographs, and ECSSD's."""

import sys
from pathlib import Path
from statistics import fmean
from unittest.mock import patch

import gpuseg
from benchmarks.datasets import ecssd, grabcut, object_iou
from benchmarks.fit.search import climb
from gpuseg.pipelines.priors import defaults


def main(data: Path) -> None:
    network = gpuseg.Backbone()._network
    # One each, so that each remembers its picture.
    sparse, fuller = (list(grabcut(data, strokes))[::2] for strokes in (1, 2))
    marked = [
        (gpuseg.Backbone(network), x, (a, b), z)
        for (x, a, z), (_, b, _) in zip(sparse, fuller, strict=True)
    ]
    bare = [(gpuseg.Backbone(network), x, (None,), z) for x, z in ecssd(data)[::2]]

    def score(name: str, numbers: tuple, scenes: list) -> float:
        with patch.object(defaults, name, numbers):
            found = (
                object_iou(gpuseg.cutout(image, marks, backbone=backbone).mask, truth)
                for backbone, image, strokes, truth in scenes for marks in strokes
            )  # fmt: skip
            return fmean(found)

    defaults.OBJECTS = climb(lambda x: score("OBJECTS", x, marked), defaults.OBJECTS, (1.6,), 1e-3)
    climb(lambda x: score("SALIENCY", x, bare), defaults.SALIENCY, (1.5, 1.15), 3e-3)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
