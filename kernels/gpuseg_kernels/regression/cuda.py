"""The kernel in Triton, with one program a block. `__init__.py` describes its arguments."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import Block, Pointer, Scalar, clipped, kernel, piece

MOST_ATOMS = 16
_ATOMS = tl.constexpr(MOST_ATOMS)
_RUN = tl.constexpr(128)


@piece
def _rows(matrix: Pointer, columns: Block, atoms: Scalar, count: Scalar) -> Block:
    """Those columns of `(atoms, count)`, padded with zeros."""
    k = tl.arange(0, _ATOMS)[:, None]
    return tl.load(
        matrix + k * count + columns[None, :], (k < atoms) & (columns < count)[None, :], 0.0
    )


@kernel
def _minimize(
    targets: Pointer, design: Pointer, inverse: Pointer, gram: Pointer, weights: Pointer,
    slack: Scalar, decay: Scalar, tol: Scalar, max_iter: Scalar, dual: Pointer, fit: Pointer,
    last: Pointer, atoms: Scalar, count: Scalar,
) -> None:  # fmt: skip
    block, k = tl.program_id(0).to(tl.int64), tl.arange(0, _ATOMS)
    targets, dual = targets + block * count, dual + block * count
    coefficients, dual_fit = tl.zeros((_ATOMS,), tl.float32), tl.zeros((_ATOMS,), tl.float32)
    for start in range(0, count, _RUN):
        at = start + tl.arange(0, _RUN)
        target = tl.load(targets + at, at < count, 0.0)
        coefficients += tl.sum(_rows(inverse, at, atoms, count) * target[None, :], 1)
        tl.store(dual + at, 0 * target, at < count)
    products = _rows(gram, k, atoms, atoms)
    error, steps = 0 * tol + 1, 0 * max_iter
    while steps < max_iter:
        next_fit = tl.zeros((_ATOMS,), tl.float32)
        for start in range(0, count, _RUN):
            at = start + tl.arange(0, _RUN)
            tl.debug_barrier()
            model = tl.sum(_rows(design, at, atoms, count) * coefficients[:, None], 0)
            residual = tl.load(targets + at, at < count, 0.0) - model
            moved = tl.load(dual + at, at < count, 0.0) + residual / slack
            moved = clipped(moved, tl.load(weights + at, at < count, 0.0))
            next_fit += tl.sum(_rows(inverse, at, atoms, count) * moved[None, :], 1)
            tl.debug_barrier()  # Several threads hold each value, and all must have read it.
            tl.store(dual + at, moved, at < count)
        next_slack = tl.maximum(slack * decay, 1.0)
        move = (slack + next_slack) * next_fit - slack * dual_fit
        mean_square = tl.sum(tl.sum(products * move[None, :], 1) * move, 0)
        error = tl.sqrt(tl.maximum(mean_square, 0.0)) / 255 + tl.where(slack > 1, 1.0, 0.0)
        coefficients, dual_fit, slack, steps = coefficients + move, next_fit, next_slack, steps + 1
        max_iter = tl.where(error < tol, 0, max_iter)
    tl.store(fit + 2 * block * atoms + k, coefficients, k < atoms)
    tl.store(fit + (2 * block + 1) * atoms + k, dual_fit, k < atoms)
    tl.store(last + 3 * block, slack)
    tl.store(last + 3 * block + 1, error)
    tl.store(last + 3 * block + 2, steps.to(tl.float32))


def minimize(
    targets: Tensor, design: Tensor, inverse: Tensor, gram: Tensor, weights: Tensor,
    first_slack: float, decay: float, tol: float, max_iter: int, dual: Tensor, fit: Tensor,
    last: Tensor,
) -> None:  # fmt: skip
    _minimize(
        len(targets), targets, design, inverse, gram, weights, float(first_slack), float(decay),
        float(tol), max_iter, dual, fit, last, *design.shape,
    )  # fmt: skip
