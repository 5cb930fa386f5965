"""Timing, peak memory and tables."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image


class Table:
    """Rows of text and numbers that print as Markdown."""

    def __init__(self, *header: str, digits: int = 3) -> None:
        self._rows, self._digits = [header, ("---",) * len(header)], digits

    def add(self, *cells: object) -> None:
        shown = (
            f"{c:.{self._digits}f}" if isinstance(c, float | np.floating) else str(c) for c in cells
        )
        self._rows.append(tuple(shown))

    def __str__(self) -> str:
        return "\n".join(f"| {' | '.join(row)} |" for row in self._rows)


def race(*runners: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each runner's best time in seconds. They take turns, so that a busy spell hits them alike."""
    best = [float("inf")] * len(runners)
    for _ in range(rounds + 1):  # The extra round pays for compiling and caches.
        for index, runner in enumerate(runners):
            # The last runner's thread pool spins for a while, and would slow this one.
            time.sleep(0.3)
            start = time.perf_counter()
            runner()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def peak_bytes(setup: str, statement: str, *, whole: bool = False) -> int:
    """How far `statement` raises the resident memory of a new process, or its `whole`. Linux only."""
    program = f"""
import re, torch, gpuseg
def status(key):
    return int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
{setup}
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS")
{statement}
print(status("VmHWM") - (0 if {whole} else before))
"""
    return int(subprocess.check_output([sys.executable, "-c", program]))


def load(path: Path, mode: str = "RGB") -> np.ndarray:
    """A picture as float32 in 0–1."""
    return np.asarray(Image.open(path).convert(mode), dtype=np.float32) / 255


def times(ratio: float) -> str:
    return f"{ratio:.1f}×"


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:.0f} ms"
