"""The kernels in Numba. `__init__.py` describes its arguments."""

import math
from collections.abc import Sequence
from typing import Any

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


def parts(shape: Sequence[int]) -> int:
    return math.prod(shape[:-1])


@piece
def _row_index(row: int, depth: int, height: int) -> tuple[Any, ...]:
    plane, y = divmod(row, height)
    return plane // depth, plane % depth, y


@piece
def _positive(value: float, fixed: float, k: float, zero: float, one: float) -> float:
    return max(value, zero) if fixed < zero else one if fixed == k else zero


@kernel
def measure(
    thread: Thread, probabilities: Real5, spread: Real5, weight: Real5, fit: Real5, edges: Real6,
    penalty: Real1, stiffness: float, maps: Real5,
) -> None:  # fmt: skip
    batch, axes, classes, depth, height, width = edges.shape
    real = maps.dtype.type
    for index in tasks_of(thread, batch * depth * height):
        b, z, y = _row_index(index, depth, height)
        total, inner, length = maps[b, z, y, 0], maps[b, z, y, 1], maps[b, z, y, 2]
        for x in range(width):
            total[x] = inner[x] = length[x] = 0
        for k in range(classes):
            nu, p = fit[b, k, z, y], probabilities[b, k, z, y]
            for x in range(width):
                total[x] += nu[x]
                inner[x] += nu[x] * p[x]
            for axis in range(axes):
                nu = edges[b, axis, k, z, y]
                for x in range(width):
                    length[x] += nu[x] * nu[x]
        beta, share, tiny = real(1 / penalty[b]), real(1 / classes), real(1e-12)
        squared, strength = spread[b, 0, z, y], weight[b, 0, z, y]
        for x in range(width):
            shift = (real(1) - total[x]) * share
            half, push = (inner[x] + shift) * real(0.5), beta * squared[x]
            root = max(math.sqrt(half * half + push), tiny)
            lift = beta / max(half + root if half > 0 else push / (root - half), tiny)
            total[x], inner[x] = shift - lift * share, lift
        scale = real(beta / stiffness)
        for x in range(width):
            norm = max(math.sqrt(length[x]), tiny)
            length[x] = max(norm - scale * strength[x], real(0)) / norm


@piece
def _add_pull(out: Array, nu: Array, keep: Array, rescale: float, scale: float) -> None:
    for x in range(len(nu)):
        out[x] += scale * nu[x] * (keep[x] + rescale * keep[x] - rescale)


@kernel
def right_side(
    thread: Thread, probabilities: Real5, fixed: Real5, fit: Real5, positive: Real5, edges: Real6,
    maps: Real5, rescale: Real1, scales: Real1, out: Real5,
) -> None:  # fmt: skip
    batch, axes, classes, depth, height, width = edges.shape
    real = maps.dtype.type
    for index in tasks_of(thread, batch * depth * height):
        b, z, y = _row_index(index, depth, height)
        shift, lift, keep = maps[b, z, y, 0], maps[b, z, y, 1], maps[b, z, y, 2]
        s, mark = rescale[b], fixed[b, 0, z, y]
        for k in range(classes):
            row, p = out[b, k, z, y], probabilities[b, k, z, y]
            first, second = fit[b, k, z, y], positive[b, k, z, y]
            for x in range(width):
                u = _positive(second[x], mark[x], real(k), real(0), real(1))
                move = shift[x] + lift[x] * p[x]
                row[x] = first[x] + move + u + s * (move + u - second[x])
            margin = row[width:]
            for x in range(len(margin)):
                margin[x] = 0
            # Index −1 wraps. Without wrapping, the last edge of each axis is always 0.
            for axis in range(axes):
                nu, scale = edges[b, axis, k], scales[axis]
                _add_pull(row, nu[z, y], keep, s, -scale)
                if axis == axes - 1:
                    _add_pull(row[1:], nu[z, y, :-1], keep, s, scale)
                    _add_pull(row, nu[z, y, -1:], keep[-1:], s, scale)
                elif axis == axes - 2:
                    _add_pull(row, nu[z, y - 1], maps[b, z, y - 1, 2], s, scale)
                else:
                    _add_pull(row, nu[z - 1, y], maps[b, z - 1, y, 2], s, scale)


