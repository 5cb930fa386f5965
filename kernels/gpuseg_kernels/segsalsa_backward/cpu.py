"""The kernels in Numba. `__init__.py` describes its arguments."""

import math

import numpy as np
from numba import prange

from gpuseg_kernels.launch.cpu import Array, kernel, piece


@piece
def _add(out: Array, values: Array, scale: float) -> None:
    for x in range(len(values)):
        out[x] += scale * values[x]


@kernel
def advance(
    later_field: Array, later_fit: Array, later_positive: Array, later_edges: Array, scales: Array,
    relaxation: float, out: Array,
) -> None:  # fmt: skip
    batch, axes, classes, depth, height, width = later_edges.shape
    each, relax = classes * depth * height, out.dtype.type(relaxation)
    for index in prange(batch * each):
        b, rest = divmod(np.int64(index), each)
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
def edges(
    to_right: Array, weight: Array, points: Array, later: Array, penalty: Array, rescale: Array,
    scales: Array, stiffness: float, relaxation: float, periodic: bool, to_weight: Array,
    to_points: Array, sums: Array,
) -> None:  # fmt: skip
    batch, axes, classes, depth, height, width = points.shape
    real = points.dtype.type
    for index in prange(batch * depth * height):
        plane, y = divmod(np.int64(index), height)
        b, z = divmod(plane, depth)
        s, work = rescale[b], np.zeros((2, width), points.dtype)
        length, along, share = work[0], work[1], real(1 - relaxation - s)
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
def splits(
    to_right: Array, probabilities: Array, spread: Array, fit: Array, positive: Array,
    later_fit: Array, later_positive: Array, penalty: Array, rescale: Array, relaxation: float,
    to_probabilities: Array, to_fit: Array, to_positive: Array, sums: Array,
) -> None:  # fmt: skip
    batch, classes, depth, height, width = fit.shape
    real = fit.dtype.type
    for index in prange(batch * depth * height):
        plane, y = divmod(np.int64(index), height)
        b, z = divmod(plane, depth)
        s, work = rescale[b], np.zeros((5, width), fit.dtype)
        shifts, lifts, means, turns, widths = work[0], work[1], work[2], work[3], work[4]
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
        to_beta = _fit_back(work.ravel(), spread[b, 0, z, y], real(1 / penalty[b]), uniform)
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
