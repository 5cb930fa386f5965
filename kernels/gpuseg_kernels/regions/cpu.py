"""The kernels in Numba. `__init__.py` describes their arguments."""

import math

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Int1,
    Int2,
    Real1,
    Real2,
    Real3,
    Real4,
    Thread,
    kernel,
    tasks_of,
)


@kernel
def add_up(thread: Thread, values: Real3, labels: Int2, totals: Real4) -> None:
    (batch, parts, regions, _), (features, count) = totals.shape, values.shape[1:]
    for task in tasks_of(thread, batch * parts):
        b, part = divmod(task, parts)
        own, total = labels[b], totals[b, part]
        start, end = np.uint64(part * count // parts), np.uint64((part + 1) * count // parts)
        while start < end:
            label, stop = own[start], start + np.uint64(1)
            while stop < end and own[stop] == label:
                stop += np.uint64(1)
            if 0 <= label < regions:
                for f in range(features):
                    run = values.dtype.type(0)
                    for x in range(start, stop):
                        run += values[b, f, x]
                    total[label, f] += run
                total[label, features] += stop - start
            start = stop


@kernel
def nearest_neighbors(
    labels: Int1, samples: Int1, beside: Int2, centers: Real3, features: Real2, chosen: Int1,
    distances: Real1,
) -> None:  # fmt: skip
    for pixel in range(len(samples)):
        best, least = -1, np.inf
        for side in range(len(beside)):
            label = labels[beside[side, pixel]]
            if label < 0 or label == best:
                continue
            squares = 0.0
            for f in range(features.shape[1]):
                squares += (centers[samples[pixel], label, f] - features[pixel, f]) ** 2
            if squares < least:
                best, least = label, squares
        chosen[pixel], distances[pixel] = best, math.sqrt(least)