@piece
def _move_edges(
    nu: Array, keep: Array, neighbor: Array, here: Array, scale: float, rescale: float, relax: float
) -> float:
    unmet = nu.dtype.type(0)
    for x in range(len(neighbor)):
        u = nu[x] * keep[x]
        mismatch = scale * (neighbor[x] - here[x]) - u
        nu[x] = u - rescale * (u - nu[x]) + relax * mismatch
        unmet += mismatch * mismatch
    return unmet


@kernel
def advance(
    thread: Thread, solved: Real5, probabilities: Real5, fixed: Real5, field: Real5, fit: Real5,
    positive: Real5, edges: Real6, maps: Real5, rescale: Real1, scales: Real1, relaxation: float,
    periodic: bool, running: Bool1, sums: Real2,
) -> None:  # fmt: skip
    batch, axes, classes, depth, height, width = edges.shape
    real = maps.dtype.type
    for index in tasks_of(thread, batch * depth * height):
        b, z, y = _row_index(index, depth, height)
        if not running[b]:
            continue
        shift, lift, keep = maps[b, z, y, 0], maps[b, z, y, 1], maps[b, z, y, 2]
        s, mark, relax = rescale[b], fixed[b, 0, z, y], real(relaxation)
        below = (y + 1) % height if periodic else min(y + 1, height - 1)
        behind = (z + 1) % depth if periodic else min(z + 1, depth - 1)
        unmet = change = real(0)
        for k in range(classes):
            here, previous, p = (
                solved[b, k, z, y, :width],
                field[b, k, z, y],
                probabilities[b, k, z, y],
            )
            first, second = fit[b, k, z, y], positive[b, k, z, y]
            for x in range(width):
                move = shift[x] + lift[x] * p[x]
                mismatch = here[x] - first[x] - move
                first[x] += move - s * move + relax * mismatch
                unmet += mismatch * mismatch
            for x in range(width):
                u = _positive(second[x], mark[x], real(k), real(0), real(1))
                mismatch = here[x] - u
                second[x] = u - s * (u - second[x]) + relax * mismatch
                unmet += mismatch * mismatch
                change += (here[x] - previous[x]) * (here[x] - previous[x])
                previous[x] = here[x]
            for axis in range(axes):
                nu, scale = edges[b, axis, k, z, y], scales[axis]
                if axis == axes - 1:
                    neighbor, beyond = here[1:], here[:1] if periodic else here[-1:]
                    unmet += _move_edges(nu[-1:], keep[-1:], beyond, here[-1:], scale, s, relax)
                elif axis == axes - 2:
                    neighbor = solved[b, k, z, below, :width]
                else:
                    neighbor = solved[b, k, behind, y, :width]
                unmet += _move_edges(nu, keep, neighbor, here, scale, s, relax)
        sums[0, index], sums[1, index] = unmet, change


@kernel
def conclude(
    sums: Real2, penalty: Real1, rescale: Real1, steps: Real1, pixels: float, imbalance: float,
    every: int, until: int, out: Real2,
) -> None:  # fmt: skip
    each = sums.shape[1] // len(penalty)
    for b in range(len(penalty)):
        unmet = change = 0.0
        for row in range(b * each, (b + 1) * each):
            unmet, change = unmet + sums[0, row], change + sums[1, row]
        following, count = penalty[b] / rescale[b], steps[b] + 1
        primal, dual = math.sqrt(unmet / pixels), following * math.sqrt(change / pixels)
        factor = 0.5 if primal > imbalance * dual else 2.0 if dual > imbalance * primal else 1.0
        out[0, b], out[2, b], out[3, b] = following, count, max(primal, dual)
        out[1, b] = factor if count % every == 0 and count <= until else 1.0
