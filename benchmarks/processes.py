"""A method's first call in a new process, and many processes on few cores."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import fmean, median

from benchmarks.measure import Table, ms, times

_CALLS = {
    "sat": "gpuseg.sat(image, 5)",
    "segsalsa": "gpuseg.segsalsa(torch.from_numpy(image / np.float32(32)).movedim(2, 0).softmax(0))",
    "classify": "gpuseg.classify(image, marks)",
    "cutout": "gpuseg.cutout(image, marks)",
    "matte": "gpuseg.matte(image, image[..., 0] > 128)",
    "refine": "gpuseg.refine(torch.from_numpy(image[::8, ::8] / np.float32(32)).movedim(2, 0), image)",
    "ncut": "gpuseg.ncut(image, 5)",
    "hierarchy": "gpuseg.hierarchy(image)",
    "foreground": "gpuseg.foreground(image)",
}
_SETUP = """
import sys, time
import numpy as np, torch, gpuseg
from PIL import Image
image = np.array(Image.open(sys.argv[1]))
marks = np.zeros(image.shape[:2], np.uint8)
marks[150:170, 200:280] = 1
marks[:8] = 2
"""
_ONCE = """
start = time.perf_counter()
{call}
print(time.perf_counter() - start)
"""
# It starts on a line of input, so that all processes run at the same time.
_REPEATED = """
{call}
print(flush=True)
input()
start, count = time.perf_counter(), 0
while time.perf_counter() - start < 4:
    {call}
    count += 1
print((time.perf_counter() - start) / count)
"""


def _started(program: str, name: str, data: Path, **settings: str) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-c", _SETUP + program.format(call=_CALLS[name]), data / "aitv/man.jpg"],
        env=os.environ | settings,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _seconds(process: subprocess.Popen[str]) -> float:
    return float(process.communicate()[0])


def first_calls(data: Path) -> Table:
    """A method's first call in a new process at 481×321, as the median of 3 processes"""
    table = Table("call", "plain PyTorch", "empty cache", "ratio", "filled cache", "ratio")
    for name in _CALLS:
        rounds = []
        for _ in range(3):
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as empty:
                ways = {"GPUSEG_BACKEND": "torch"}, {"NUMBA_CACHE_DIR": empty}, {}
                rounds.append([_seconds(_started(_ONCE, name, data, **way)) for way in ways])
        plain, cold, filled = map(median, zip(*rounds, strict=True))
        table.add(
            f"`{name}`", ms(plain), ms(cold), times(cold / plain), ms(filled), times(filled / plain)
        )
    return table


def _crowded(name: str, data: Path, **settings: str) -> float:
    processes = [_started(_REPEATED, name, data, **settings) for _ in range(2 * os.cpu_count())]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    return fmean(map(_seconds, processes))


def crowded(data: Path) -> Table:
    """The time of a call at 481×321, with twice as many processes as cores"""
    table = Table("call", "one thread each", "default threads", "ratio")
    for name in ("sat", "classify", "cutout", "ncut", "foreground"):
        single, default = _crowded(name, data, OMP_NUM_THREADS="1"), _crowded(name, data)
        table.add(f"`{name}`", ms(single), ms(default), times(default / single))
    return table


TABLES = (first_calls, crowded)
