"""Fit `DOCUMENT` on DIBCO 2009, and `LOSSY` and `FLAT_INK` on the even-numbered synthetic pictures."""

import sys
from pathlib import Path
from statistics import fmean
from unittest.mock import patch

import numpy as np
import torch
from scipy import ndimage

import gpuseg
from benchmarks import damage
from benchmarks.fit.search import climb
from benchmarks.measure import load
from benchmarks.text import ours, overlaid, pages, scores
from gpuseg.metrics import f1
from gpuseg.pipelines.text import defaults, presets
from gpuseg.pipelines.text.page import measure_page


def faded(page: np.ndarray, truth: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """With ink that fades here and there, and thinner strokes. The 2009 pages have neither."""
    paper = ndimage.gaussian_filter(ndimage.grey_closing(page, 25), 5) - 0.03
    waves = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=page.shape), 25)
    near_ink = ndimage.binary_dilation(truth, iterations=2)
    lost = (0.15 - 0.3 * waves / waves.std()).clip(0, 0.7) * near_ink
    lighter = page + (paper - page).clip(0) * lost
    return damage.resized(lighter, 0.6), damage.resized(truth, 0.6) > 0.45


def document(data: Path) -> None:
    scenes = pages(data)[:10]
    scenes += [faded(*scene, seed) for seed, scene in enumerate(scenes)]

    def score(page: np.ndarray, truth: np.ndarray, numbers: defaults.Document) -> float:
        levels = torch.from_numpy(page * 255)[None, None]
        with patch.object(defaults, "DOCUMENT", numbers):
            mask = presets.find_ink(
                levels, None, measure_page(levels, None, "dark", is_whole=True), "dark"
            )
        return f1(mask[0, 0], truth)

    climb(lambda x: fmean(score(*scene, x) for scene in scenes), defaults.DOCUMENT, (1.1,), 1e-3)


def lossy(data: Path) -> None:
    """What is found in photographs counts against it."""
    scenes = [(damage.jpeg(x, q), y) for x, y in overlaid(data, "smooth")[::2] for q in (92, 70)]
    photographs = [load(x) for x in sorted((data / "bsds500/images/train").iterdir())[::12]]

    def score(numbers: defaults.Lossy) -> float:
        with patch.object(defaults, "LOSSY", numbers):
            wrong = fmean(float(ours(preset="screen")(x).float().mean()) for x in photographs)
            return fmean(scores(ours(preset="screen"), scenes)) - wrong

    climb(score, defaults.LOSSY, (1.6, 1.25))


def flat_ink(data: Path) -> None:
    scenes = [(damage.jpeg(x, q), y) for x, y in overlaid(data, "texture")[::2] for q in (92, 75)]

    def score(numbers: defaults.FlatInk) -> float:
        cells = {name: round(getattr(numbers, name)) for name in ("cell_height", "cell_width")}
        with patch.object(defaults, "FLAT_INK", numbers._replace(**cells)):
            return fmean(scores(lambda x: gpuseg.masked_decomposition(x).mask, scenes))

    climb(score, defaults.FLAT_INK, (1.4, 1.2), 2e-3)


if __name__ == "__main__":
    for fit in (document, lossy, flat_ink):
        if fit.__name__ in sys.argv[2:] or not sys.argv[2:]:
            fit(Path(sys.argv[1]))
