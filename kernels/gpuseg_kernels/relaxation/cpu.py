"""The kernel in Numba. `__init__.py` describes its arguments.

All sweeps go down the picture together, each one row behind the last, so the picture is read once. A
row's even and odd columns are stored apart, so that one colour is contiguous. A thread repeats as many
of its neighbours' rows as there are sweeps, and so the result does not depend on the threads.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gpuseg_kernels.launch.cpu import (
    Array,
    Int1,
    Real1,
    Real4,
    Thread,
    kernel,
    piece,
    scratch,
    tasks_of,
)

if TYPE_CHECKING:
    from torch import Tensor

# Half rows are padded to whole vectors of this many values, and have `_MARGIN` zeros on each side.
_VECTOR, _MARGIN = 32, 8
# A thread's scratch space is `(slots, 4, length)`. A slot holds the even and the odd columns of u, and
# then those of b. The first has zeros, and the sweeps' factors in place of b. The next three have
# 1 / diagonal for a row with 0, 1 or 2 rows beside it, and the rest are a ring of rows.
_ZEROS, _DIAGONALS, _RING = 0, 1, 4


@piece
def _prepare(work: Array, width: int, sweeps: int, own: float, along: float, across: float) -> None:
    for beside in range(3):
        for x in range(width):
            sides = (x > 0) + (x < width - 1)
            inverse = 1 / (own + beside * along + sides * across)
            work[_DIAGONALS + beside, x % 2, _MARGIN + x // 2] = inverse
    radius = 2 * (along + across) / (own + 2 * (along + across))
    factor = 2.0
    work[_ZEROS, 2, 0] = 1
    for sweep in range(1, sweeps):
        factor = 1 / (1 - radius * radius * factor / 4)
        work[_ZEROS, 2, sweep] = factor


@piece
def _separate(row: Array, even: Array, odd: Array) -> None:
    for x in range(np.uint64(len(row) // 2)):
        even[x], odd[x] = row[x + x], row[x + x + np.uint64(1)]
    if len(row) % 2:
        even[len(row) // 2] = row[-1]


@piece
def _interleave(even: Array, odd: Array, row: Array) -> None:
    for x in range(np.uint64(len(row) // 2)):
        row[x + x], row[x + x + np.uint64(1)] = even[x], odd[x]
    if len(row) % 2:
        row[-1] = even[len(row) // 2]


@piece
def _sweep_row(
    work: Array, here: int, above: int, below: int, diagonal: int, parity: int, factor: float,
    along: float, across: float,
) -> None:  # fmt: skip
    """Move one colour of the row in the slot `here`."""
    first, shift, next_one = np.uint64(_MARGIN), np.uint64(_MARGIN - 1 + parity), np.uint64(1)
    own, right, other = work[here, parity], work[here, 2 + parity], work[here, 1 - parity]
    up, down, inverse = work[above, parity], work[below, parity], work[diagonal, parity]
    for x in range(np.uint64(work.shape[2] - 2 * _MARGIN)):
        at = first + x
        pull = along * (up[at] + down[at]) + across * (
            other[shift + x] + other[shift + x + next_one]
        )
        own[at] += factor * (inverse[at] * (right[at] + pull) - own[at])


@piece
def _solve_band(
    right: Array, guess: Array, top: int, bottom: int, sweeps: int, along: float, across: float,
    work: Array, out: Array,
) -> None:  # fmt: skip
    """The rows from `top` to `bottom` of one plane."""
    (height, width), slots = guess.shape, len(work) - _RING
    for front in range(max(top - sweeps, 0), bottom + sweeps):
        newest = front % slots
        if front < height:
            slot = work[_RING + newest]
            _separate(guess[front], slot[0, _MARGIN:], slot[1, _MARGIN:])
            _separate(right[front, :width], slot[2, _MARGIN:], slot[3, _MARGIN:])
        below = newest
        here = below - 1 if below else slots - 1
        for sweep in range(sweeps):
            y, above = front - 1 - sweep, here - 1 if here else slots - 1
            if y < max(top - (sweeps - 1 - sweep), 0):
                break
            if y < height:
                has_above, has_below = y > 0, y < height - 1
                _sweep_row(
                    work, _RING + here, _RING + above if has_above else _ZEROS,
                    _RING + below if has_below else _ZEROS, _DIAGONALS + has_above + has_below,
                    front % 2, work[_ZEROS, 2, sweep], along, across,
                )  # fmt: skip
            below, here = here, above
        done = front - sweeps
        if done >= top:
            slot = work[_RING + done % slots]
            _interleave(slot[0, _MARGIN:], slot[1, _MARGIN:], out[done, :width])


@kernel
def _relax(
    thread: Thread, right: Real4, guess: Real4, weight: Real1, stiffness: Real1, along: float,
    across: float, sweeps: Int1, work: Real4, out: Real4,
) -> None:  # fmt: skip
    batch, channels, height, width = guess.shape
    rows, real = tasks_of(thread, batch * channels * height), guess.dtype.type
    for plane in range(rows.start // height, (rows.stop + height - 1) // height):
        b, c = divmod(plane, channels)
        if sweeps[b] == 0:
            continue
        top, bottom = max(rows.start - plane * height, 0), min(rows.stop - plane * height, height)
        down, sideways = real(stiffness[b] * along), real(stiffness[b] * across)
        _prepare(work[thread[0]], width, sweeps[b], weight[b], down, sideways)
        _solve_band(
            right[b, c], guess[b, c], top, bottom, sweeps[b], down, sideways, work[thread[0]],
            out[b, c],
        )  # fmt: skip


def relax(
    right: Tensor, guess: Tensor, weight: Tensor, stiffness: Tensor, along: float, across: float,
    sweeps: Tensor, out: Tensor,
) -> None:  # fmt: skip
    most = max(sweeps.tolist())
    length = -(-max((guess.shape[3] + 1) // 2, most) // _VECTOR) * _VECTOR + 2 * _MARGIN
    work = scratch(guess, _RING + most + 2, 4, length).zero_()
    _relax(right, guess, weight, stiffness, along, across, sweeps, work, out)
