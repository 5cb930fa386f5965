"""The kernels in Numba. `__init__.py` describes its arguments."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Int1,
    Real1,
    Real3,
    Real4,
    Thread,
    kernel,
    piece,
    tasks_of,
)

if TYPE_CHECKING:
    from torch import Tensor

_RUN, _STRIPE = 2048, 8192


@piece
def _shrink_run(
    weights: Array, shift: int, y: Array, limit: float, dual: Array, moved: Array, out: Array
) -> None:
    """The edges of one offset from as many nodes as `dual` has. All planes start at the first."""
    there, second = y[shift:], out[shift:]
    for i in range(len(dual)):
        clipped = min(max(dual[i] + weights[i] * (y[i] - there[i]), -limit), limit)
        moved[i] = weights[i] * (dual[i] - clipped - clipped)
        dual[i] = clipped
    for i in range(len(dual)):
        out[i] += moved[i]
    for i in range(len(dual)):
        second[i] -= moved[i]


@kernel
def _shrink_stripes(
    thread: Thread, odd: int, weights: Real3, shifts: Int1, y: Real3, bound: Real1, dual: Real4,
    flow: Real3, out: Real3,
) -> None:  # fmt: skip
    batch, channels, count = y.shape
    stripe = max(_STRIPE, count // 32)
    for shift in shifts:
        stripe = max(stripe, 4 * shift)
    pairs = (count + 2 * stripe - 1) // (2 * stripe)
    for task in tasks_of(thread, batch * channels * pairs):
        plane, pair = divmod(task, pairs)
        b, c = divmod(plane, channels)
        first = (2 * pair + odd) * stripe
        if not odd:
            cleared = out[b, c, first : first + 2 * stripe]
            for i in range(len(cleared)):
                cleared[i] = 0
        for start in range(first, min(first + stripe, count), _RUN):
            for index in range(len(shifts)):
                stop = min(start + _RUN, first + stripe, count - shifts[index])
                _shrink_run(
                    weights[b, index, start:], shifts[index], y[b, c, start:], bound[b],
                    dual[b, c, index, start : max(start, stop)], flow[b, c, pair * _RUN :],
                    out[b, c, start:],
                )  # fmt: skip


def shrink(
    weights: Tensor, shifts: Tensor, y: Tensor, bound: Tensor, dual: Tensor, flow: Tensor,
    out: Tensor,
) -> None:  # fmt: skip
    for odd in range(2):
        _shrink_stripes(odd, weights, shifts, y, bound, dual, flow, out)


@piece
def _multiply(first: Array, second: Array, out: Array) -> None:
    for row in range(len(out)):
        for column in range(len(out)):
            total = out.dtype.type(0)
            for inner in range(len(out)):
                total += first[row, inner] * second[inner, column]
            out[row, column] = total


@kernel
def inverse_root(
    matrix: Real3, traced: int, steps: int, root: Real3, factor: Real3, next_root: Real3, next_inverse: Real3,
    inverse: Real3,
) -> None:  # fmt: skip
    side = matrix.shape[1]
    for b in range(len(matrix)):
        trace = 1e-8
        for i in range(traced):
            trace += matrix[b, i, i]
        for i, j in np.ndindex(side, side):
            root[b, i, j], inverse[b, i, j] = matrix[b, i, j] / trace + 1e-6 * (i == j), i == j
        for _ in range(steps):
            _multiply(inverse[b], root[b], factor[b])
            for i, j in np.ndindex(side, side):
                factor[b, i, j] = 1.5 * (i == j) - 0.5 * factor[b, i, j]
            _multiply(root[b], factor[b], next_root[b])
            _multiply(factor[b], inverse[b], next_inverse[b])
            for i, j in np.ndindex(side, side):
                root[b, i, j], inverse[b, i, j] = next_root[b, i, j], next_inverse[b, i, j]
        for i, j in np.ndindex(side, side):
            inverse[b, i, j] /= trace**0.5
