"""Every method's default on its own data, after the things that happen to real pictures."""

from collections.abc import Callable
from pathlib import Path
from statistics import fmean

import numpy as np
from PIL import Image

import gpuseg
from benchmarks import damage, datasets, text
from benchmarks.measure import Table, load
from gpuseg import metrics

_FORMS = ("clean", "JPEG 75", "noise 0.03", "border", "half", "twice")


def _nearest(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    image = Image.fromarray(np.asarray(labels).astype(np.int32))
    return np.asarray(image.resize(shape[1::-1], Image.Resampling.NEAREST))


def _moved_marks(marks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each mark at its new place, so that shrinking loses no stroke."""
    found, (y, x) = np.zeros(shape[:2], marks.dtype), marks.nonzero()
    found[y * shape[0] // marks.shape[0], x * shape[1] // marks.shape[1]] = marks[y, x]
    return found


def _labels(
    run: Callable, image: np.ndarray, marks: np.ndarray | None, form: str, seed: int
) -> np.ndarray:
    """What `run` makes of one form of the picture, brought back to the picture's own grid."""
    image, inside = image / np.float32(255) if image.dtype == np.uint8 else image, ...
    shape = image.shape
    if form == "border":
        image, inside = damage.bordered(image, seed)
        if marks is not None:
            marks, bare = np.zeros(image.shape[:2], marks.dtype), marks
            marks[inside] = bare
    elif form in ("half", "twice"):
        image = damage.resized(image, 0.5 if form == "half" else 2)
        marks = None if marks is None else _moved_marks(marks, image.shape)
    elif form != "clean":
        image = (
            damage.jpeg(image, 75)
            if "JPEG" in form
            else damage.gaussian(image, 0.03, seed).clip(0, 1)
        )
    found = run(image.astype(np.float32), *([] if marks is None else [marks]))
    return _nearest(np.asarray(found)[inside], shape)


def _best_at_half_size(truth: np.ndarray) -> float:
    """The highest F1 of any mask of half the size. It takes the cells that hold the most of the truth."""
    shape = damage.resized(truth, 0.5).shape
    cells = _nearest(np.arange(shape[0] * shape[1]).reshape(shape), truth.shape).ravel()
    hits, areas = np.bincount(cells, truth.ravel()), np.bincount(cells)
    order = np.argsort(-hits / areas.clip(min=1))
    return float((2 * hits[order].cumsum() / (areas[order].cumsum() + truth.sum())).max())


def defaults(data: Path) -> Table:
    """Each method's default after JPEG, noise, a border and a change of size"""

    def unmarked(scenes: list) -> list:
        return [(image, None, truth) for image, truth in scenes]

    def f1(found: np.ndarray, truth: np.ndarray) -> float:
        return metrics.f1(found > 0, truth)

    def covering(found: np.ndarray, ground_truth: list) -> float:
        return metrics.covering(found.copy(), ground_truth)

    def classify(image: np.ndarray, marks: np.ndarray) -> object:
        return gpuseg.classify(image, marks).labels

    photographs = unmarked(list(datasets.bsds(data, "val", 20)))
    objects = list(datasets.grabcut(data, 1))[1::5]
    shape = load(data / "aitv/shape.png", "L")
    smooth, texture = (unmarked(text.overlaid(data, x)[1::2]) for x in ("smooth", "texture"))
    rows = (
        ("`sat`, the paper's shape, F1", lambda x: gpuseg.sat(x, 2).labels, [(shape, None, shape > 0.5)], f1),
        ("`sat`, BSDS, covering", lambda x: gpuseg.sat(x, 4).labels, photographs, covering),
        ("`ncut`, BSDS, covering", lambda x: gpuseg.ncut(x, 6).labels, photographs, covering),
        ("`pfe_segment`, BSDS, covering", lambda x: gpuseg.pfe_segment(x, 6).labels, photographs, covering),
        ("`hierarchy`, BSDS, covering", lambda x: gpuseg.hierarchy(x).cut(), photographs, covering),
        ("`cutout`, GrabCut, IoU", lambda *x: gpuseg.cutout(*x).mask, objects, datasets.object_iou),
        *(
            (f"`classify`, {name}, IoU", classify, datasets.scribbled(data, name)[1::2], datasets.mean_iou)
            for name in ("isbi2012", "blood")
        ),
        ("`foreground`, F1", text.ours(), smooth, f1),
        ("`foreground`, DIBCO 2010, F1", text.ours(), unmarked(text.pages(data)[10:]), f1),
        ("`masked_decomposition`, F1", lambda x: gpuseg.masked_decomposition(x).mask, texture, f1),
    )  # fmt: skip
    table = Table("method, data, measure", *_FORMS, "best possible at half", digits=2)
    for name, run, scenes, score in rows:
        cells = (
            fmean(
                score(_labels(run, x, marks, form, seed), truth)
                for seed, (x, marks, truth) in enumerate(scenes)
            )
            for form in _FORMS
        )
        best = fmean(_best_at_half_size(x) for *_, x in scenes) if score is f1 else ""
        table.add(name, *cells, best)
    return table


TABLES = (defaults,)
