"""The AITV step in Numba. Work goes a row at a time, in short loops that vectorise."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Bool1,
    Real1,
    Real2,
    Real5,
    Real6,
    Thread,
    kernel,
    piece,
    tasks_of,
)

SHRINKAGES = ("aitv", "tv", "half", "two_thirds")


def parts(shape: Sequence[int]) -> int:
    return math.prod(shape[:-1])


@piece
def _row_index(row: int, channels: int, depth: int, height: int) -> tuple[Any, ...]:
    plane, y = divmod(row, height)
    volume, z = divmod(plane, depth)
    return volume // channels, volume % channels, z, y


@piece
def _add_pull(out: Array, split: Array, dual: Array, penalty: float, scale: float) -> None:
    for x in range(len(split)):
        out[x] += scale * (penalty * split[x] - dual[x])


@kernel
def right_side(
    thread: Thread, target: Real5, weight: Real1, split: Real6, dual: Real6, penalty: Real1,
    scales: Real1, out: Real5,
) -> None:  # fmt: skip
    batch, axes, channels, depth, height, width = split.shape
    for index in tasks_of(thread, batch * channels * depth * height):
        b, c, z, y = _row_index(index, channels, depth, height)
        row, source, delta = out[b, c, z, y], target[b, c, z, y], penalty[b]
        for x in range(width):
            row[x] = weight[b] * source[x]
        margin = row[width:]
        for x in range(len(margin)):
            margin[x] = 0
        # Index −1 wraps. Without wrapping, the last edge of each axis is always 0.
        for axis in range(axes):
            w, v, scale = split[b, axis, c], dual[b, axis, c], scales[axis]
            _add_pull(row, w[z, y], v[z, y], delta, -scale)
            if axis == axes - 1:
                _add_pull(row[1:], w[z, y, :-1], v[z, y, :-1], delta, scale)
                row[0] += scale * (delta * w[z, y, -1] - v[z, y, -1])
            elif axis == axes - 2:
                _add_pull(row, w[z, y - 1], v[z, y - 1], delta, scale)
            else:
                _add_pull(row, w[z - 1, y], v[z - 1, y], delta, scale)


@piece
def _shrinkage_point(
    split: Array, dual: Array, neighbor: Array, here: Array, scale: float, beta: float
) -> None:
    for x in range(len(neighbor)):
        split[x] = scale * (neighbor[x] - here[x]) + beta * dual[x]


@piece
def _ascend(
    split: Array, dual: Array, neighbor: Array, here: Array, scale: float, penalty: float
) -> float:
    unmet = split.dtype.type(0)
    for x in range(len(neighbor)):
        mismatch = scale * (neighbor[x] - here[x]) - split[x]
        dual[x] += penalty * mismatch
        unmet += mismatch * mismatch
    return unmet


@piece
def _soft(value: float, beta: float) -> float:
    return value - min(max(value, -beta), beta)


@piece
def _l1_minus_l2(
    a: float, b: float, c: float, beta: float, relief: float, zero: float
) -> tuple[float, float, float]:
    """The proximal map of one vector; `relief` is αβ. Both cases are computed, to avoid a jump."""
    p, q, r = _soft(a, beta), _soft(b, beta), _soft(c, beta)
    length = np.sqrt(p * p + q * q + r * r)
    factor = (length + relief) / length
    first = (abs(a) >= abs(b)) & (abs(a) >= abs(c))
    second = (abs(b) > abs(a)) & (abs(b) >= abs(c))
    a = _soft(a, beta - relief) if first else zero
    b = _soft(b, beta - relief) if second else zero
    c = zero if first | second else _soft(c, beta - relief)
    dense = length > zero
    return p * factor if dense else a, q * factor if dense else b, r * factor if dense else c


@piece
def _power_factor(shrinkage: int, ratio: float) -> float:
    """What TV^p multiplies a vector by, from its length over the scale that β sets."""
    if shrinkage == 2:
        if ratio <= 1.5:
            return 0.0
        return 2 / 3 * (1 + math.cos(2 / 3 * (math.pi - math.acos((ratio / 3) ** -1.5 / 4))))
    if ratio <= 2 / 3 * 3**0.25:
        return 0.0
    root = math.sqrt(4 / 3 * math.cosh(math.acosh(27 / 16 * ratio * ratio) / 3))
    return ((root + math.sqrt(2 * ratio / root - root * root)) / 2) ** 3 / ratio


@piece
def _shrink_rows(
    a: Array, b: Array, c: Array, axes: int, shrinkage: int, beta: float, alpha: float
) -> None:
    """Apply the proximal map in place. `c` is the third component, if there are three axes."""
    zero = a.dtype.type(0)
    if shrinkage == 0 and axes == 2:
        for x in range(len(a)):
            a[x], b[x], _ = _l1_minus_l2(a[x], b[x], zero, beta, alpha * beta, zero)
    elif shrinkage == 0:
        for x in range(len(a)):
            a[x], b[x], c[x] = _l1_minus_l2(a[x], b[x], c[x], beta, alpha * beta, zero)
    elif shrinkage == 1:
        for x in range(len(a)):
            length = math.sqrt(a[x] * a[x] + b[x] * b[x] + (c[x] * c[x] if axes == 3 else zero))
            factor = max(length - beta, zero) / max(length, beta)
            a[x] *= factor
            b[x] *= factor
            if axes == 3:
                c[x] *= factor
    else:
        unit = beta ** (2 / 3) if shrinkage == 2 else (2 * beta) ** 0.75
        for x in range(len(a)):
            length = math.sqrt(a[x] * a[x] + b[x] * b[x] + (c[x] * c[x] if axes == 3 else zero))
            scale = _power_factor(shrinkage, length / unit)
            a[x] *= scale
            b[x] *= scale
            if axes == 3:
                c[x] *= scale


@piece
def _next(index: int, length: int, periodic: bool) -> int:
    return index + 1 if index + 1 < length else 0 if periodic else index


@kernel
def shrink(
    thread: Thread, solved: Real5, image: Real5, split: Real6, dual: Real6, penalty: Real1,
    alpha: Real1, scales: Real1, periodic: bool, shrinkage: int, running: Bool1, sums: Real2,
) -> None:  # fmt: skip
    batch, axes, channels, depth, height, width = split.shape
    last = axes - 1
    for index in tasks_of(thread, batch * channels * depth * height):
        b, c, z, y = _row_index(index, channels, depth, height)
        if not running[b]:
            continue
        delta = penalty[b]
        beta = split.dtype.type(1) / delta
        here = solved[b, c, z, y, :width]
        below = solved[b, c, z, _next(y, height, periodic), :width]
        behind = solved[b, c, _next(z, depth, periodic), y, :width]
        end = scales[last] * (here[_next(width - 1, width, periodic)] - here[-1])

        for axis in range(axes):
            neighbor = here[1:] if axis == last else below if axis == last - 1 else behind
            w, v = split[b, axis, c, z, y], dual[b, axis, c, z, y]
            _shrinkage_point(w, v, neighbor, here, scales[axis], beta)
        w, v = split[b, last, c, z, y], dual[b, last, c, z, y]
        w[-1] = end + beta * v[-1]

        _shrink_rows(split[b, 0, c, z, y], split[b, 1, c, z, y], w, axes, shrinkage, beta, alpha[b])

        v[-1] += delta * (end - w[-1])
        unmet = (end - w[-1]) * (end - w[-1])
        for axis in range(axes):
            neighbor = here[1:] if axis == last else below if axis == last - 1 else behind
            w, v = split[b, axis, c, z, y], dual[b, axis, c, z, y]
            unmet += _ascend(w, v, neighbor, here, scales[axis], delta)

        previous = image[b, c, z, y]
        change = size = split.dtype.type(0)
        for x in range(width):
            change += (here[x] - previous[x]) * (here[x] - previous[x])
            size += here[x] * here[x]
            previous[x] = here[x]
        sums[0, index], sums[1, index], sums[2, index] = change, unmet, size


@kernel
def refit(
    thread: Thread, blurred: Real5, data: Real5, fit: Real5, dual: Real5, penalty: Real1,
    fidelity: Real1, poisson: bool, running: Bool1, sums: Real2,
) -> None:  # fmt: skip
    batch, channels, depth, height, width = data.shape
    for index in tasks_of(thread, batch * channels * depth * height):
        b, c, z, y = _row_index(index, channels, depth, height)
        if not running[b]:
            continue
        u, f, w, v = blurred[b, c, z, y], data[b, c, z, y], fit[b, c, z, y], dual[b, c, z, y]
        rho = penalty[b]
        beta, one_half = fidelity[b] / rho, data.dtype.type(0.5)
        unmet = data.dtype.type(0)
        for x in range(width):
            value = u[x] + v[x] / rho
            if poisson:
                half = (value - beta) * one_half
                root = max(math.sqrt(half * half + beta * f[x]), data.dtype.type(1e-12))
                w[x] = half + root if half > 0 else beta * f[x] / (root - half)
            else:
                w[x] = f[x] + _soft(value - f[x], beta)
            mismatch = u[x] - w[x]
            v[x] += rho * mismatch
            unmet += mismatch * mismatch
        sums[1, index] += unmet


@kernel
def conclude(
    sums: Real2, penalty: Real1, fidelity: Real1, growth: float, cap: float, running: Bool1,
    out: Real2,
) -> None:  # fmt: skip
    each = sums.shape[1] // len(penalty)
    for b in range(len(penalty)):
        change = unmet = size = 0.0
        for row in range(b * each, (b + 1) * each):
            change, unmet, size = change + sums[0, row], unmet + sums[1, row], size + sums[2, row]
        out[0, b] = min(penalty[b] * growth, cap * fidelity[b]) if running[b] else penalty[b]
        out[1, b] = math.sqrt(max(change, unmet) / max(size, 1e-12))
