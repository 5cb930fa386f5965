"""The kernel in Numba. Its time hardly depends on the radii."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Byte3,
    Thread,
    kernel,
    piece,
    scratch,
    tasks_of,
)

if TYPE_CHECKING:
    from torch import Tensor


@piece
def _along_row(image: Array, y: int, radius: int, flip: int, lines: Array, out: Array) -> None:
    """By doubling the window. A row outside the picture is 0."""
    if not 0 <= y < len(image):
        for x in range(len(out)):
            out[x] = 0
        return
    row, now, following, bits = image[y], lines[0], lines[1], np.uint8(flip)
    inner, after = now[radius:], now[radius + len(row) :]
    for x in range(radius):
        now[x] = after[x] = 0
    for x in range(len(row)):
        inner[x] = row[x] ^ bits
    covered = 1
    while 2 * covered < 2 * radius + 1:
        _greater(now, now[covered:], following[: len(row) + 2 * radius + 1 - 2 * covered])
        now, following, covered = following, now, 2 * covered
    _greater(now, now[2 * radius + 1 - covered :], out)


@piece
def _greater(first: Array, second: Array, out: Array) -> None:
    for x in range(len(out)):
        out[x] = max(first[x], second[x])


@piece
def _raise(values: Array, floor: Array) -> None:
    for x in range(len(values)):
        values[x] = max(values[x], floor[x])


@piece
def _band(
    image: Array, top: int, bottom: int, down: int, across: int, flip: int, work: Array, out: Array
) -> None:
    """As van Herk (1992): a window is the end of one block of rows and the start of the next."""
    side, width, bits = 2 * down + 1, image.shape[1], np.uint8(flip)
    lines, start_of_next, block = work[:2], work[2, :width], work[3:]
    for slot in range(side):
        _along_row(image, top - down + slot, across, flip, lines, block[slot, :width])
    for first in range(top, bottom, side):
        for slot in range(side - 2, -1, -1):
            _raise(block[slot, :width], block[slot + 1])
        for x in range(width):
            start_of_next[x] = 0
        for slot in range(min(side, bottom - first)):
            end, row = block[slot, :width], out[first + slot]
            for x in range(width):
                row[x] = max(end[x], start_of_next[x]) ^ bits
            _along_row(image, first + slot + down + 1, across, flip, lines, end)
            _raise(start_of_next, end)


@kernel
def _dilate(
    thread: Thread, image: Byte3, down: int, across: int, flip: int, work: Byte3, out: Byte3
) -> None:
    planes, height, _ = image.shape
    rows = tasks_of(thread, planes * height)
    for plane in range(rows.start // height, (rows.stop + height - 1) // height):
        top, bottom = max(rows.start - plane * height, 0), min(rows.stop - plane * height, height)
        _band(image[plane], top, bottom, down, across, flip, work[thread[0]], out[plane])


def dilate(image: Tensor, down: int, across: int, flip: int, out: Tensor) -> None:
    work = scratch(image, 2 * down + 4, image.shape[2] + 2 * across)
    _dilate(image, down, across, flip, work, out)
