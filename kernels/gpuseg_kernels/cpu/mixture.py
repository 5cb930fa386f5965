"""Gaussian mixtures of a few features."""

import numpy as np
from numba import prange

from gpuseg_kernels.cpu.launch import Array, kernel, piece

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
def shifted_logs(points: Array, coefficients: Array, logs: Array, peaks: Array) -> None:
    """For coefficients `(B, M, K, terms)`: each part's log, less its mixture's greatest, and from −30."""
    batch, mixtures, parts, count = logs.shape
    runs = (count + RUN - 1) // RUN
    for task in prange(batch * runs):
        b, run = divmod(np.int64(task), runs)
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
