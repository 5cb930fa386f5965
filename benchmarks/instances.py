"""`instances` on fluorescence pictures of nuclei."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean, median

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.feature import peak_local_max
from skimage.filters import threshold_li
from skimage.segmentation import watershed

import gpuseg
from benchmarks import damage
from benchmarks.measure import Table, load, ms, race, times
from gpuseg.metrics import object_f1

Scene = tuple[np.ndarray, np.ndarray]


def nuclei(data: Path) -> list[Scene]:
    """The constants were fitted on those at even places."""
    paths = sorted((data / "nuclei/images").iterdir())
    return [
        (load(path, "L"), np.array(Image.open(data / "nuclei/truth" / path.name)).astype(np.int32))
        for path in paths
    ]


def ours(image: np.ndarray) -> np.ndarray:
    return gpuseg.instances(image).labels.numpy()


def li_and_watershed(image: np.ndarray, sigma: float, distance: int) -> np.ndarray:
    """The recipe of scikit-image's gallery."""
    smooth = ndimage.gaussian_filter(image, sigma)
    mask = ndimage.binary_fill_holes(smooth > threshold_li(smooth))
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), sigma)
    peaks = peak_local_max(depth, min_distance=distance, exclude_border=False)
    seeds = np.zeros(mask.shape, np.int32)
    seeds[tuple(peaks.T)] = np.arange(1, len(peaks) + 1)
    labels = watershed(-depth, seeds, mask=mask)
    return labels * (np.bincount(labels.ravel()) >= 15)[labels]


def mean_f1(method: Callable, scenes: list[Scene]) -> float:
    return fmean(object_f1(method(image), truth) for image, truth in scenes)


def best_peer(scenes: list[Scene]) -> Callable:
    settings = itertools.product((1, 2), (3, 5, 8))
    peers = [partial(li_and_watershed, sigma=sigma, distance=far) for sigma, far in settings]
    return max(peers, key=lambda peer: mean_f1(peer, scenes))


def _contrast(image: np.ndarray, truth: np.ndarray) -> float:
    return float(image[truth > 0].mean() - image[truth == 0].mean())


def uneven(image: np.ndarray, truth: np.ndarray, seed: int) -> Scene:
    """The light falls to 0.4 from one side to the other, and a glow rises to the objects' contrast."""
    y, x = np.meshgrid(*(np.linspace(0, 1, n) for n in image.shape), indexing="ij")
    glow = _contrast(image, truth) * np.exp(-4 * ((y - 0.3) ** 2 + (x - 0.4) ** 2))
    return np.float32(image * (1 - 0.6 * x) + glow), truth


def dim(image: np.ndarray, truth: np.ndarray, seed: int) -> Scene:
    """Half of the nuclei keep 0.4 of their contrast, and so does the glow round them."""
    gains = np.where(np.random.default_rng(seed).random(truth.max() + 1) < 0.5, 0.4, 1)
    nearest = ndimage.distance_transform_edt(truth == 0, None, False, True)
    floor = np.median(image[truth == 0])
    gain = ndimage.gaussian_filter(gains[truth[tuple(nearest)]], 1)
    return np.float32(image + (gain - 1) * (image - floor).clip(min=0)), truth


def noisy(image: np.ndarray, truth: np.ndarray, seed: int) -> Scene:
    noise = np.random.default_rng(seed).normal(0, _contrast(image, truth) / 2, image.shape)
    return np.float32(image + noise), truth


def _resized(image: np.ndarray, truth: np.ndarray, seed: int, factor: float) -> Scene:
    size = [round(factor * side) for side in image.shape[::-1]]
    picture = Image.fromarray(image).resize(size, Image.Resampling.BILINEAR)
    return np.array(picture), np.array(
        Image.fromarray(truth).resize(size, Image.Resampling.NEAREST)
    )


def _bordered(image: np.ndarray, truth: np.ndarray, seed: int) -> Scene:
    return np.pad(image, 20), np.pad(truth, 20)


CHANGES = {
    "none": lambda image, truth, _: (image, truth),
    "uneven light": uneven,
    "half the nuclei dim": dim,
    "noise of half the contrast": noisy,
    "dark on light": lambda image, truth, _: (1 - image, truth),
    "JPEG 75": lambda image, truth, _: (damage.jpeg(image, 75), truth),
    "a black border": _bordered,
    "half the size": partial(_resized, factor=0.5),
    "twice the size": partial(_resized, factor=2),
}


def changed(name: str, scenes: list[Scene]) -> list[Scene]:
    return [CHANGES[name](*scene, seed) for seed, scene in enumerate(scenes)]


def accuracy(data: Path) -> Table:
    """Mean F1 of nuclei at IoU 0.5, on the 30 pictures that were set aside"""
    scenes = nuclei(data)[1::2]
    peer = best_peer(scenes)
    table = Table("change to the pictures", "`instances`", "Li and watershed")
    for name in CHANGES:
        harder = changed(name, scenes)
        theirs = "" if name == "dark on light" else mean_f1(peer, harder)
        table.add(name, mean_f1(ours, harder), theirs)
    given = fmean(object_f1(gpuseg.instances(x, y > 0).labels, y) for x, y in scenes)
    table.add("none, and the true mask is given", given, "")
    return table


def counting(data: Path) -> Table:
    """Counts and times on the same pictures, and the most objects in any of 10 pictures of pure noise"""
    scenes = nuclei(data)[1::2]
    methods = {"`instances`": ours, "Li and watershed": best_peer(scenes)}
    runners = (lambda run=run: [run(image) for image, _ in scenes] for run in methods.values())
    seconds = race(*runners, rounds=2)
    noises = np.random.default_rng(0).normal(100, 10, (10, 256, 256)).astype(np.float32)

    def count(labels: np.ndarray) -> int:
        return len(np.unique(labels[labels > 0]))

    table = Table(
        "method", "median error of the count", "in noise", "time a picture", "against the peer"
    )
    for (name, method), taken in zip(methods.items(), seconds, strict=True):
        error = median(abs(count(method(image)) / count(truth) - 1) for image, truth in scenes)
        in_noise = max(count(method(noise)) for noise in noises)
        table.add(
            name, f"{error:.1%}", in_noise, ms(taken / len(scenes)), times(taken / seconds[1])
        )
    return table


TABLES = (accuracy, counting)
