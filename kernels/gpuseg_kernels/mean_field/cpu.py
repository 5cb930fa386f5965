"""The kernels in Numba. `__init__.py` describes its arguments."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Int1,
    Int2,
    Real1,
    Real2,
    Real3,
    Real5,
    Thread,
    kernel,
    piece,
    scratch,
    tasks_of,
)

if TYPE_CHECKING:
    from torch import Tensor


@piece
def _roots(features: Array, z: int, y: int, step: Array, roots: Array) -> tuple[int, int]:
    """1 / (1 + d² / 8) along the stretch of a row whose partners exist. Returns its start and length."""
    channels, depth, height, width = features.shape
    start, count = max(0, -step[2]), width - abs(step[2])
    if count <= 0 or not (0 <= z + step[0] < depth and 0 <= y + step[1] < height):
        return 0, 0
    one, eighth = features.dtype.type(1), features.dtype.type(0.125)
    for x in range(count):
        roots[x] = one
    for c in range(channels):
        own, other = (
            features[c, z, y, start:],
            features[c, z + step[0], y + step[1], start + step[2] :],
        )
        for x in range(count):
            roots[x] += eighth * (own[x] - other[x]) ** 2
    for x in range(count):
        roots[x] = one / roots[x]
    return start, count


@piece
def _clear_rows(planes: Array, z: int, y: int) -> None:
    for k in range(len(planes)):
        row = planes[k, z, y]
        for x in range(len(row)):
            row[x] = 0


@kernel
def _messages(
    thread: Thread, values: Real5, features: Real5, offsets: Int2, work: Real2, out: Real5
) -> None:
    batch, classes, depth, height, _ = values.shape
    for index in tasks_of(thread, batch * depth * height):
        plane, y = divmod(index, height)
        b, z = divmod(plane, depth)
        roots = work[thread[0]]
        _clear_rows(out[b], z, y)
        for step in offsets:
            start, count = _roots(features[b], z, y, step, roots)
            for x in range(count):
                roots[x] = (roots[x] * roots[x]) ** 2
            for k in range(classes if count else 0):
                total, other = (
                    out[b, k, z, y, start:],
                    values[b, k, z + step[0], y + step[1], start + step[2] :],
                )
                for x in range(count):
                    total[x] += roots[x] * other[x]


def messages(values: Tensor, features: Tensor, offsets: Tensor, out: Tensor) -> None:
    _messages(values, features, offsets, scratch(values, values.shape[-1]), out)


@kernel
def _messages_backward(
    thread: Thread, gradient: Real5, values: Real5, features: Real5, offsets: Int2, work: Real3,
    back: Real5, slope: Real5,
) -> None:  # fmt: skip
    batch, classes, depth, height, _ = values.shape
    for index in tasks_of(thread, batch * depth * height):
        plane, y = divmod(index, height)
        b, z = divmod(plane, depth)
        roots, weights, shared = work[thread[0], 0], work[thread[0], 1], work[thread[0], 2]
        _clear_rows(back[b], z, y)
        _clear_rows(slope[b], z, y)
        for step in offsets:
            start, count = _roots(features[b], z, y, step, roots)
            if count == 0:
                continue
            far, row, column = z + step[0], y + step[1], start + step[2]
            for x in range(count):
                weights[x], shared[x] = (roots[x] * roots[x]) ** 2, 0
            for k in range(classes):
                total, pushed, pushes = (
                    back[b, k, z, y, start:],
                    gradient[b, k, z, y, start:],
                    gradient[b, k, far, row, column:],
                )
                own, other = values[b, k, z, y, start:], values[b, k, far, row, column:]
                for x in range(count):
                    total[x] += weights[x] * pushes[x]
                for x in range(count):
                    shared[x] += pushed[x] * other[x] + pushes[x] * own[x]
            for x in range(count):
                shared[x] *= weights[x] * roots[x]
            for c in range(features.shape[1]):
                total, own, other = (
                    slope[b, c, z, y, start:],
                    features[b, c, z, y, start:],
                    features[b, c, far, row, column:],
                )
                for x in range(count):
                    total[x] += shared[x] * (other[x] - own[x])


def messages_backward(
    gradient: Tensor, values: Tensor, features: Tensor, offsets: Tensor, back: Tensor, slope: Tensor
) -> None:
    work = scratch(values, 3, values.shape[-1])
    _messages_backward(gradient, values, features, offsets, work, back, slope)


@kernel
def class_mass(
    thread: Thread, values: Real2, offsets: Int1, own_weight: float, runs: Int1, out: Real3
) -> None:
    own = values.dtype.type(own_weight)
    for index in tasks_of(thread, len(runs)):
        here = np.uint64(runs[index])
        for k in range(len(out)):
            for x in range(np.uint64(out.shape[2])):
                out[k, index, x] = own * values[k, here + x]
            for offset in offsets:
                there = np.uint64(runs[index] + offset)
                for x in range(np.uint64(out.shape[2])):
                    out[k, index, x] += values[k, there + x]


@kernel
def _score_runs(
    thread: Thread, values: Real2, features: Real2, offsets: Int1, own_weight: float, stride: int,
    runs: Int1, unary: Real3, class_weights: Real3, strength: float, nearness: float,
    damping: float, work: Real3, out: Real3,
) -> None:  # fmt: skip
    classes, length, real = out.shape[0], np.uint64(out.shape[2]), values.dtype.type
    one, eighth, ninth, own = real(1), real(0.125), real(nearness / 9), real(own_weight)
    for index in tasks_of(thread, len(runs)):
        here, weights = np.uint64(runs[index]), work[thread[0]]
        mass = weights[-1]
        for voter in range(len(offsets)):
            there = np.uint64(runs[index] + offsets[voter])
            for x in range(length):
                first = features[0, here + x] - features[0, there + x]
                second = features[1, here + x] - features[1, there + x]
                third = features[2, here + x] - features[2, there + x]
                root = one / (one + eighth * (first * first + second * second + third * third))
                weights[voter, x] = (root * root) ** 2
        for x in range(length):
            mass[x] = damping
        for k in range(classes):
            for x in range(length):
                out[k, index, x] = own * values[k, here + x]
            for voter in range(len(offsets)):
                there = np.uint64(runs[index] + offsets[voter])
                for x in range(length):
                    out[k, index, x] += weights[voter, x] * values[k, there + x]
            for x in range(length):
                out[k, index, x] *= class_weights[k, index, x]
                mass[x] += out[k, index, x]
        for x in range(length):
            mass[x] = real(strength) / mass[x]
        for k in range(classes):
            for x in range(length):
                out[k, index, x] = unary[k, index, x] + mass[x] * out[k, index, x]
            for row in range(-1, 2):
                left = np.uint64(runs[index] + row * stride - 1)
                middle, right = left + np.uint64(1), left + np.uint64(2)
                for x in range(length):
                    three = values[k, left + x] + values[k, middle + x] + values[k, right + x]
                    out[k, index, x] += ninth * three


def score_runs(
    values: Tensor, features: Tensor, offsets: Tensor, own_weight: float, stride: int, runs: Tensor,
    unary: Tensor, class_weights: Tensor, strength: float, nearness: float, damping: float,
    out: Tensor,
) -> None:  # fmt: skip
    _score_runs(
        values, features, offsets, own_weight, stride, runs, unary, class_weights, strength,
        nearness, damping, scratch(values, len(offsets) + 1, out.shape[2]), out,
    )  # fmt: skip


@kernel
def put_runs(thread: Thread, beliefs: Real3, present: Real2, runs: Int1, values: Real2) -> None:
    for index in tasks_of(thread, len(runs)):
        here = np.uint64(runs[index])
        for k in range(len(values)):
            for x in range(np.uint64(present.shape[1])):
                values[k, here + x] = beliefs[k, index, x] * present[index, x]


@piece
def _certainty(beliefs: Array, row: int, first: int, doubt: float, out: Array) -> None:
    """Along a row from the column `first`: 1 where one class has all belief, and 0 from `doubt` on."""
    real = out.dtype.type
    for x in range(len(out)):
        out[x] = 0
    for k in range(len(beliefs)):
        source = beliefs[k, row, first : first + len(out)]
        for x in range(len(out)):
            out[x] = max(out[x], source[x])
    for x in range(len(out)):
        out[x] = max(real(1) - (real(1) - out[x]) / real(doubt), real(0))


@kernel
def blur(
    thread: Thread, beliefs: Real3, unary: Real3, floor: float, doubt: float, rows: Int1,
    down: Real1, columns: Int1, across: Real1, work: Real3, out: Real3,
) -> None:  # fmt: skip
    (classes, height, width), real = out.shape, out.dtype.type
    for part in tasks_of(thread, len(work)):
        line, total, margin = work[part, 0], work[part, 1, :width], len(across) // 2
        inner, first = line[margin : margin + width], columns[margin]
        for y in range(part * height // len(work), (part + 1) * height // len(work)):
            for x in range(width):
                total[x] = 0
            for k in range(classes):
                own, known = out[k, y], unary[k, y]
                for x in range(width):
                    inner[x] = own[x] = 0
                for tap in range(len(down)):
                    source, weight = beliefs[k, rows[y + tap], first : first + width], down[tap]
                    for x in range(width):
                        inner[x] += weight * max(source[x], real(1e-12))
                for x in range(margin):
                    line[x] = inner[columns[x] - first]
                    line[margin + width + x] = inner[columns[margin + width + x] - first]
                for tap in range(len(across)):
                    source, weight = line[tap : tap + width], across[tap]
                    for x in range(width):
                        own[x] += weight * source[x]
                for x in range(width):
                    own[x] *= real(known[x] > floor)
                    total[x] += own[x]
            row = rows[y + len(down) // 2]
            _certainty(beliefs, row, first, doubt, inner)
            for k in range(classes):
                own, source = out[k, y], beliefs[k, row, first : first + width]
                for x in range(width):
                    smooth = own[x] / total[x]
                    own[x] = smooth + inner[x] * (source[x] - smooth)
