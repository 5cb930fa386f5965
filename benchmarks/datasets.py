"""Readers for the public data sets that `docs/benchmarks.md` lists."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.io import loadmat

import gpuseg
from benchmarks.measure import load


def indian_pines(data: Path, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cube, 30 marked pixels a class (at most half of it), and the truth of the rest."""
    cube = loadmat(data / "hyperspectral/Indian_pines_corrected.mat")["indian_pines_corrected"]
    truth = loadmat(data / "hyperspectral/Indian_pines_gt.mat")["indian_pines_gt"].copy()
    random, marks = np.random.default_rng(seed), np.zeros_like(truth)
    for value in range(1, 17):
        pixels = np.flatnonzero(truth == value)
        marks.flat[random.choice(pixels, min(30, len(pixels) // 2), replace=False)] = value
    return cube, marks, truth * (marks == 0)


def graz(data: Path) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each photograph, its scribbles and its truth, with classes from 1."""
    for path in sorted((data / "graz").glob("*.mat")):
        content = loadmat(path)
        yield content["image"], content["seeds"] + 1, content["labels"]


def grabcut(data: Path, strokes: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each photograph, its strokes, and its truth: 1 object, 2 background, 0 not scored."""
    for path in sorted((data / "grabcut/images").iterdir()):
        marks, truth = (
            Image.open(next((data / "grabcut" / folder).glob(f"{path.stem}[.-]*")))
            for folder in (f"scribbles{strokes}", "truth")
        )
        grey = np.asarray(truth.convert("L"))
        yield load(path), np.array(marks), (grey == 255) + 2 * (grey == 0)


def scored_accuracy(labels: object, truth: np.ndarray) -> float:
    """Over the pixels whose truth is above 0."""
    return float((np.asarray(labels) == truth)[truth > 0].mean())


def bsds(data: Path, part: str, every: int = 1) -> Iterator[tuple[np.ndarray, list]]:
    """Each photograph of `train` or `val`, and its people's labels."""
    for path in sorted((data / "bsds500/images" / part).glob("*.jpg"))[::every]:
        yield (
            load(path),
            gpuseg.io.read_truths(data / f"bsds500/groundTruth/{part}/{path.stem}.mat"),
        )


def scribbled(data: Path, name: str) -> list[tuple[np.ndarray, ...]]:
    """Each picture of a set such as `monuseg`, its scribbles, and its truth with 0 not scored."""
    return [
        tuple(
            np.array(Image.open(x))
            for x in (
                path,
                *(data / name / part / f"{path.stem}.png" for part in ("scribbles", "classes")),
            )
        )
        for path in sorted((data / name / "images").iterdir())
    ]


def mean_iou(labels: object, truth: np.ndarray) -> float:
    """Over the classes that the truth has, and the pixels where it is above 0."""
    found, wanted = np.asarray(labels)[truth > 0], truth[truth > 0]
    pairs = ((found == value, wanted == value) for value in np.unique(wanted))
    return float(np.mean([(a & b).sum() / (a | b).sum() for a, b in pairs]))


def ecssd(data: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each photograph, and its truth as `grabcut` has it."""
    return [
        (load(path), 2 - (load(data / f"ecssd/truth/{path.stem}.png", "L") > 0.5))
        for path in sorted((data / "ecssd/images").iterdir())
    ]


def object_iou(mask: object, truth: np.ndarray) -> float:
    return gpuseg.metrics.iou(np.asarray(mask)[truth > 0] > 0, truth[truth > 0] == 1)


def widened_box(truth: np.ndarray) -> tuple[int, int, int, int]:
    y, x = np.nonzero(truth == 1)
    return max(x.min() - 10, 0), max(y.min() - 10, 0), x.max() + 11, y.max() + 11


def matting(data: Path) -> list[tuple[np.ndarray, ...]]:
    """Each photograph, its trimap and its true α."""
    return [
        (load(path), *(load(data / "matting" / x / path.name, "L") for x in ("trimaps", "truth")))
        for path in sorted((data / "matting/images").iterdir())
    ]


def alpha_error(alpha: np.ndarray, trimap: np.ndarray, truth: np.ndarray) -> float:
    """The mean, over the trimap's unknown band."""
    return float(abs(alpha - truth)[(trimap > 0.1) & (trimap < 0.9)].mean())


def on_plain(
    image: np.ndarray, truth: np.ndarray, shade: float
) -> tuple[np.ndarray, tuple, np.ndarray]:
    """The object alone on one shade, 10 pixels from the rim; a box 3 pixels round it; and its truth."""
    rows, columns = ndimage.find_objects((truth == 1).astype(np.uint8))[0]
    is_object = np.pad(truth[rows, columns] == 1, 10)
    colors = np.pad(image[rows, columns], ((10, 10), (10, 10), (0, 0)))
    height, width = is_object.shape
    product = np.where(is_object[..., None], colors, np.float32(shade))
    return product, (7, 7, width - 7, height - 7), 2 - is_object


SUBJECT_SETS = ("ecssd", "pets", "matting", "grabcut")


def subjects(data: Path, name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each photograph of one of `SUBJECT_SETS`, and its truth as `grabcut` has it."""
    if name == "ecssd":
        return ecssd(data)
    if name == "grabcut":
        return [(image, truth) for image, _, truth in grabcut(data, 1)]
    if name == "matting":
        return [(image, 2 - (alpha > 0.5)) for image, _, alpha in matting(data)]
    return [
        (load(path), (3 - np.array(Image.open(data / f"pets/classes/{path.stem}.png"))) % 3)
        for path in sorted((data / "pets/images").iterdir())
    ]
