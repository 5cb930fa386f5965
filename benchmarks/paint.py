"""How soon the page of `gpuseg paint` answers a stroke."""

import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import cv2
import numpy as np
from PIL import Image
from skimage import data as samples

from benchmarks.browser import browser, drag, serving, settled
from benchmarks.measure import Table, ms, race

# Strokes on scikit-image's cup of coffee, in shares of its sides: 1 on the cup and saucer, 2 off them.
STROKES = (
    (1, (0.42, 0.2), (0.55, 0.4), (0.45, 0.6)),
    (2, (0.03, 0.1), (0.05, 0.9)),
    (2, (0.85, 0.1), (0.95, 0.9)),
    (1, (0.22, 0.65), (0.4, 0.88), (0.7, 0.7)),
    (1, (0.33, 0.17), (0.46, 0.08), (0.62, 0.17)),
    (2, (0.1, 0.05), (0.25, 0.1)),
    (1, (0.66, 0.25), (0.58, 0.72)),
    (2, (0.7, 0.97), (0.82, 0.75)),
    (1, (0.2, 0.4), (0.3, 0.75)),
    (2, (0.7, 0.05), (0.82, 0.3)),
)
# The first answer is cold, and the second makes what is kept.
_COLD = 3
_CLOCK = """
    addEventListener("pointerup", (event) => (window.ended = event.timeStamp), true);
    document.addEventListener("overlay", () => (window.waited ??= performance.now() - window.ended));
"""


def _wait(page: Any, size: tuple[int, int]) -> float:
    taken = []
    for value, *points in STROKES:
        page.keyboard.press(str(value))
        page.evaluate("window.waited = undefined")
        drag(page, size, *(np.array(points) * size))
        settled(page)
        taken.append(page.evaluate("window.waited") / 1e3)
        time.sleep(0.3)
    return median(taken[_COLD:])


def _grabcut_round(image: np.ndarray) -> float:
    """A further round, from the same strokes, on models that have had one."""
    mask = np.full(image.shape[:2], cv2.GC_PR_BGD, np.uint8)
    for value, *points in STROKES:
        line = (np.array(points) * image.shape[1::-1]).astype(np.int32)
        cv2.polylines(mask, [line], False, cv2.GC_FGD if value == 1 else cv2.GC_BGD, 7)
    models = np.zeros((1, 65)), np.zeros((1, 65))
    cv2.grabCut(image, mask, None, *models, 1, cv2.GC_INIT_WITH_MASK)
    return race(
        lambda: cv2.grabCut(image, mask.copy(), None, *map(np.copy, models), 1, cv2.GC_EVAL)
    )[0]


def strokes(data: Path) -> Table:
    """From the end of a stroke to the new overlay in Chromium, as the median of 7 strokes"""
    table = Table("picture", "mode", "wait", "over a GrabCut round at 481×321", "Save", digits=2)
    photograph = Image.fromarray(samples.coffee())
    peer = _grabcut_round(np.array(photograph.resize((481, 321))))
    table.add("481×321", "GrabCut, one round", ms(peer), 1.0, "")
    with browser() as chromium:
        for size in ((481, 321), (6000, 4000)):
            with tempfile.TemporaryDirectory() as folder:
                photograph.resize(size).save(f"{folder}/a.jpg", quality=95)
                with serving(Path(folder), "a.jpg", "-o", "out") as (address, _):
                    page = chromium.new_page(viewport={"width": 1280, "height": 720})
                    page.add_init_script(_CLOCK)
                    page.goto(address)
                    time.sleep(5)  # The server loads its kernels.
                    for mode in ("object", "classes"):
                        page.click(f"button[data-mode={mode}]")
                        settled(page)
                        wait, start = _wait(page, size), time.perf_counter()
                        page.click("#save")
                        page.click("#saved button", timeout=600_000)
                        saving = f"{time.perf_counter() - start:.1f} s"
                        table.add(f"{size[0]}×{size[1]}", mode, ms(wait), wait / peer, saving)
    return table


TABLES = (strokes,)
