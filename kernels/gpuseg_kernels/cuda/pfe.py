"""The edge shrinkage of PFE. `cpu/pfe.py` gives the layout and the formulas.

An edge's dual is read from both its ends, so a second launch writes it once all have read.
"""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.cuda.launch import Block, Pointer, Scalar, blocks, clipped, kernel, piece, place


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
        e, ahead = dual + (plane * offsets + offset) * count + index, index + shift < count
        new, outward = _edge(w, e, node, shift, limit, ahead)
        if gather != 0:
            _, inward = _edge(
                w - shift, e - shift, node - shift, shift, limit, there & (index >= shift)
            )
            value += outward - inward
        else:
            tl.store(e, new, ahead)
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
