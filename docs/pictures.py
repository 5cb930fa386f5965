"""Draw the manual's pictures again: `python -m docs.pictures [PAGE...]`.

A page's picture is what its first example writes. All are made from photographs that scikit-image ships.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import torch
from PIL import Image
from skimage import data

from benchmarks.browser import browser, drag, serving, settled
from benchmarks.paint import STROKES

DOCS = Path(__file__).parent.absolute()
_SHADOW = 2, (0.14, 0.8), (0.21, 0.92), (0.3, 0.985)


def screenshot(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, browser() as chromium:
        photograph = Image.fromarray(data.coffee())
        photograph.save(f"{folder}/coffee.png")
        with serving(Path(folder), "coffee.png", "-o", "out") as (address, _):
            page, (width, height) = chromium.new_page(), photograph.size
            page.goto(address)
            settled(page)
            for value, *points in (*STROKES, _SHADOW):
                page.keyboard.press(str(value))
                drag(page, photograph.size, *((x * width, y * height) for x, y in points))
                settled(page)
            page.screenshot(path=path, quality=80)


def main(names: list[str]) -> None:
    for page in [DOCS / f"{name}.md" for name in names] or sorted(DOCS.glob("*.md")):
        text = page.read_text("utf-8")
        if page.stem == "paint":
            screenshot(DOCS / "pictures/paint.jpg")
        elif f"(pictures/{page.stem}.jpg)" in text:
            torch.manual_seed(0)
            with contextlib.chdir(DOCS / "pictures"):
                exec(re.search(r"```py\w*\n(.*?)```", text, re.DOTALL)[1], {})


if __name__ == "__main__":
    main(sys.argv[1:])
