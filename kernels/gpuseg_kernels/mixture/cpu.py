"""The kernels in Numba. `__init__.py` describes its arguments."""

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Real3,
    Real4,
    Thread,
    iterative,
    kernel,
    piece,
    tasks_of,
)

RUN = 1024


@piece
def _log_part(points: Array, start: int, coefficients: Array, out: Array) -> None:
    """One part's quadratic form, whose products are symmetric."""
    features, count = len(points), len(out)
    for x in range(count):
        out[x] = coefficients[0]
    for i in range(features):
        first, slope = points[i, start : start + count], coefficients[1 + i]
        bend = coefficients[1 + features + i * features + i]
        for x in range(count):
            out[x] += (slope + bend * first[x]) * first[x]
        for j in range(i):
            second, twist = (
                points[j, start : start + count],
                coefficients[1 + features + i * features + j],
            )
            for x in range(count):
                out[x] += (twist + twist) * first[x] * second[x]


@kernel
def shifted_logs(
    thread: Thread, points: Real3, coefficients: Real4, logs: Real4, peaks: Real3
) -> None:
    batch, mixtures, parts, count = logs.shape
    runs = (count + RUN - 1) // RUN
    for task in tasks_of(thread, batch * runs):
        b, run = divmod(task, runs)
        start, stop = run * RUN, min((run + 1) * RUN, count)
        for m in range(mixtures):
            peak = peaks[b, m, start:stop]
            for x in range(stop - start):
                peak[x] = -np.inf
            for k in range(parts):
                own = logs[b, m, k, start:stop]
                _log_part(points[b], start, coefficients[b, m, k], own)
                for x in range(stop - start):
                    peak[x] = max(peak[x], own[x])
            for k in range(parts):
                own = logs[b, m, k, start:stop]
                for x in range(stop - start):
                    own[x] = max(own[x] - peak[x], logs.dtype.type(-30))


@piece
def _term(row: int, column: int, features: int) -> int:
    """Where the product of two of (1, x₁, x₂, …) stands among the terms."""
    return row * features + column if row and column else row + column


@piece
def _invert(matrix: Array) -> float:
    """In place, by Gauss and Jordan. Gives the logarithm of its determinant."""
    size, total = len(matrix), 0.0
    for p in range(size):
        pivot, matrix[p, p] = max(matrix[p, p], 1e-12), 1
        total += np.log(pivot)
        for j in range(size):
            matrix[p, j] /= pivot
        for i in range(size):
            if i != p:
                factor, matrix[i, p] = matrix[i, p], 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[p, j]
    return total


@piece
def _maximize(
    points: Array, own: Array, spare: Array, ridge: float, matrix: Array, out: Array
) -> None:
    """With M the mean of x̃x̃ᵀ for x̃ = (1, x), a part's log density is (1 − x̃ᵀM⁻¹x̃ − log det M) / 2."""
    features, count = points.shape
    for i in range(features + 1):
        first, total = points[max(i - 1, 0)], own.dtype.type(0)
        for x in range(count):
            spare[x] = own[x] * first[x] if i else own[x]
            total += spare[x]
        matrix[i, 0] = matrix[0, i] = total
        for j in range(1, i + 1):
            second, total = points[j - 1], own.dtype.type(0)
            for x in range(count):
                total += spare[x] * second[x]
            matrix[i, j] = matrix[j, i] = total
    mass = matrix[0, 0] = matrix[0, 0] + 1e-6
    for i, j in np.ndindex(features + 1, features + 1):
        matrix[i, j] = matrix[i, j] / mass + (ridge if i == j and i > 0 else 0)
    constant = np.log(mass / count) + (1 - _invert(matrix)) / 2
    for i, j in np.ndindex(features + 1, features + 1):
        out[_term(i, j, features)] = -matrix[i, j] * (1 if (i > 0) != (j > 0) else 0.5)
    out[0] += constant


@iterative
def fit(
    thread: Thread, points: Real3, seeds: Real3, steps: int, ridge: float, members: Real3,
    work: Real3, coefficients: Real3,
) -> None:  # fmt: skip
    (parts, features), count, real = seeds.shape[1:], points.shape[2], points.dtype.type
    for b in tasks_of(thread, len(points)):
        logs, spare = members[b], members[b, parts]
        for step in range(steps):
            for k in range(parts):
                own = logs[k]
                if step:
                    _log_part(points[b], 0, coefficients[b, k], own)
                    continue
                for x in range(count):
                    own[x] = 0
                for f in range(features):
                    values, center, gain = points[b, f], seeds[b, k, f], real(1 / ridge)
                    for x in range(count):
                        own[x] -= gain * (values[x] - center) * (values[x] - center)
            for x in range(count):
                peak, total = logs[0, x], real(0)
                for k in range(parts):
                    peak = max(peak, logs[k, x])
                for k in range(parts):
                    logs[k, x] = np.exp(max(logs[k, x] - peak, real(-30)))
                    total += logs[k, x]
                for k in range(parts):
                    logs[k, x] /= total
            for k in range(parts):
                _maximize(points[b], logs[k], spare, ridge, work[b], coefficients[b, k])
