"""Text from its background."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean

import cv2
import doxapy
import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu, threshold_sauvola

import gpuseg
from benchmarks import damage
from benchmarks.measure import Table, load, ms, race, times
from gpuseg.metrics import f1


def overlaid(data: Path, part: str) -> list[tuple[np.ndarray, np.ndarray]]:
    ground_truth = sorted((data / "overlaid_text" / part).glob("*_truth.png"))
    return [(load(path.with_stem(path.stem[:-6])), load(path, "L") > 0.5) for path in ground_truth]


def pages(data: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """The ten of 2009, then the ten of 2010."""
    sources = sorted((data / "dibco").glob("*_source.png"))
    return [
        (load(path, "L"), load(path.with_stem(path.stem[:-6] + "target"), "L") < 0.5)
        for path in sources
    ]


def scores(method: Callable, scenes: list) -> list[float]:
    return [f1(method(image), truth) for image, truth in scenes]


def ours(**options: object) -> Callable:
    return lambda image: gpuseg.foreground(image, **options).mask


def smooth(data: Path) -> Table:
    """Mean F1 on text over smooth backgrounds"""
    table, scenes = Table("settings", "F1"), overlaid(data, "smooth")
    for method in ("lsf", "lad", "ransac", "sparse"):
        table.add(
            f"Minaee (2018), 10 atoms, `{method}`",
            fmean(scores(ours(preset="thesis", method=method), scenes)),
        )
    table.add(
        "the same, `lad` with the 6 atoms of its Table 2.2",
        fmean(scores(ours(preset="thesis", method="lad", atoms=6), scenes)),
    )
    table.add("preset `screen`", fmean(scores(ours(preset="screen"), scenes)))
    return table


def by_distance(image: np.ndarray) -> np.ndarray:
    """From a 21×21 median of the brightness: over 15 levels, and over half of its own 5×5 maximum."""
    grey = (image @ np.float32([76.2, 149.7, 29.1])).round().astype(np.uint8)
    distance = cv2.absdiff(grey, cv2.medianBlur(grey, 21))
    return (distance > 15) & (distance > ndimage.maximum_filter(distance, 5) / 2)


def compressed(data: Path) -> Table:
    """Mean F1 after JPEG, on the synthetic pictures that were not used for tuning"""
    table = Table("background", "method", "PNG", "quality 92", "85", "70")
    for part, name, method in (
        ("smooth", "`foreground`", ours()),
        ("smooth", "distance from a median", by_distance),
        ("texture", "`masked_decomposition`", lambda x: gpuseg.masked_decomposition(x).mask),
    ):
        scenes = overlaid(data, part)[1::2]
        lossy = ([(damage.jpeg(x, quality), y) for x, y in scenes] for quality in (92, 85, 70))
        table.add(part, name, *(fmean(scores(method, x)) for x in (scenes, *lossy)))
    return table


def with_panel(page: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With its middle third as a negative."""
    third = slice(len(page) // 3, 2 * len(page) // 3)
    page = page.copy()
    page[third] = 1 - page[third]
    return page, truth


def isauvola(page: np.ndarray) -> np.ndarray:
    grey, method = (
        (page * 255).round().astype(np.uint8),
        doxapy.Binarization(doxapy.Binarization.Algorithms.ISAUVOLA),
    )
    method.initialize(grey)
    method.to_binary(found := np.empty_like(grey))
    return found == 0


def with_border(page: np.ndarray, truth: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    whole, inside = damage.bordered(page, seed)
    wanted = np.zeros(whole.shape[:2], bool)
    wanted[inside] = truth
    return whole, wanted


def by_median(page: np.ndarray) -> np.ndarray:
    """A median-filter background, with hysteresis at 0.7 and 2 times Otsu's threshold."""
    paper = ndimage.zoom(ndimage.median_filter(page[::4, ::4], 13), 4, order=1)[
        : len(page), : page.shape[1]
    ]
    depth = (1 - page / paper.clip(0.05)).clip(0)
    level = threshold_otsu(depth)
    return ndimage.binary_propagation(depth > 2 * level, np.ones((3, 3)), depth > 0.7 * level)


def documents(data: Path) -> Table:
    """Mean F1 on DIBCO"""
    table, scenes = (
        Table("method", "2009, used for tuning", "2010", "2010 with borders"),
        pages(data),
    )
    sets = scenes[:10], scenes[10:], [with_border(*x, seed) for seed, x in enumerate(scenes[10:])]
    sauvolas = [
        lambda page, w=window, k=k: page < threshold_sauvola(page, w, k, r=0.5)
        for window in (25, 75) for k in (0.1, 0.2)
    ]  # fmt: skip
    for name, methods in (
        ("`foreground`, which chooses the preset", [ours()]),
        ("preset `document`", [ours(preset="document")]),
        ("doxapy's ISauvola", [isauvola]),
        ("median-filter background", [by_median]),
        ("Sauvola, best of 4 settings", sauvolas),
        ("Otsu", [lambda page: page < threshold_otsu(page)]),
    ):
        table.add(name, *max(([fmean(scores(x, one)) for one in sets] for x in methods), key=sum))
    return table


def texture(data: Path) -> Table:
    """Mean F1 on text over texture"""
    table, scenes = (
        Table("method", "all 12", "the 6 not used for tuning"),
        overlaid(data, "texture"),
    )
    tuned = (scores(ours(preset="thesis", threshold=t / 255), scenes) for t in (30, 45, 60, 80))
    rows = [("sparse decomposition, best threshold", max(tuned, key=fmean))]
    for options in (
        {},
        {"binarize": "each"},
        {"init": "sparse"},
        {"init": "lsf"},
        {"init": "half"},
    ):
        name = "".join(f", `{key}={value!r}`" for key, value in options.items())
        rows.append(
            (
                f"`masked_decomposition`{name}",
                scores(lambda x, o=options: gpuseg.masked_decomposition(x, **o).mask, scenes),
            )
        )
    for name, found in rows:
        table.add(name, fmean(found), fmean(found[1::2]))
    return table


def speed(data: Path) -> Table:
    """The presets against scikit-image's `threshold_sauvola`, which gets the picture in grey"""
    table = Table("picture", "time", "Sauvola", "ratio")
    for name, path, mode, preset in (
        ("1080p screenshot, colour", "screenshots/windows.png", "RGB", "screen"),
        ("scanned page, 1570×841", "dibco/DIBCO2010_H02_source.png", "L", "document"),
    ):
        image, grey = (load(data / path, m)[:1080, :1920].copy() for m in (mode, "L"))
        mine, theirs = race(
            partial(ours(preset=preset), image), lambda g=grey: g < threshold_sauvola(g, 25)
        )
        table.add(name, ms(mine), ms(theirs), times(mine / theirs))
    return table


TABLES = (smooth, compressed, documents, texture, speed)
