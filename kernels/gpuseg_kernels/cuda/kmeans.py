"""Assignment of points `(B, F, N)` to centres. A program takes one block of points."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.cuda.launch import BLOCK, Block, Pointer, Scalar, blocks, kernel, piece, place

# The scratch space of one part. Registers serve here.
SCRATCH = (0,)


def parts(count: int) -> int:
    """How many shares a pass over `count` points has."""
    return blocks(count)


@piece
def _closest(
    points: Pointer,
    centers: Pointer,
    there: Block,
    clusters: Scalar,
    features: Scalar,
    count: Scalar,
) -> tuple[Block, Block]:
    best, owner = tl.full((BLOCK,), float("inf"), tl.float32), tl.zeros((BLOCK,), tl.int32)
    for k in range(clusters):
        distance = tl.zeros((BLOCK,), tl.float32)
        for feature in range(features):
            row = points + feature * count.to(tl.int64)
            gap = tl.load(row, there, 0.0) - tl.load(centers + k * features + feature)
            distance += gap * gap
        best, owner = tl.minimum(best, distance), tl.where(distance < best, k, owner)
    return best, owner


@kernel
def _nearest(
    points: Pointer, centers: Pointer, labels: Pointer, distances: Pointer, clusters: Scalar,
    features: Scalar, count: Scalar,
) -> None:  # fmt: skip
    b, index, there = place(count)
    own, centers = points + b * features * count + index, centers + b * clusters * features
    best, owner = _closest(own, centers, there, clusters, features, count)
    tl.store(labels + b * count + index, owner.to(tl.int64), there)
    tl.store(distances + b * count + index, best, there)


def nearest(
    points: Tensor, centers: Tensor, scratch: Tensor, labels: Tensor, distances: Tensor
) -> None:
    """For centres `(B, K, F)`."""
    _nearest(
        scratch.shape[:2].numel(),
        points,
        centers,
        labels,
        distances,
        centers.shape[1],
        *points.shape[1:],
    )


@kernel
def _tally(
    points: Pointer, weights: Pointer, centers: Pointer, totals: Pointer, restarts: Scalar,
    clusters: Scalar, features: Scalar, count: Scalar,
) -> None:  # fmt: skip
    run, index, there = place(count)
    own = points + run // restarts * features * count + index
    best, owner = _closest(
        own, centers + run * clusters * features, there, clusters, features, count
    )
    weight = tl.load(weights + index, there, 0.0)
    for k in range(clusters):
        share = tl.where(owner == k, weight, 0.0)
        row = totals + (tl.program_id(0).to(tl.int64) * clusters + k) * (features + 2)
        for feature in range(features):
            values = tl.load(own + feature * count.to(tl.int64), there, 0.0)
            tl.store(row + feature, tl.sum(share * values, 0))
        tl.store(row + features, tl.sum(share, 0))
        tl.store(row + features + 1, tl.sum(share * best, 0))


def tally(
    points: Tensor, weights: Tensor, centers: Tensor, scratch: Tensor, totals: Tensor
) -> None:
    """For centres `(B, R, K, F)`, each part's sums of a cluster's points, weights and distances."""
    _tally(
        totals.shape[:3].numel(),
        points,
        weights,
        centers,
        totals,
        *centers.shape[1:],
        points.shape[2],
    )
