"""Text from its background."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu, threshold_sauvola

import gpuseg
from benchmarks.measure import Table, load, ms, race, times
from gpuseg.metrics import f1


def overlaid(data: Path, part: str) -> list[tuple[np.ndarray, np.ndarray]]:
    truths = sorted((data / "overlaid_text" / part).glob("*_truth.png"))
    return [(load(path.with_stem(path.stem[:-6])), load(path, "L") > 0.5) for path in truths]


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
    """Mean F1 on text over smooth grounds"""
    table, scenes = Table("settings", "F1"), overlaid(data, "smooth")
    for method in ("lsf", "lad", "ransac", "sparse"):
        table.add(
            f"the thesis's, 10 atoms, `{method}`",
            fmean(scores(ours(preset="thesis", method=method), scenes)),
        )
    table.add(
        "the same, `lad` with the 6 atoms of its Table 2.2",
        fmean(scores(ours(preset="thesis", method="lad", atoms=6), scenes)),
    )
    table.add("preset `screen`", fmean(scores(ours(), scenes)))
    return table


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
    table, scenes = Table("method", "all 20", "2009, used for tuning", "2010"), pages(data)
    sauvolas = (
        scores(lambda page, w=window, k=k: page < threshold_sauvola(page, w, k, r=0.5), scenes)
        for window in (25, 75) for k in (0.1, 0.2)
    )  # fmt: skip
    for name, found in (
        ("preset `document`", scores(ours(preset="document"), scenes)),
        ("median-filter background", scores(by_median, scenes)),
        ("Sauvola, best of 4 settings", max(sauvolas, key=fmean)),
        ("Otsu", scores(lambda page: page < threshold_otsu(page), scenes)),
    ):
        table.add(name, fmean(found), fmean(found[:10]), fmean(found[10:]))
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


TABLES = (smooth, documents, texture, speed)
