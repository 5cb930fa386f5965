"""The edge shrinkage of PFE on a pixel graph. Planes are flat, as in `graph`."""

import numpy as np
from numba import prange

from gpuseg_kernels.cpu.launch import Array, kernel

_RUN = 2048


@kernel
def shrink(
    weights: Array, shifts: Array, y: Array, bound: Array, dual: Array, flow: Array, out: Array
) -> None:
    """E ← clip(My + E, ±bound) in `dual` `(B, C, O, N)`, and out = Mᵀ(old E − 2 · new E).

    `flow` is scratch like `y`, `(B, C, N)`. A task takes a whole channel, so none shares `out`.
    """
    batch, channels, count = y.shape
    for task in prange(batch * channels):
        b, c = divmod(np.int64(task), channels)
        signal, total, moved, limit = y[b, c], out[b, c], flow[b, c], bound[b]
        for i in range(count):
            total[i] = 0
        for start in range(0, count, _RUN):
            for index in range(len(shifts)):
                shift = shifts[index]
                stop = max(min(start + _RUN, count - shift), start)
                w, e = weights[b, index, start:stop], dual[b, c, index, start:stop]
                here, there = signal[start:stop], signal[start + shift :]
                first, second = total[start:stop], total[start + shift :]
                for i in range(stop - start):
                    clipped = min(max(e[i] + w[i] * (here[i] - there[i]), -limit), limit)
                    moved[i] = w[i] * (e[i] - clipped - clipped)
                    e[i] = clipped
                for i in range(stop - start):
                    first[i] += moved[i]
                for i in range(stop - start):
                    second[i] -= moved[i]
