"""Column solves for `gpuseg.ops.screened_poisson`, on planes whose rows are in the frequency domain.

Each column is a system (s + L) u = x, with L the second difference. It factors into exponential
smoothing down the column and up again, which vectorises across columns and needs no pivots.
"""

import math

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Real1,
    Real2,
    Real3,
    Real4,
    Thread,
    iterative,
    kernel,
    piece,
    tasks_of,
)

# Rows of a block of `tables`: what depends on the column alone, then two running values.
_RATE, _GAIN, _DECAY, _FILL, _DOWN, _UP = range(6)
TABLES = 6


@piece
def _rate(shift: float) -> float:
    """1 − r, where r + 1/r = 2 + shift, without cancellation."""
    return shift / (math.sqrt(shift + shift * shift / 4) + shift / 2)


@piece
def _follow(value: Array, row: Array, rate: Array, tiny: float) -> None:
    for x in range(len(row)):
        value[x] += rate[x] * (row[x] - value[x] + tiny)


@piece
def _follow_in_place(value: Array, row: Array, rate: Array, tiny: float) -> None:
    for x in range(len(row)):
        row[x] = value[x] = value[x] + rate[x] * (row[x] - value[x] + tiny)


@piece
def _solve(block: Array, tables: Array, periodic: bool) -> None:
    """Smooth the columns of `block` down and up, in place, with unit gain."""
    rate, decay, fill = tables[_RATE], tables[_DECAY], tables[_FILL]
    down, up = tables[_DOWN], tables[_UP]
    height, width = block.shape
    # Keeps a decaying tail clear of slow subnormal numbers, which in float64 it seldom reaches.
    tiny = block.dtype.type(1e-25 if block.itemsize == 4 else 0)
    for x in range(width):
        down[x] = up[x] = 0
    # The value that enters from above is a geometric sum over the endless repeated column.
    for y in range(height):
        _follow(down, block[y], rate, tiny)
        if not periodic:
            _follow(up, block[height - 1 - y], rate, tiny)
    for x in range(width):
        down[x] = fill[x] * (down[x] if periodic else up[x] + decay[x] * down[x])
    for y in range(height):
        _follow_in_place(down, block[y], rate, tiny)
    if periodic:
        for y in range(height - 1, -1, -1):
            _follow(up, block[y], rate, tiny)
        for x in range(width):
            down[x] = fill[x] * up[x]
    for y in range(height - 1, -1, -1):
        _follow_in_place(down, block[y], rate, tiny)


@piece
def _coefficients(
    plane: int, planes: int, weight: Array, stiffness: Array, depth_shift: Array
) -> tuple[float, float]:
    """A plane's system is stiffness · (shift + L); return the shift and the stiffness."""
    sample = plane // (planes // len(weight))
    shift = weight[sample] / stiffness[sample] + depth_shift[plane % len(depth_shift)]
    return shift, stiffness[sample]


@piece
def _fill_tables(
    tables: Array,
    eigenvalues: Array,
    shift: float,
    stiffness: float,
    along: float,
    height: int,
    periodic: bool,
) -> None:
    for x in range(len(eigenvalues)):
        rate = _rate(np.float64(shift + eigenvalues[x]) / along)
        exponent = height * math.log1p(-rate)
        tables[_RATE, x] = rate
        tables[_GAIN, x] = 1 / (stiffness * (shift + eigenvalues[x]))
        tables[_DECAY, x] = math.exp(max(exponent, -40.0))
        tables[_FILL, x] = -1 / math.expm1(exponent if periodic else 2 * exponent)


@kernel
def probe(
    thread: Thread, spectrum: Real3, weight: Real1, stiffness: Real1, depth_shift: Real1,
    eigenvalues: Real1, along: float, periodic: bool, probes: Real2, tables: Real4, scratch: Real3,
    readings: Real4,
) -> None:  # fmt: skip
    planes, blocks, _, width = tables.shape
    height = spectrum.shape[1]
    workers = len(scratch)
    for worker in tasks_of(thread, workers):
        block = scratch[worker]
        for task in tasks_of((worker, workers), planes * blocks):
            plane, part = task // blocks, task % blocks
            start, stop = part * width, (part + 1) * width
            table = tables[plane, part]
            shift, scale = _coefficients(plane, planes, weight, stiffness, depth_shift)
            _fill_tables(table, eigenvalues[start:stop], shift, scale, along, height, periodic)
            gain, even, odd = table[_GAIN], probes[0, start:stop], probes[1, start:stop]
            for y in range(height):
                row, source = block[y], spectrum[plane, y, start:stop]
                for x in range(width):
                    row[x] = gain[x] * source[x]
            _solve(block, table, periodic)
            for y in range(height):
                row = block[y]
                first = second = row.dtype.type(0)
                for x in range(width):
                    first += even[x] * row[x]
                    second += odd[x] * row[x]
                readings[plane, part, 0, y] = first
                readings[plane, part, 1, y] = second


@kernel
def correct(
    thread: Thread, spectrum: Real3, periodic: bool, sources: Real2, strengths: Real3,
    tables: Real4, scratch: Real3,
) -> None:  # fmt: skip
    planes, blocks, _, width = tables.shape
    height = spectrum.shape[1]
    workers = len(scratch)
    for worker in tasks_of(thread, workers):
        block = scratch[worker]
        for task in tasks_of((worker, workers), planes * blocks):
            plane, part = task // blocks, task % blocks
            start, stop = part * width, (part + 1) * width
            table = tables[plane, part]
            gain, even, odd = table[_GAIN], sources[0, start:stop], sources[1, start:stop]
            for y in range(height):
                row, source = block[y], spectrum[plane, y, start:stop]
                first, second = strengths[plane, 0, y], strengths[plane, 1, y]
                for x in range(width):
                    row[x] = gain[x] * (source[x] + first * even[x] + second * odd[x])
            _solve(block, table, periodic)
            for y in range(height):
                row, target = block[y], spectrum[plane, y, start:stop]
                for x in range(width):
                    target[x] = row[x]


@iterative
def response(
    thread: Thread, weight: Real1, stiffness: Real1, depth_shift: Real1, eigenvalues: Real1,
    across: float, width: int, ring: int, periodic: bool, out: Real3,
) -> None:  # fmt: skip
    planes, _, count = out.shape
    for task in tasks_of(thread, planes * count):
        plane, index = divmod(task, count)
        shift, scale = _coefficients(plane, planes, weight, stiffness, depth_shift)
        rate = _rate(np.float64(shift + eigenvalues[index]) / across)
        ratio, log = 1 - rate, math.log1p(-rate)
        inside = math.exp(max(width * log, -100.0))
        outside = math.exp(max((ring - width - 1) * log, -100.0))
        unit = ratio / (scale * across * -math.expm1(ring * log) * rate * (1 + ratio))
        for parity in range(2):
            sign = 1 - 2 * parity
            ghost = 1 + inside * outside * ratio + sign * (inside * ratio + outside)
            edge = ratio + inside * outside + sign * (inside + outside * ratio)
            out[plane, parity, index] = 2 * unit * ((sign if periodic else 1) * edge - ghost)
