"""Run `gpuseg paint`, and drive its page in Chromium. The tests use this too."""

import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# The first exact solve waits for the kernels to compile.
PATIENCE_MS = 300_000


def chromium() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def browser() -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        found = playwright.chromium.launch(executable_path=chromium())
        try:
            yield found
        finally:
            found.close()


@contextmanager
def serving(folder: Path, *arguments: object) -> Iterator[tuple[str, subprocess.Popen]]:
    """The address and the process of the command, which works in `folder`."""
    words = [sys.executable, "-m", "gpuseg", "paint", "--no-browser", *map(str, arguments)]
    words += [] if "--port" in words else ["--port", "0"]
    with subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().rstrip("\n"), process
        finally:
            process.kill()


def settled(page: Any, phase: str = "done") -> None:
    """Wait until the page has nothing more to fetch, and has drawn what it has."""
    page.wait_for_selector(f"body[data-phase={phase}]", timeout=PATIENCE_MS)
    page.evaluate("new Promise(requestAnimationFrame)")


def on_screen(page: Any, size: Sequence[int], point: Sequence[float]) -> tuple[float, float]:
    """Where the pixel (x, y) of a picture of that width and height is, while it is fitted."""
    frame = page.locator("#stage").bounding_box()
    scale = min((frame["width"] - 32) / size[0], (frame["height"] - 32) / size[1])
    return (
        frame["x"] + frame["width"] / 2 + (point[0] - size[0] / 2) * scale,
        frame["y"] + frame["height"] / 2 + (point[1] - size[1] / 2) * scale,
    )


def drag(page: Any, size: Sequence[int], *points: Sequence[float]) -> None:
    page.mouse.move(*on_screen(page, size, points[0]))
    page.mouse.down()
    for point in points[1:]:
        page.mouse.move(*on_screen(page, size, point), steps=4)
    page.mouse.up()
