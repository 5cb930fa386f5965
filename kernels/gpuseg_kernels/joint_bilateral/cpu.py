"""The kernels in Numba. `__init__.py` describes its arguments."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Byte4,
    Int2,
    Int3,
    Real1,
    Real2,
    Real4,
    Real5,
    Thread,
    kernel,
    piece,
    tasks_of,
)

if TYPE_CHECKING:
    from torch import Tensor


@kernel
def enlarge(
    thread: Thread, wide: Real5, guide: Real4, rows: Int2, down: Real2, across: Real2, gain: Real1,
    work: Real4, out: Real4,
) -> None:  # fmt: skip
    batch, channels, height, width = guide.shape
    real = guide.dtype.type
    for index in tasks_of(thread, batch * height):
        b, y = divmod(index, height)
        weight, mass, scale = work[b, y, 0], work[b, y, 1], gain[b]
        for x in range(width):
            mass[x] = 0
        for k in range(out.shape[1]):
            total = out[b, k, y]
            for x in range(width):
                total[x] = 0
        for cell in range(9):
            i, j = divmod(cell, 3)
            row, share, shares = rows[i, y], down[i, y], across[j]
            for x in range(width):
                weight[x] = real(0.2)
            for c in range(channels):
                own, other = guide[b, c, y], wide[j, b, c, row]
                for x in range(width):
                    weight[x] += scale * (own[x] - other[x]) ** 2
            for x in range(width):
                weight[x] = share * shares[x] / (weight[x] * weight[x])
                mass[x] += weight[x]
            for k in range(out.shape[1]):
                total, values = out[b, k, y], wide[j, b, channels + k, row]
                for x in range(width):
                    total[x] += weight[x] * values[x]
        for k in range(out.shape[1]):
            total = out[b, k, y]
            for x in range(width):
                total[x] /= mass[x]


@piece
def _choose(
    thread: Thread, labels: Array, small: Array, guide: Array, rows: Array, down: Array,
    columns: Array, across: Array, price: Array, out: Array,
) -> None:  # fmt: skip
    batch, channels, height, width = guide.shape
    for index in tasks_of(thread, batch * height):
        b, y = divmod(index, height)
        above, below = labels[b, rows[0, y]], labels[b, rows[1, y]]
        upper, lower = small[b, :, rows[0, y]], small[b, :, rows[1, y]]
        pixels, row = guide[b, :, y], out[b, y]
        up, under = price[b] * down[0, y], price[b] * down[1, y]
        lefts, rights = columns[0], columns[1]
        for x in range(width):
            # Unsigned indices spare the test for negative ones.
            left, right = np.uintp(lefts[x]), np.uintp(rights[x])
            row[x] = first = above[left]
            if first == above[right] and first == below[left] and first == below[right]:
                continue
            to_left, to_right = price[b] * across[0, x], price[b] * across[1, x]
            upper_left, upper_right = up + to_left, up + to_right
            lower_left, lower_right = under + to_left, under + to_right
            for c in range(channels):
                value = pixels[c, x]
                upper_left += (value - upper[c, left]) ** 2
                upper_right += (value - upper[c, right]) ** 2
                lower_left += (value - lower[c, left]) ** 2
                lower_right += (value - lower[c, right]) ** 2
            if min(upper_left, upper_right) <= min(lower_left, lower_right):
                row[x] = above[left if upper_left <= upper_right else right]
            else:
                row[x] = below[left if lower_left <= lower_right else right]


@kernel
def _choose_for_reals(
    thread: Thread, labels: Int3, small: Real4, guide: Real4, rows: Int2, down: Real2,
    columns: Int2, across: Real2, price: Real1, out: Int3,
) -> None:  # fmt: skip
    _choose(thread, labels, small, guide, rows, down, columns, across, price, out)


@kernel
def _choose_for_bytes(
    thread: Thread, labels: Int3, small: Real4, guide: Byte4, rows: Int2, down: Real2,
    columns: Int2, across: Real2, price: Real1, out: Int3,
) -> None:  # fmt: skip
    _choose(thread, labels, small, guide, rows, down, columns, across, price, out)


def choose(
    labels: Tensor, small: Tensor, guide: Tensor, rows: Tensor, down: Tensor, columns: Tensor,
    across: Tensor, price: Tensor, out: Tensor,
) -> None:  # fmt: skip
    variant = _choose_for_reals if guide.is_floating_point() else _choose_for_bytes
    variant(labels, small, guide, rows, down, columns, across, price, out)
