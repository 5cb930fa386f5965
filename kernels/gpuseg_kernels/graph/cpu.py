"""The kernels in Numba. `__init__.py` describes its arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Int1,
    Int2,
    Real2,
    Real3,
    Thread,
    inner_product,
    iterative,
    kernel,
    piece,
    tasks_of,
)

if TYPE_CHECKING:
    from torch import Tensor

_RUN = 2048
# Columns of `levels`: a level's size, and where its nodes, weights and shifts start when packed.
_HEIGHT, _WIDTH, _NODES, _WEIGHTS, _SHIFTS = range(5)
_DOWN, _SOLVE, _ADD, _UP = range(4)


@piece
def _add_flow(out: Array, weights: Array, here: Array, there: Array) -> None:
    for i in range(len(weights)):
        out[i] += weights[i] * (here[i] - there[i])


@piece
def _product(
    weights: Array, shifts: Array, leak: Array, x: Array, start: int, stop: int, out: Array
) -> None:
    """out[start:stop] = (L + leak) x, with all the planes of `weights` end to end."""
    count = len(x)
    part, here, lost = out[start:stop], x[start:stop], leak[start:stop]
    for i in range(stop - start):
        part[i] = lost[i] * here[i]
    for index in range(len(shifts)):
        shift, w = shifts[index], weights[index * count : (index + 1) * count]
        low, high = max(start, shift), min(stop, count - shift)
        if low == start and high == stop:
            neighbor, behind = x[start + shift : stop + shift], x[start - shift : stop - shift]
            forward, backward = w[start:stop], w[start - shift : stop - shift]
            for i in range(stop - start):
                part[i] += forward[i] * (here[i] - neighbor[i]) + backward[i] * (
                    here[i] - behind[i]
                )
            continue
        if high > start:
            _add_flow(part, w[start:high], here, x[start + shift :])
        if low < stop:
            _add_flow(out[low:], w[low - shift : stop - shift], x[low:], x[low - shift :])


@kernel
def _laplacian(
    thread: Thread, weights: Real2, shifts: Int1, leak: Real2, x: Real3, out: Real3
) -> None:
    batch, channels, count = x.shape
    runs = (count + _RUN - 1) // _RUN
    for task in tasks_of(thread, batch * runs):
        b, run = divmod(task, runs)
        for c in range(channels):
            _product(
                weights[b],
                shifts,
                leak[b],
                x[b, c],
                run * _RUN,
                min((run + 1) * _RUN, count),
                out[b, c],
            )


def laplacian(weights: Tensor, shifts: Tensor, leak: Tensor, x: Tensor, out: Tensor) -> None:
    batch, channels = x.shape[:2]
    _laplacian(
        weights.reshape(batch, -1), shifts, leak.reshape(batch, -1),
        x.reshape(batch, channels, -1), out.reshape(batch, channels, -1),
    )  # fmt: skip


@piece
def _restrict(right: Array, product: Array, coarse: Array, first: bool) -> None:
    half = len(right) // 2
    if first:
        for i in range(len(coarse)):
            coarse[i] = 0
    for i in range(half):
        coarse[i] += right[2 * i] - product[2 * i] + right[2 * i + 1] - product[2 * i + 1]
    if len(right) % 2:
        coarse[half] += right[-1] - product[-1]


@piece
def _prolong(x: Array, coarse: Array, boost: float) -> None:
    half = len(x) // 2
    for i in range(half):
        x[2 * i] += boost * coarse[i]
        x[2 * i + 1] += boost * coarse[i]
    if len(x) % 2:
        x[-1] += boost * coarse[half]


@piece
def _band(
    stage: int, band: int, rows: int, level: Array, coarser: Array, weights: Array, shifts: Array,
    leak: Array, relax: Array, right: Array, x: Array, z: Array, boost: float,
) -> None:  # fmt: skip
    """One stage on an even number of rows of one level of one channel."""
    width, narrow = level[_WIDTH], coarser[_WIDTH]
    top, bottom = band * rows, min((band + 1) * rows, level[_HEIGHT])
    base, end = level[_NODES], coarser[_NODES]
    if stage != _ADD:
        _product(
            weights[level[_WEIGHTS] :], shifts[level[_SHIFTS] : coarser[_SHIFTS]], leak[base:end],
            x[base:end], top * width, bottom * width, z[base:end],
        )  # fmt: skip
    for y in range(top, bottom):
        fine = slice(base + y * width, base + (y + 1) * width)
        coarse = slice(end + y // 2 * narrow, end + (y // 2 + 1) * narrow)
        if stage == _DOWN:
            _restrict(right[fine], z[fine], right[coarse], y % 2 == 0)
            first, scale, residual = x[coarse], relax[coarse], right[coarse]
            for i in range(narrow):
                first[i] = scale[i] * residual[i]
        elif stage == _ADD:
            _prolong(x[fine], z[coarse], boost)
        else:
            out, guess, scale, wanted = z[fine], x[fine], relax[fine], right[fine]
            for i in range(width):
                value = guess[i] + scale[i] * (wanted[i] - out[i])
                out[i] = value if scale[i] > 0 else scale[i]


@piece
def _dense(inverse: Array, right: Array, z: Array) -> None:
    for row in range(len(inverse)):
        total = z.dtype.type(0)
        for column in range(len(inverse)):
            total += inverse[row, column] * right[column]
        z[row] = total


@piece
def _stage(step: int, last: int) -> tuple[int, int]:
    """The level and the stage of one of a cycle's 3 · `last` + 1 steps."""
    if step <= last:
        return step, _DOWN if step < last else _SOLVE
    return last - 1 - (step - last - 1) // 2, _ADD if (step - last) % 2 else _UP


