"""The product on a pixel graph. `cpu/graph.py` gives the layout. The V-cycle is built on this."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.cuda.launch import Pointer, Scalar, covering, kernel, place


@kernel
def _laplacian(
    weights: Pointer, shifts: Pointer, leak: Pointer, x: Pointer, out: Pointer, offsets: Scalar,
    channels: Scalar, count: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(count)
    b, node = plane // channels, x + plane * count + index
    here = tl.load(node, there, 0.0)
    value = tl.load(leak + b * count + index, there, 0.0) * here
    for offset in range(offsets):
        shift, w = tl.load(shifts + offset), weights + (b * offsets + offset) * count + index
        ahead, behind = index + shift < count, there & (index >= shift)
        value += tl.load(w, ahead, 0.0) * (here - tl.load(node + shift, ahead, 0.0))
        value += tl.load(w - shift, behind, 0.0) * (here - tl.load(node - shift, behind, 0.0))
    tl.store(out + plane * count + index, value, there)


def laplacian(weights: Tensor, shifts: Tensor, leak: Tensor, x: Tensor, out: Tensor) -> None:
    """out = (L + leak) x, for weights `(B, O, H, W)`, leak `(B, 1, H, W)` and x `(B, C, H, W)`."""
    sizes = len(shifts), x.shape[1], x.shape[2:].numel()
    _laplacian(covering(x.shape), weights, shifts, leak, x, out, *sizes)
