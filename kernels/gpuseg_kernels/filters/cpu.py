"""The kernels in Numba. `__init__.py` describes their arguments."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from gpuseg_kernels.launch.cpu import (
    Array,
    Real2,
    Real3,
    Real4,
    Thread,
    kernel,
    piece,
    scratch,
    tasks_of,
)

if TYPE_CHECKING:
    from torch import Tensor

# Values of a row that are blurred at a time, so that their sum stays in the nearest cache.
_RUN = 2048


@piece
def _mirrored(index: int, length: int) -> int:
    if 0 <= index < length:
        return index
    index %= 2 * length
    return min(index, 2 * length - 1 - index)


@piece
def _fill_taps(sigma: float, taps: Array) -> None:
    """From the centre outwards. The last is 0, so that they can be taken in twos."""
    total = -1.0
    for offset in range(len(taps) - 1):
        total += 2 * math.exp(-0.5 * (offset / sigma) ** 2)
    for offset in range(len(taps) - 1):
        taps[offset] = math.exp(-0.5 * (offset / sigma) ** 2) / total
    taps[-1] = 0


@piece
def _add_two_taps(
    out: Array, near: float, a: Array, b: Array, far: float, c: Array, d: Array
) -> None:
    for x in range(len(out)):
        out[x] += near * (a[x] + b[x]) + far * (c[x] + d[x])


@piece
def _blur_along_row(row: Array, taps: Array, padded: Array, out: Array) -> None:
    margin, inner = len(taps) - 1, padded[len(taps) - 1 :]
    for x in range(len(row)):
        inner[x] = row[x]
        out[x] = taps[0] * row[x]
    for x in range(margin):
        padded[x] = row[_mirrored(x - margin, len(row))]
        inner[len(row) + x] = row[_mirrored(len(row) + x, len(row))]
    for near in range(1, margin, 2):
        _add_two_taps(
            out, taps[near], padded[margin - near :], inner[near:], taps[near + 1],
            padded[margin - near - 1 :], inner[near + 1 :],
        )  # fmt: skip


@piece
def _blur_across_rows(rows: Array, y: int, start: int, taps: Array, out: Array) -> None:
    length, own = len(rows), rows[y, start:]
    for x in range(len(out)):
        out[x] = taps[0] * own[x]
    for near in range(1, len(taps) - 1, 2):
        _add_two_taps(
            out, taps[near], rows[_mirrored(y - near, length), start:],
            rows[_mirrored(y + near, length), start:], taps[near + 1],
            rows[_mirrored(y - near - 1, length), start:], rows[_mirrored(y + near + 1, length), start:],
        )  # fmt: skip


@kernel
def _along_rows(
    thread: Thread, image: Real2, sigma: float, radius: int, work: Real2, out: Real2
) -> None:
    taps, padded = work[thread[0], : radius + 2], work[thread[0], radius + 2 :]
    _fill_taps(sigma, taps)
    for row in tasks_of(thread, len(image)):
        _blur_along_row(image[row], taps, padded, out[row])


@kernel
def _across_rows(thread: Thread, image: Real3, sigma: float, work: Real2, out: Real3) -> None:
    before, length, after = image.shape
    taps = work[thread[0]]
    _fill_taps(sigma, taps)
    for start in range(0, after, _RUN):
        for task in tasks_of(thread, before * length):
            plane, y = divmod(task, length)
            _blur_across_rows(image[plane], y, start, taps, out[plane, y, start : start + _RUN])


def gaussian(image: Tensor, sigma: float, radius: int, out: Tensor) -> None:
    _, length, after = image.shape
    if after > 1:
        _across_rows(image, sigma, scratch(image, radius + 2), out)
    else:
        work = scratch(image, length + 3 * radius + 4)
        _along_rows(image[..., 0], sigma, radius, work, out[..., 0])


@kernel
def slopes(thread: Thread, image: Real4, out: Real3) -> None:
    batch, channels, height, width = image.shape
    for task in tasks_of(thread, batch * height):
        b, y = divmod(task, height)
        total = out[b, y]
        for x in range(width):
            total[x] = 0
        for c in range(channels):
            above, below = image[b, c, max(y - 1, 0)], image[b, c, min(y + 1, height - 1)]
            row, inner = image[b, c, y], total[1:]
            right = row[2:]
            for x in range(width):
                total[x] += (below[x] - above[x]) * (below[x] - above[x])
            for x in range(len(right)):
                inner[x] += (right[x] - row[x]) * (right[x] - row[x])
            if width > 1:
                total[0] += (row[1] - row[0]) ** 2
                total[-1] += (row[-1] - row[-2]) ** 2
        share = out.dtype.type(0.25 / channels)
        for x in range(width):
            total[x] = math.sqrt(share * total[x])
