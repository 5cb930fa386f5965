"""The edge shrinkage of PFE. `__init__.py` gives the layout and the formulas.

An edge's dual is read from both its ends, so a second launch writes it once all have read.
"""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import (
    BLOCK,
    Block,
    Pointer,
    Scalar,
    blocks,
    clipped,
    kernel,
    piece,
    place,
    product,
)


@piece
def _edge(
    weight: Pointer, dual: Pointer, first: Pointer, shift: Scalar, bound: Scalar, there: Block
) -> tuple[Block, Block]:
    """An edge's new dual, and what flows along it."""
    w, old = tl.load(weight, there, 0.0), tl.load(dual, there, 0.0)
    new = clipped(
        old + w * (tl.load(first, there, 0.0) - tl.load(first + shift, there, 0.0)), bound
    )
    return new, w * (old - 2 * new)


@kernel
def _shrink(
    weights: Pointer, shifts: Pointer, y: Pointer, bound: Pointer, dual: Pointer, out: Pointer,
    gather: Scalar, channels: Scalar, offsets: Scalar, count: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(count)
    b, node = plane // channels, y + plane * count + index
    limit, value = tl.load(bound + b), tl.zeros(index.shape, tl.float32)
    for offset in range(offsets):
        shift, w = tl.load(shifts + offset), weights + (b * offsets + offset) * count + index
        e, has_next = dual + (plane * offsets + offset) * count + index, index + shift < count
        new, outward = _edge(w, e, node, shift, limit, has_next)
        if gather != 0:
            _, inward = _edge(
                w - shift, e - shift, node - shift, shift, limit, there & (index >= shift)
            )
            value += outward - inward
        else:
            tl.store(e, new, has_next)
    tl.store(out + plane * count + index, value, there & (gather != 0))


def shrink(
    weights: Tensor,
    shifts: Tensor,
    y: Tensor,
    bound: Tensor,
    dual: Tensor,
    flow: Tensor,
    out: Tensor,
) -> None:
    """E ← clip(My + E, ±bound) in `dual`, and out = Mᵀ(old E − 2 · new E). `flow` is not needed."""
    programs = y.shape[:2].numel() * blocks(y.shape[2])
    for gather in (True, False):
        _shrink(programs, weights, shifts, y, bound, dual, out, gather, *dual.shape[1:])


@kernel
def _inverse_root(
    matrix: Pointer, traced: Scalar, steps: Scalar, root: Pointer, factor: Pointer,
    inverse: Pointer, side: Scalar,
) -> None:  # fmt: skip
    base, index = tl.program_id(0).to(tl.int64) * side * side, tl.arange(0, BLOCK)
    root, factor, inverse, there = root + base, factor + base, inverse + base, index < side * side
    unit = tl.where(index // side == index % side, 1.0, 0.0)
    given = tl.load(matrix + base + index, there, 0.0)
    trace = tl.sum(tl.where(index < traced * side, given * unit, 0.0), 0) + 1e-8
    next_root, next_inverse = given / trace + 1e-6 * unit, unit
    for _ in range(steps):
        tl.store(root + index, next_root, there)
        tl.store(inverse + index, next_inverse, there)
        tl.debug_barrier()
        both = product(inverse, root, side, side, index, there)
        tl.store(factor + index, 1.5 * unit - 0.5 * both, there)
        tl.debug_barrier()
        next_root = product(root, factor, side, side, index, there)
        next_inverse = product(factor, inverse, side, side, index, there)
        tl.debug_barrier()
    tl.store(inverse + index, next_inverse / tl.sqrt(trace), there)


def inverse_root(
    matrix: Tensor, traced: int, steps: int, root: Tensor, factor: Tensor, next_root: Tensor,
    next_inverse: Tensor, inverse: Tensor,
) -> None:  # fmt: skip
    """`matrix`^(−½), for matrices whose entries fit in one block. Registers hold the next two."""
    _inverse_root(len(matrix), matrix, traced, steps, root, factor, inverse, matrix.shape[1])