@kernel
def _cycle_steps(
    thread: Thread, first: int, stop: int, levels: Int2, weights: Real2, shifts: Int1, leak: Real2,
    relax: Real2, inverse: Real3, boost: float, right: Real3, x: Real3, z: Real3,
) -> None:  # fmt: skip
    """Each step reads what the last wrote, so threads can share only one at a time."""
    batch, channels = right.shape[:2]
    for step in range(first, stop):
        depth, stage = _stage(step, len(levels) - 2)
        level, coarser = levels[depth], levels[depth + 1]
        rows = 2 * max(1, _RUN // (2 * level[_WIDTH]))
        bands = 1 if stage == _SOLVE else (level[_HEIGHT] + rows - 1) // rows
        for task in tasks_of(thread, batch * bands):
            b, band = divmod(task, bands)
            for c in range(channels):
                if stage == _SOLVE:
                    _dense(inverse[b], right[b, c, level[_NODES] :], z[b, c, level[_NODES] :])
                else:
                    _band(
                        stage, band, rows, level, coarser, weights[b], shifts, leak[b], relax[b],
                        right[b, c], x[b, c], z[b, c], z.dtype.type(boost),
                    )  # fmt: skip


def cycle(
    levels: Tensor, weights: Tensor, shifts: Tensor, leak: Tensor, relax: Tensor, inverse: Tensor,
    boost: float, large: Sequence[int], right: Tensor, x: Tensor, z: Tensor,
) -> None:  # fmt: skip
    arguments = levels, weights, shifts, leak, relax, inverse, boost, right, x, z
    planes, last = right.shape[:2].numel(), len(levels) - 2
    values = [planes * level[_HEIGHT] * level[_WIDTH] for level in levels.tolist()]
    # The small levels lie in the middle of the cycle, and one launch does them all.
    shared = sum(_cycle_steps.thread_count(count) > 1 for count in values[:last])
    end = 3 * last + 1
    for step in range(shared):
        _cycle_steps.launch((step, step + 1, *arguments), values[step])
    _cycle_steps.launch((shared, end - 2 * shared, *arguments), 0)
    for step in range(end - 2 * shared, end):
        _cycle_steps.launch((step, step + 1, *arguments), values[_stage(step, last)[0]])


@piece
def _ratio(top: float, bottom: float, like: Array) -> float:
    return top / bottom if bottom > np.finfo(like.dtype).tiny ** 0.5 else like.dtype.type(0)


@iterative
def solve(
    thread: Thread, levels: Int2, weights: Real2, shifts: Int1, leak: Real2, relax: Real2,
    inverse: Real3, boost: float, own_leak: Real2, given: Real3, start: Real3, is_started: bool,
    tol: float, max_iter: int, right: Real3, x: Real3, z: Real3, direction: Real3, solution: Real3,
) -> None:  # fmt: skip
    batch, channels, count = given.shape
    last, zero = len(levels) - 2, z.dtype.type(0)
    for task in tasks_of(thread, batch * channels):
        b, c = divmod(task, channels)
        wanted, guess, result, own = right[b, c], x[b, c], z[b, c], given[b, c]
        p, u, first, scale = direction[b, c], solution[b, c], start[b, c], relax[b]
        for i in range(count):
            u[i], wanted[i], p[i] = zero, own[i], first[i] if is_started else zero
        bound, energy = tol**2 * max(inner_product(own, own), np.finfo(z.dtype).tiny), zero
        # The start is a step of length 1, from 0.
        for number in range(0 if is_started else 1, max_iter + 1):
            if number:
                for i in range(count):
                    guess[i] = scale[i] * wanted[i]
                for step in range(3 * last + 1):
                    depth, stage = _stage(step, last)
                    level = levels[depth]
                    rows = 2 * max(1, _RUN // (2 * level[_WIDTH]))
                    if stage == _SOLVE:
                        _dense(inverse[b], wanted[level[_NODES] :], result[level[_NODES] :])
                        continue
                    for band in range((level[_HEIGHT] + rows - 1) // rows):
                        _band(
                            stage, band, rows, level, levels[depth + 1], weights[b], shifts,
                            leak[b], scale, wanted, guess, result, z.dtype.type(boost),
                        )  # fmt: skip
                before, energy = energy, inner_product(wanted[:count], result)
                momentum = _ratio(energy, before, z)
                for i in range(count):
                    p[i] = result[i] + momentum * p[i]
            for begin in range(0, count, _RUN):
                stop, steps = min(begin + _RUN, count), shifts[: levels[1, _SHIFTS]]
                _product(weights[b], steps, own_leak[b], p, begin, stop, guess)
            length = _ratio(energy, inner_product(p, guess), z) if number else z.dtype.type(1)
            left = zero
            for i in range(count):
                u[i] += length * p[i]
                wanted[i] -= length * guess[i]
                left += wanted[i] * wanted[i]
            if number and left < bound:
                break
