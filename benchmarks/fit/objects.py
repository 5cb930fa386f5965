"""Fit `OBJECTS` and `SALIENCY` on the even-numbered GrabCut photographs, and ECSSD's."""

import sys
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import gpuseg
from benchmarks.datasets import ecssd, grabcut, object_iou
from benchmarks.fit.search import climb
from gpuseg.pipelines.priors import defaults


class Example(NamedTuple):
    """A photograph with its own backbone, which caches its tokens, and each set of strokes to try."""

    backbone: gpuseg.Backbone
    image: np.ndarray
    strokes: tuple[np.ndarray | None, ...]
    ground_truth: np.ndarray


def score(name: str, numbers: tuple, examples: list[Example]) -> float:
    """The mean IoU of `cutout`, with `numbers` in place of the record of that name."""
    scores = []
    with patch.object(defaults, name, numbers):
        for example in examples:
            for marks in example.strokes:
                mask = gpuseg.cutout(example.image, marks, backbone=example.backbone).mask
                scores.append(object_iou(mask, example.ground_truth))
    return fmean(scores)


def main(data: Path) -> None:
    network = gpuseg.Backbone()._network
    sparse, fuller = (list(grabcut(data, strokes))[::2] for strokes in (1, 2))
    marked = [
        Example(gpuseg.Backbone(network), image, (few, many), ground_truth)
        for (image, few, ground_truth), (_, many, _) in zip(sparse, fuller, strict=True)
    ]
    unmarked = [
        Example(gpuseg.Backbone(network), image, (None,), ground_truth)
        for image, ground_truth in ecssd(data)[::2]
    ]

    defaults.OBJECTS = climb(
        partial(score, "OBJECTS", examples=marked), defaults.OBJECTS, (1.6,), 1e-3
    )
    climb(partial(score, "SALIENCY", examples=unmarked), defaults.SALIENCY, (1.5, 1.15), 3e-3)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
