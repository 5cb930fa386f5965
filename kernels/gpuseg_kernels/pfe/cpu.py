"""The kernels in Numba. `__init__.py` describes its arguments."""

import numpy as np
from numba import prange

from gpuseg_kernels.launch.cpu import Array, kernel, piece, serial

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
def shrink(
    weights: Array, shifts: Array, y: Array, bound: Array, dual: Array, flow: Array, out: Array
) -> None:
    batch, channels, count = y.shape
    stripe = max(_STRIPE, count // 32)
    for shift in shifts:
        stripe = max(stripe, 4 * shift)
    pairs = (count + 2 * stripe - 1) // (2 * stripe)
    for odd in range(2):
        for task in prange(batch * channels * pairs):
            plane, pair = divmod(np.int64(task), pairs)
            b, c = divmod(plane, channels)
            first = (2 * pair + odd) * stripe
            if not odd:
                out[b, c, first : first + 2 * stripe] = 0
            for start in range(first, min(first + stripe, count), _RUN):
                for index in range(len(shifts)):
                    stop = min(start + _RUN, first + stripe, count - shifts[index])
                    _shrink_run(
                        weights[b, index, start:], shifts[index], y[b, c, start:], bound[b],
                        dual[b, c, index, start : max(start, stop)], flow[b, c, pair * _RUN :],
                        out[b, c, start:],
                    )  # fmt: skip


@piece
def _multiply(first: Array, second: Array, out: Array) -> None:
    for row in range(len(out)):
        for column in range(len(out)):
            total = out.dtype.type(0)
            for inner in range(len(out)):
                total += first[row, inner] * second[inner, column]
            out[row, column] = total


@serial
def inverse_root(
    matrix: Array, steps: int, root: Array, factor: Array, next_root: Array, next_inverse: Array,
    inverse: Array,
) -> None:  # fmt: skip
    side = matrix.shape[1]
    for b in range(len(matrix)):
        trace = 1e-8
        for i in range(side):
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
