"""The kernel in Numba. `__init__.py` describes its arguments."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from gpuseg_kernels.launch.cpu import (
    Array,
    Real1,
    Real2,
    Real3,
    Thread,
    inner_product,
    iterative,
    piece,
    scratch,
)

if TYPE_CHECKING:
    from torch import Tensor

MOST_ATOMS = 64


@piece
def _ascend(
    target: Array, design: Array, coefficients: Array, slack: float, weights: Array,
    residual: Array, dual: Array,
) -> None:  # fmt: skip
    for i in range(len(target)):
        residual[i] = target[i]
    for k in range(len(design)):
        atom, coefficient = design[k], coefficients[k]
        for i in range(len(target)):
            residual[i] -= coefficient * atom[i]
    for i in range(len(target)):
        dual[i] = min(max(dual[i] + residual[i] / slack, -weights[i]), weights[i])


@iterative
def _minimize(
    thread: Thread, targets: Real2, design: Real2, inverse: Real2, gram: Real2, weights: Real1,
    first_slack: float, decay: float, tol: float, max_iter: int, work: Real2, dual: Real2,
    fit: Real3, last: Real2,
) -> None:  # fmt: skip
    (atoms, count), real = design.shape, design.dtype.type
    residual, move = work[thread[0], :count], work[thread[0], count:]
    # In turn, since hard blocks lie together.
    number, threads = thread
    for turn in range((len(targets) - number + threads - 1) // threads):
        block = turn * threads + number
        own, coefficients, dual_fit = dual[block], fit[block, 0], fit[block, 1]
        for i in range(count):
            own[i] = 0
        for k in range(atoms):
            coefficients[k], dual_fit[k] = inner_product(targets[block], inverse[k]), 0
        slack, error, steps = real(first_slack), 1.0, 0
        while steps < max_iter and not (steps > 0 and error < tol):
            _ascend(targets[block], design, coefficients, slack, weights, residual, own)
            next_slack = max(slack * real(decay), real(1))
            for k in range(atoms):
                next_fit = inner_product(own, inverse[k])
                move[k] = (slack + next_slack) * next_fit - slack * dual_fit[k]
                coefficients[k] += move[k]
                dual_fit[k] = next_fit
            mean_square = 0.0
            for k in range(atoms):
                mean_square += move[k] * inner_product(move, gram[k])
            error = math.sqrt(max(mean_square, 0.0)) / 255 + (slack > 1)
            slack, steps = next_slack, steps + 1
        last[block, 0], last[block, 1], last[block, 2] = slack, error, steps


def minimize(
    targets: Tensor, design: Tensor, inverse: Tensor, gram: Tensor, weights: Tensor,
    first_slack: float, decay: float, tol: float, max_iter: int, dual: Tensor, fit: Tensor,
    last: Tensor,
) -> None:  # fmt: skip
    _minimize(
        targets, design, inverse, gram, weights, first_slack, decay, tol, max_iter,
        scratch(design, sum(design.shape)), dual, fit, last,
    )  # fmt: skip
