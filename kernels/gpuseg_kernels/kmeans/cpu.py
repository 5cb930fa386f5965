"""The kernels in Numba. `__init__.py` describes its arguments."""

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Int2,
    Real1,
    Real2,
    Real3,
    Real4,
    Real5,
    Thread,
    iterative,
    kernel,
    piece,
    tasks_of,
)

BLOCK = 512
# The scratch space of one part.
SCRATCH = (3, BLOCK)


def parts(count: int) -> int:
    return min(1 + count // 8192, 64)


@piece
def _trio(points: Array, first: int, start: int, stop: int) -> tuple[Array, Array, Array]:
    """Three features from `first` on. Past the last feature, that one repeats."""
    last = len(points) - 1
    second, third = min(first + 1, last), min(first + 2, last)
    return points[first, start:stop], points[second, start:stop], points[third, start:stop]


@piece
def _nearest(points: Array, start: int, stop: int, centers: Array, scratch: Array) -> None:
    """Leave squared distances in `scratch[0]` and the nearest centres' numbers in `scratch[1]`.

    Features go three to a pass, and the last pass also picks, which keeps the sums in registers.
    """
    best, owner, partial = scratch[0], scratch[1], scratch[2]
    real, features = scratch.dtype.type, len(points)
    for x in range(stop - start):
        best[x], owner[x], partial[x] = np.inf, 0, 0
    for k in range(len(centers)):
        for first in range(0, features, 3):
            a, b, c = _trio(points, first, start, stop)
            to_a, to_b = centers[k, first], centers[k, min(first + 1, features - 1)]
            to_c, number = centers[k, min(first + 2, features - 1)], real(k)
            has_b, has_c, carried = (
                real(first + 1 < features),
                real(first + 2 < features),
                real(first > 0),
            )
            if first + 3 < features:
                for x in range(len(a)):
                    p, q, r = a[x] - to_a, b[x] - to_b, c[x] - to_c
                    partial[x] = carried * partial[x] + p * p + q * q + r * r
                continue
            for x in range(len(a)):
                p, q, r = a[x] - to_a, has_b * (b[x] - to_b), has_c * (c[x] - to_c)
                distance, least = carried * partial[x] + p * p + q * q + r * r, best[x]
                # As arithmetic, since a choice here would compile to a slow masked store.
                owner[x] += real(distance < least) * (number - owner[x])
                best[x] = min(distance, least)


@piece
def _span(part: int, parts: int, count: int) -> range:
    blocks = (count + BLOCK - 1) // BLOCK
    return range(part * blocks // parts * BLOCK, (part + 1) * blocks // parts * BLOCK, BLOCK)


@kernel
def nearest(
    thread: Thread, points: Real3, centers: Real3, scratch: Real4, labels: Int2, distances: Real2
) -> None:
    batch, parts = scratch.shape[:2]
    count = points.shape[2]
    for task in tasks_of(thread, batch * parts):
        b, part = divmod(task, parts)
        work = scratch[b, part]
        for start in _span(part, parts, count):
            stop = min(start + BLOCK, count)
            _nearest(points[b], start, stop, centers[b], work)
            label, distance = labels[b, start:stop], distances[b, start:stop]
            for x in range(stop - start):
                distance[x], label[x] = work[0, x], work[1, x]


@iterative
def tally(
    thread: Thread, points: Real3, weights: Real1, centers: Real4, scratch: Real5, totals: Real5
) -> None:
    batch, restarts, parts = scratch.shape[:3]
    features, count = points.shape[1:]
    zero = points.dtype.type(0)
    for task in tasks_of(thread, batch * restarts * parts):
        run, part = divmod(task, parts)
        b, restart = divmod(run, restarts)
        work, total = scratch[b, restart, part], totals[b, restart, part]
        best, owner = work[0], work[1]
        for k, column in np.ndindex(len(total), features + 2):
            total[k, column] = 0
        for start in _span(part, parts, count):
            stop = min(start + BLOCK, count)
            _nearest(points[b], start, stop, centers[b, restart], work)
            weight = weights[start:stop]
            for k in range(len(total)):
                for first in range(0, features, 3):
                    u, v, w = _trio(points[b], first, start, stop)
                    number = points.dtype.type(k)
                    mass = cost = of_u = of_v = of_w = zero
                    for x in range(len(u)):
                        share = weight[x] * points.dtype.type(owner[x] == number)
                        mass += share
                        cost += share * best[x]
                        of_u += share * u[x]
                        of_v += share * v[x]
                        of_w += share * w[x]
                    if mass == 0:
                        break
                    for offset, moment in enumerate((of_u, of_v, of_w)):
                        if first + offset < features:
                            total[k, first + offset] += moment
                    if first == 0:
                        total[k, features] += mass
                        total[k, features + 1] += cost


@kernel
def move(
    totals: Real5, weight: Real1, tol: float, centers: Real4, cost: Real2, error: Real1
) -> None:
    batch, restarts, clusters, features = centers.shape
    for b in range(batch):
        if error[b] < tol:
            continue
        worst = 0.0
        for r in range(restarts):
            spread = moved = 0.0
            for k in range(clusters):
                row, distance = totals[b, r, 0, k], 0.0
                for part in range(1, totals.shape[2]):
                    for column in range(features + 2):
                        row[column] += totals[b, r, part, k, column]
                spread += row[features + 1]
                for f in range(features if row[features] > 0 else 0):
                    mean = row[f] / row[features]
                    distance += (mean - centers[b, r, k, f]) ** 2
                    centers[b, r, k, f] = mean
                moved = max(moved, distance)
            cost[b, r] = spread / weight[0]
            worst = max(worst, moved / (cost[b, r] + 1e-9))
        error[b] = worst**0.5


@iterative
def seed(thread: Thread, points: Real3, odds: Real3, distances: Real4, centers: Real4) -> None:
    batch, restarts, clusters, features = centers.shape
    for task in tasks_of(thread, batch * restarts):
        b, r = divmod(task, restarts)
        least, partial = distances[b, r, 0], distances[b, r, 1]
        for x in range(len(least)):
            least[x] = 1
        for k in range(clusters):
            own, chosen, best = odds[k, r], 0, points.dtype.type(-1)
            for x in range(len(least)):
                partial[x] = 0
                if least[x] * own[x] > best:
                    chosen, best = x, least[x] * own[x]
            for f in range(features):
                values = points[b, f]
                center = centers[b, r, k, f] = values[chosen]
                for x in range(len(least)):
                    partial[x] += (values[x] - center) * (values[x] - center)
            for x in range(len(least)):
                least[x] = min(least[x], partial[x]) if k else partial[x]
