"""The kernels in Triton. `__init__.py` describes their arguments."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import BLOCK, Pointer, Scalar, covering, kernel, place


@kernel
def _squares(
    features: Pointer, offsets: Pointer, out: Pointer, edges: Scalar, channels: Scalar,
    height: Scalar, width: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(height * width)
    dy, dx = tl.load(offsets + 2 * (plane % edges)), tl.load(offsets + 2 * (plane % edges) + 1)
    x = index % width + dx
    exists = there & (index // width + dy < height) & (x >= 0) & (x < width)
    total = tl.zeros((BLOCK,), tl.float32)
    for c in range(channels):
        own = features + (plane // edges * channels + c) * height * width + index
        step = tl.load(own, exists, 0.0) - tl.load(own + dy * width + dx, exists, 0.0)
        total += step * step
    tl.store(out + plane * height * width + index, total, there)


def squares(features: Tensor, offsets: Tensor, out: Tensor) -> None:
    _squares(covering(out.shape), features, offsets, out, len(offsets), *features.shape[1:])


@kernel
def _degrees(
    weights: Pointer, offsets: Pointer, out: Pointer, edges: Scalar, height: Scalar, width: Scalar
) -> None:
    b, index, there = place(height * width)
    total = tl.zeros((BLOCK,), tl.float32)
    for edge in range(edges):
        dy, dx = tl.load(offsets + 2 * edge), tl.load(offsets + 2 * edge + 1)
        own, x = weights + (b * edges + edge) * height * width + index, index % width - dx
        arrives = there & (index // width >= dy) & (x >= 0) & (x < width)
        total += tl.load(own, there, 0.0) + tl.load(own - dy * width - dx, arrives, 0.0)
    tl.store(out + b * height * width + index, total, there)


def degrees(weights: Tensor, offsets: Tensor, out: Tensor) -> None:
    _degrees(covering(out.shape), weights, offsets, out, *weights.shape[1:])


@kernel
def _coarsen(
    weights: Pointer, targets: Pointer, out: Pointer, edges: Scalar, height: Scalar, width: Scalar,
    planes: Scalar, rows: Scalar, columns: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(rows * columns)
    total = tl.zeros((BLOCK,), tl.float32)
    for edge in range(4 * edges):
        y = 2 * (index // columns) + edge // 2 % 2
        x = 2 * (index % columns + tl.load(targets + 2 * edge + 1)) + edge % 2
        counts = (
            there & (tl.load(targets + 2 * edge) == plane % planes) & (y < height) & (x < width)
        )
        fine = weights + (plane // planes * edges + edge // 4) * height * width
        total += tl.load(fine + y * width + x, counts, 0.0)
    tl.store(out + plane * rows * columns + index, total, there)


def coarsen(weights: Tensor, targets: Tensor, out: Tensor) -> None:
    _coarsen(covering(out.shape), weights, targets, out, *weights.shape[1:], *out.shape[1:])
