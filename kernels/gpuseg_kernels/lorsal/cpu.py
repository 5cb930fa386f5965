"""The kernels in Numba. `__init__.py` describes its arguments."""

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Real2,
    Real3,
    Real4,
    Thread,
    iterative,
    piece,
    tasks_of,
)

# The tables `(K, F)` of one sample's scratch space. The result is left in the first.
TABLES = 8


@piece
def _multiply(first: Array, second: Array, out: Array) -> None:
    """out = first secondᵀ."""
    for row in range(len(first)):
        left = first[row]
        for column in range(len(second)):
            right, total = second[column], out.dtype.type(0)
            for i in range(len(left)):
                total += left[i] * right[i]
            out[row, column] = total


@piece
def _shifted_scores(weights: Array, design: Array, scores: Array) -> None:
    """weights · design, less the greatest of each column."""
    for k in range(len(scores)):
        own = scores[k]
        for x in range(len(own)):
            own[x] = 0
        for f in range(len(design)):
            weight, values = weights[k, f], design[f]
            for x in range(len(own)):
                own[x] += weight * values[x]
    for x in range(scores.shape[1]):
        peak = scores[0, x]
        for k in range(len(scores)):
            peak = max(peak, scores[k, x])
        for k in range(len(scores)):
            scores[k, x] -= peak


@iterative
def fit(
    thread: Thread, design: Real3, rows: Real3, targets: Real3, mass: Real2, basis: Real3,
    axes: Real3, curvature: Real2, l1: float, beta: float, passes: int, tol: float, max_iter: int,
    scores: Real3, work: Real4, last: Real2,
) -> None:  # fmt: skip
    classes, (size, count), real = targets.shape[1], design.shape[1:], design.dtype.type
    for b in tasks_of(thread, len(design)):
        split, dual, weights, extrapolated = work[b, 0], work[b, 1], work[b, 2], work[b, 3]
        slope, right, turned, before = work[b, 4], work[b, 5], work[b, 6], work[b, 7]
        own, wanted = scores[b], targets[b]
        scale, streak, objective, error, steps = 1.0, 0.0, 1e300, 1.0, 0
        while steps < max_iter and not error < tol:
            for k, f in np.ndindex(classes, size):
                extrapolated[k, f] = weights[k, f] + streak / (streak + 3) * (
                    weights[k, f] - before[k, f]
                )
                before[k, f] = weights[k, f]
            _shifted_scores(extrapolated, design[b], own)
            for x in range(count):
                total = real(0)
                for k in range(classes):
                    own[k, x] = np.exp(max(own[k, x], real(-60)))
                    total += own[k, x]
                for k in range(classes):
                    own[k, x] = own[k, x] * mass[b, x] / total - wanted[k, x]
            _multiply(own, design[b], slope)

            for _ in range(passes):
                for f in range(size):
                    mean = 0.0
                    for k in range(classes):
                        right[k, f] = (
                            beta * (split[k, f] - extrapolated[k, f]) - dual[k, f] - slope[k, f]
                        )
                        mean += right[k, f] / classes
                    for k in range(classes):
                        right[k, f] -= mean
                        weights[k, f] = extrapolated[k, f] + mean / beta
                _multiply(right, axes[b], turned)
                for k, f in np.ndindex(classes, size):
                    turned[k, f] /= scale * curvature[b, f] + beta
                _multiply(turned, basis[b], right)
                for k, f in np.ndindex(classes, size):
                    weights[k, f] += right[k, f]
                    point, bound = weights[k, f] + dual[k, f] / beta, l1 / beta * (f < size - 1)
                    split[k, f] = point - min(max(point, -bound), bound)
                    dual[k, f] += beta * (weights[k, f] - split[k, f])

            reached = 0.0
            for k, f in np.ndindex(classes, size - 1):
                reached += l1 * abs(weights[k, f])
            _shifted_scores(weights, design[b], own)
            for x in range(count):
                total = real(0)
                for k in range(classes):
                    total += np.exp(max(own[k, x], real(-60)))
                    reached -= wanted[k, x] * own[k, x]
                reached += mass[b, x] * np.log(total)
            fell = reached <= objective
            error += 0.1 * (min(abs(objective - reached) / (reached + 1e-9), 1) - error)
            scale = min(max(0.9 * scale if fell else 2 * scale, 1e-4), 1)
            streak, objective, steps = (streak + 1) * fell, reached, steps + 1
        last[b, 0], last[b, 1] = error, steps
