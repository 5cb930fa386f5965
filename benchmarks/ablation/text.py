"""`foreground`: the choice of preset, and the stages for screens and for scans."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image, ImageDraw

from benchmarks import damage, text
from benchmarks.ablation.study import Study
from benchmarks.measure import load
from gpuseg.methods.decomposition import fits, fitting
from gpuseg.metrics import f1
from gpuseg.pipelines.text import (
    bounds,
    compression,
    defaults,
    documents,
    page,
    polarity,
    scans,
    screens,
)
from gpuseg.pipelines.text.options import Options

Scene = tuple[np.ndarray, np.ndarray]


def study(title: str, scenes: list[Scene], run: Callable, stages: dict[str, Callable]) -> Study:
    return Study(
        title=title,
        scenes=scenes,
        degrade=lambda scene, seed: (damage.degraded(scene[0], seed), scene[1]),
        run=lambda scene: run(scene[0]),
        score=lambda mask, scene: f1(mask, scene[1]),
        stages=stages,
    )


def replaced(owner: object, name: str, value: object) -> Callable:
    return partial(patch.object, owner, name, value)


def _first(first: object, *_: object) -> object:
    return first


def _on_a_desktop(scene: Scene, photograph: np.ndarray) -> Scene:
    """Beside a photograph, and over two panels with a margin between them."""
    image, truth = scene
    height, width = truth.shape
    desktop = np.full((height + 100, 2 * width, 3), 0.9, np.float32)
    desktop[:height] = np.hstack([image, photograph[:height, :width]])
    desktop[height + 10 : height + 45] = desktop[height + 55 :] = 0.3
    return desktop, np.pad(truth, ((0, 100), (0, width)))


def _title(size: int) -> Scene:
    sheet = Image.new("L", (400, 128))
    ImageDraw.Draw(sheet).text(
        (5, 5), "Bold WORDS again", 255, font_size=size, stroke_width=size // 20
    )
    cover = np.asarray(sheet) / np.float32(255)
    return 1 - cover, cover >= 0.5


def _button(size: int, margin: int) -> Scene:
    sheet = Image.new("L", (400, 128))
    pen = ImageDraw.Draw(sheet)
    pen.text((50, 40), "Save changes", 255, font_size=size)
    cover = np.asarray(sheet) / np.float32(255)
    left, top, right, bottom = sheet.getbbox()
    box = np.s_[top - margin : bottom + margin, left - margin : right + margin]
    screen = np.ones_like(cover)
    screen[box] = 0.25 + 0.75 * cover[box]
    return screen, cover >= 0.5


def _least_squares(
    self: fitting.Fitting, values: torch.Tensor, basis: torch.Tensor, side: int
) -> fitting.Fit:
    steps = values.new_ones(len(values), dtype=torch.int64)
    return fitting.Fit(fits.least_squares(values, basis), steps > 0, steps)


def _screen_studies(data: Path, smooth: list[Scene]) -> Iterator[Study]:
    run = text.ours(preset="screen")
    stages = {
        "the robust fit (least squares instead)": replaced(fitting.Fitting, "fit", _least_squares),
        "removing the model's misfit": replaced(screens, "remove_misfit", _first),
        "the half-covered rule": replaced(defaults, "SCREEN", defaults.SCREEN._replace(cover=0)),
        "measuring compression": replaced(
            compression, "compression_loss", lambda x: 0 * x[:, :1, :1, :1]
        ),
        "weighting colour less": replaced(compression, "scale_chroma", _first),
        "discounting ringing": replaced(screens, "discount_ringing", _first),
    }
    yield study("`screen`, smooth backgrounds, F1", smooth, run, stages)

    stages = {"removing ringing": replaced(screens, "remove_ringing", _first)}
    compressed = [(damage.jpeg(image, 50), truth) for image, truth in smooth]
    yield study("`screen`, the same at JPEG 50, F1", compressed, run, stages)

    shortcut = replaced(screens, "_allow_antialiasing", lambda *given: given[2])
    yield study(
        "`screen`, bold titles, F1",
        [_title(size) for size in (50, 70, 90)],
        run,
        {"the shortcut for plain backgrounds": shortcut},
    )

    yield study(
        "`screen`, lettering on buttons, F1",
        [_button(size, margin) for size in (16, 24, 36) for margin in (8, 16)],
        run,
        {"reading a box as one area": replaced(bounds, "without_lettering", _first)},
    )

    photographs = map(load, sorted((data / "bsds500/images/val").iterdir()))
    stages = {
        "the opening and closing": replaced(defaults, "WIDEST_STROKE", 513),
        "removing panels' margins": replaced(screens, "remove_panel_margins", _first),
        "removing photographs": replaced(screens, "remove_photographs", _first),
    }
    yield study(
        "`screen`, beside panels and a photograph, F1",
        list(map(_on_a_desktop, smooth[:6], photographs)),
        run,
        stages,
    )


def _document_studies(pages: list[Scene]) -> Iterator[Study]:
    run = text.ours(preset="document")
    checked = Options.checked
    stages = {
        "the closing (the robust fit instead)": replaced(
            Options, "checked", lambda **given: checked(**given | {"method": "lad"})
        ),
        "ending strokes on their edges": replaced(
            defaults, "DOCUMENT", defaults.DOCUMENT._replace(cover=0)
        ),
        "hysteresis": replaced(documents, "hysteresis", _first),
        "faint marks": replaced(
            documents, "faint_marks", lambda relief, weak, strong, inking: strong
        ),
    }
    yield study("`document`, DIBCO 2010, F1", pages, run, stages)

    stages = {"panels": replaced(polarity, "find_panels", lambda *_: None)}
    yield study(
        "`document`, a third as a negative, F1",
        [text.with_panel(*x) for x in pages[::2]],
        run,
        stages,
    )

    stages = {"the page's polarity": replaced(defaults, "LIGHT_INK_SKEW", 1)}
    negatives = [text.with_border(1 - x, truth, seed) for seed, (x, truth) in enumerate(pages[::2])]
    yield study("`document`, negatives in a border, F1", negatives, run, stages)

    stages = {"bold letters": replaced(page, "_bold_letters", lambda luma, *_: luma < 0)}
    yield study(
        "`document`, with a bold heading, F1", [_with_heading(*x) for x in pages[::2]], run, stages
    )


def _with_heading(image: np.ndarray, truth: np.ndarray) -> Scene:
    """Over it is a row of bars 30 pixels wide, in the ink's darker tone."""
    bars = np.zeros((120, image.shape[1]), bool)
    bars[20:100, 40:400] = np.arange(360) % 120 < 30
    heading = np.where(bars, np.quantile(image[truth], 0.1), np.median(image))
    return np.vstack([heading, image]).astype(np.float32), np.vstack([bars, truth])


def studies(data: Path) -> Iterator[Study]:
    smooth = text.overlaid(data, "smooth")[1::2]
    # The top left of each page, to spare time.
    pages = [(image[:450, :800], truth[:450, :800]) for image, truth in text.pages(data)[10:]]
    stages = {
        "the choice (always `screen`)": replaced(scans, "is_scan", lambda _: False),
        "the choice (always `document`)": replaced(scans, "is_scan", lambda _: True),
    }
    yield study("`foreground`, screens and scans, F1", smooth[:10] + pages, text.ours(), stages)
    yield from _screen_studies(data, smooth)
    yield from _document_studies(pages)
