"""The kernels in Numba. `__init__.py` describes its arguments."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Real1,
    Real2,
    Real3,
    Real5,
    Real6,
    Thread,
    kernel,
    piece,
    scratch,
    tasks_of,
)

if TYPE_CHECKING:
    from torch import Tensor


@piece
def _add(out: Array, values: Array, scale: float) -> None:
    for x in range(len(values)):
        out[x] += scale * values[x]


@kernel
def advance(
    thread: Thread, later_field: Real5, later_fit: Real5, later_positive: Real5, later_edges: Real6,
    scales: Real1, relaxation: float, out: Real5,
) -> None:  # fmt: skip
    batch, axes, classes, depth, height, width = later_edges.shape
    each, relax = classes * depth * height, out.dtype.type(relaxation)
    for index in tasks_of(thread, batch * each):
        b, rest = divmod(index, each)
        k, z, y = rest // (depth * height), rest // height % depth, rest % height
        row, field = out[b, k, z, y], later_field[b, k, z, y]
        fit, positive, margin = later_fit[b, k, z, y], later_positive[b, k, z, y], row[width:]
        for x in range(width):
            row[x] = field[x] + relax * (fit[x] + positive[x])
        for x in range(len(margin)):
            margin[x] = 0
        # Index −1 wraps. Without wrapping, the last edge of each axis is always 0.
        for axis in range(axes):
            edges, scale = later_edges[b, axis, k], relax * scales[axis]
            _add(row, edges[z, y], -scale)
            if axis == axes - 1:
                _add(row[1:], edges[z, y, :-1], scale)
                row[0] += scale * edges[z, y, -1]
            else:
                _add(row, edges[z, y - 1] if axis == axes - 2 else edges[z - 1, y], scale)


@piece
def _to_split(
    out: Array, neighbor: Array, here: Array, later: Array, scale: float, share: float
) -> None:
    for x in range(len(neighbor)):
        out[x] = scale * (neighbor[x] - here[x]) + share * later[x]


@kernel
def _edges(
    thread: Thread, to_right: Real5, weight: Real5, points: Real6, later: Real6, penalty: Real1,
    rescale: Real1, scales: Real1, stiffness: float, relaxation: float, periodic: bool,
    to_weight: Real5, to_points: Real6, sums: Real2, work: Real3,
) -> None:  # fmt: skip
    batch, axes, classes, depth, height, width = points.shape
    real = points.dtype.type
    for index in tasks_of(thread, batch * depth * height):
        plane, y = divmod(index, height)
        b, z = divmod(plane, depth)
        s, length, along = rescale[b], work[thread[0], 0], work[thread[0], 1]
        for x in range(width):
            length[x] = along[x] = 0
        share = real(1 - relaxation - s)
        below = (y + 1) % height if periodic else min(y + 1, height - 1)
        behind = (z + 1) % depth if periodic else min(z + 1, depth - 1)
        for axis in range(axes):
            scale = real(stiffness * (1 + s) * scales[axis])
            for k in range(classes):
                here, out = to_right[b, k, z, y, :width], to_points[b, axis, k, z, y]
                nu, g = points[b, axis, k, z, y], later[b, axis, k, z, y]
                if axis == axes - 1:
                    neighbor, beyond = here[1:], here[0] if periodic else here[-1]
                    out[-1] = scale * (beyond - here[-1]) + share * g[-1]
                elif axis == axes - 2:
                    neighbor = to_right[b, k, z, below, :width]
                else:
                    neighbor = to_right[b, k, behind, y, :width]
                _to_split(out, neighbor, here, g, scale, share)
                for x in range(width):
                    length[x] += nu[x] * nu[x]
                    along[x] += nu[x] * out[x]
        strength, to_strength = weight[b, 0, z, y], to_weight[b, 0, z, y]
        reach, lost, to_reach = real(1 / (penalty[b] * stiffness)), real(s / (1 + s)), real(0)
        for x in range(width):
            norm, bound = max(math.sqrt(length[x]), real(1e-12)), reach * strength[x]
            outward = along[x] / norm if norm > bound else real(0)
            length[x] = max(norm - bound, real(0)) / norm - lost
            along[x] = outward * (bound / norm) / norm
            to_strength[x] = -outward * reach
            to_reach -= outward * strength[x]
        direct = s + lost * share
        for axis in range(axes):
            for k in range(classes):
                out, nu, g = (
                    to_points[b, axis, k, z, y],
                    points[b, axis, k, z, y],
                    later[b, axis, k, z, y],
                )
                for x in range(width):
                    out[x] = length[x] * out[x] + along[x] * nu[x] + direct * g[x]
        sums[0, index] = to_reach / stiffness


def edges(
    to_right: Tensor, weight: Tensor, points: Tensor, later: Tensor, penalty: Tensor,
    rescale: Tensor, scales: Tensor, stiffness: float, relaxation: float, periodic: bool,
    to_weight: Tensor, to_points: Tensor, sums: Tensor,
) -> None:  # fmt: skip
    _edges(
        to_right, weight, points, later, penalty, rescale, scales, stiffness, relaxation, periodic,
        to_weight, to_points, sums, scratch(points, 2, points.shape[-1]),
    )  # fmt: skip


@piece
def _fit_back(work: Array, squared: Array, beta: float, uniform: float) -> float:
    """Turn a row's sums over the classes into the factors that every class shares."""
    real, to_beta = work.dtype.type, work.dtype.type(0)
    tiny, span = real(1e-12), np.uint64(len(work) // 5)
    shifts, lifts, means = work[:span], work[span:], work[span + span :]
    turns, widths = means[span:], means[span + span :]
    for x in range(len(squared)):
        shifts[x] = (real(1) - shifts[x]) * uniform
        lifts[x] = (lifts[x] + shifts[x]) * real(0.5)
    for x in range(len(squared)):
        half, push = lifts[x], beta * squared[x]
        root = max(math.sqrt(half * half + push), tiny)
        lifts[x] = max(half + root if half > 0 else push / (root - half), tiny)
        widths[x] = root + root
    for x in range(len(squared)):
        inverse = real(1) / lifts[x]
        turn = -turns[x] * beta * inverse / widths[x] if lifts[x] > tiny else real(0)
        to_beta += (turns[x] + turn * squared[x]) * inverse
        lifts[x], turns[x] = beta * inverse, turn
    for x in range(len(squared)):
        widths[x] = (turns[x] + turns[x]) * lifts[x]
        means[x] = (means[x] + turns[x]) * uniform
    return to_beta


@kernel
def _splits(
    thread: Thread, to_right: Real5, probabilities: Real5, spread: Real5, fit: Real5,
    positive: Real5, later_fit: Real5, later_positive: Real5, penalty: Real1, rescale: Real1,
    relaxation: float, to_probabilities: Real5, to_fit: Real5, to_positive: Real5, sums: Real2,
    work: Real2,
) -> None:  # fmt: skip
    batch, classes, depth, height, width = fit.shape
    real = fit.dtype.type
    for index in tasks_of(thread, batch * depth * height):
        plane, y = divmod(index, height)
        b, z = divmod(plane, depth)
        s, rows = rescale[b], work[thread[0]]
        for x in range(len(rows)):
            rows[x] = 0
        shifts, lifts, means = rows, rows[width:], rows[2 * width :]
        turns, widths = rows[3 * width :], rows[4 * width :]
        gain, share, uniform = real(1 + s), real(1 - relaxation - s), real(1 / classes)
        for k in range(classes):
            h, nu, g, p = (
                to_right[b, k, z, y],
                fit[b, k, z, y],
                later_fit[b, k, z, y],
                probabilities[b, k, z, y],
            )
            for x in range(width):
                shifts[x] += nu[x]
                lifts[x] += nu[x] * p[x]
            for x in range(width):
                to_u = gain * h[x] + share * g[x]
                means[x] += to_u
                turns[x] += to_u * (p[x] - uniform)
        to_beta = _fit_back(rows, spread[b, 0, z, y], real(1 / penalty[b]), uniform)
        for k in range(classes):
            h, nu, g, p = (
                to_right[b, k, z, y],
                fit[b, k, z, y],
                later_fit[b, k, z, y],
                probabilities[b, k, z, y],
            )
            out = to_fit[b, k, z, y]
            for x in range(width):
                out[x] = h[x] + (share + s) * g[x] + turns[x] * p[x] - means[x]
            out = to_probabilities[b, k, z, y]
            for x in range(width):
                out[x] = lifts[x] * (gain * h[x] + share * g[x]) + turns[x] * (nu[x] + shifts[x])
            for x in range(width):
                out[x] += widths[x] * (p[x] - uniform)
            out, nu, g = to_positive[b, k, z, y], positive[b, k, z, y], later_positive[b, k, z, y]
            for x in range(width):
                out[x] = h[x] + (share + s) * g[x] if nu[x] >= 0 else s * (g[x] - h[x])
        sums[1, index] = to_beta


def splits(
    to_right: Tensor, probabilities: Tensor, spread: Tensor, fit: Tensor, positive: Tensor,
    later_fit: Tensor, later_positive: Tensor, penalty: Tensor, rescale: Tensor, relaxation: float,
    to_probabilities: Tensor, to_fit: Tensor, to_positive: Tensor, sums: Tensor,
) -> None:  # fmt: skip
    _splits(
        to_right, probabilities, spread, fit, positive, later_fit, later_positive, penalty, rescale,
        relaxation, to_probabilities, to_fit, to_positive, sums, scratch(fit, 5 * fit.shape[-1]),
    )  # fmt: skip
