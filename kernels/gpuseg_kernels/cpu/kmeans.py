"""Assignment of points `(B, F, N)` to centres, a block of points at a time."""

import numpy as np
from numba import prange

from gpuseg_kernels.cpu.launch import Array, kernel, piece

BLOCK = 512
# The scratch space of one part.
SCRATCH = (3, BLOCK)


def parts(count: int) -> int:
    """How many shares a pass has. They depend on the size alone, so sums do not on the threads."""
    return min(1 + count // 8192, 64)


@piece
def _nearest(points: Array, start: int, stop: int, centers: Array, scratch: Array) -> None:
    """Leave squared distances in `scratch[0]` and the nearest centres' numbers in `scratch[1]`."""
    best, owner, distance = scratch[0], scratch[1], scratch[2]
    size = stop - start
    for k in range(len(centers)):
        for x in range(size):
            distance[x] = 0
        for feature in range(len(points)):
            row, center = points[feature, start:stop], centers[k, feature]
            for x in range(size):
                distance[x] += (row[x] - center) * (row[x] - center)
        number = scratch.dtype.type(k)
        for x in range(size):
            closer = (k == 0) | (distance[x] < best[x])
            best[x] = distance[x] if closer else best[x]
            owner[x] = number if closer else owner[x]


@piece
def _span(part: int, parts: int, count: int) -> range:
    blocks = (count + BLOCK - 1) // BLOCK
    return range(part * blocks // parts * BLOCK, (part + 1) * blocks // parts * BLOCK, BLOCK)


@kernel
def nearest(points: Array, centers: Array, scratch: Array, labels: Array, distances: Array) -> None:
    """For centres `(B, K, F)`. `scratch` is `(B, parts, 3, BLOCK)`."""
    batch, parts = scratch.shape[:2]
    count = points.shape[2]
    for task in prange(batch * parts):
        b, part = divmod(np.int64(task), parts)
        work = scratch[b, part]
        for start in _span(part, parts, count):
            stop = min(start + BLOCK, count)
            _nearest(points[b], start, stop, centers[b], work)
            label, distance = labels[b, start:stop], distances[b, start:stop]
            for x in range(stop - start):
                distance[x], label[x] = work[0, x], work[1, x]


@kernel
def tally(points: Array, weights: Array, centers: Array, scratch: Array, totals: Array) -> None:
    """For centres `(B, R, K, F)`, add up each cluster's points, weights and squared distances.

    `totals` is `(B, R, parts, K, F + 2)`, and `scratch` is `(B, R, parts, 3, BLOCK)`.
    """
    batch, restarts, parts = scratch.shape[:3]
    features, count = points.shape[1:]
    zero = points.dtype.type(0)
    for task in prange(batch * restarts * parts):
        run, part = divmod(np.int64(task), parts)
        b, restart = divmod(run, restarts)
        work, total = scratch[b, restart, part], totals[b, restart, part]
        best, owner, share = work[0], work[1], work[2]
        for start in _span(part, parts, count):
            stop = min(start + BLOCK, count)
            _nearest(points[b], start, stop, centers[b, restart], work)
            weight = weights[start:stop]
            for k in range(len(total)):
                number, mass, cost = points.dtype.type(k), zero, zero
                for x in range(stop - start):
                    share[x] = weight[x] * (points.dtype.type(1) if owner[x] == number else zero)
                    mass += share[x]
                    cost += share[x] * best[x]
                if mass == 0:
                    continue
                total[k, features] += mass
                total[k, features + 1] += cost
                for feature in range(features):
                    row, moment = points[b, feature, start:stop], zero
                    for x in range(stop - start):
                        moment += share[x] * row[x]
                    total[k, feature] += moment
