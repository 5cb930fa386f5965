"""Assignment of points `(B, F, N)` to centres. A program takes one block of points."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import BLOCK, Block, Pointer, Scalar, blocks, kernel, piece, place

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
            difference = tl.load(row, there, 0.0) - tl.load(centers + k * features + feature)
            distance += difference * difference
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


@kernel
def _move(
    totals: Pointer, weight: Pointer, tol: Scalar, centers: Pointer, cost: Pointer, error: Pointer,
    restarts: Scalar, parts: Scalar, clusters: Scalar, features: Scalar,
) -> None:  # fmt: skip
    b, size = tl.program_id(0).to(tl.int64), clusters * (features + 2)
    is_done = tl.load(error + b) < tol
    tl.debug_barrier()
    if is_done == 0:
        worst = 0 * tol
        for run in range(b * restarts, (b + 1) * restarts):
            first = totals + run * parts * size
            for start in range(0, size, BLOCK):
                entry, sums = start + tl.arange(0, BLOCK), tl.zeros((BLOCK,), tl.float32)
                for part in range(parts):
                    sums += tl.load(first + part * size + entry, entry < size, 0.0)
                tl.store(first + entry, sums, entry < size)
            tl.debug_barrier()
            spread, moved = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
            for start in range(0, clusters, BLOCK):
                k = start + tl.arange(0, BLOCK)
                row, own = first + k * (features + 2), centers + (run * clusters + k) * features
                mass = tl.load(row + features, k < clusters, 0.0)
                distance = tl.zeros((BLOCK,), tl.float32)
                spread += tl.load(row + features + 1, k < clusters, 0.0)
                for feature in range(features):
                    mean = tl.load(row + feature, mass > 0, 0.0) / tl.where(mass > 0, mass, 1.0)
                    difference = mean - tl.load(own + feature, mass > 0, 0.0)
                    distance += difference * difference
                    tl.store(own + feature, mean, mass > 0)
                moved = tl.maximum(moved, distance)
            usual = tl.sum(spread, 0) / tl.load(weight)
            tl.store(cost + run, usual)
            worst = tl.maximum(worst, tl.max(moved, 0) / (usual + 1e-9))
        tl.store(error + b, tl.sqrt(worst))


def move(
    totals: Tensor, weight: Tensor, tol: float, centers: Tensor, cost: Tensor, error: Tensor
) -> None:
    """Lloyd's update, by one program a sample."""
    if totals.shape[2] > 64:  # Too many for one program to add up.
        totals = totals.sum(2, keepdim=True)
    _move(
        len(centers),
        totals,
        weight,
        tol,
        centers,
        cost,
        error,
        *totals.shape[1:4],
        centers.shape[3],
    )


@kernel
def _seed(
    points: Pointer, odds: Pointer, distances: Pointer, centers: Pointer, restarts: Scalar,
    clusters: Scalar, features: Scalar, count: Scalar,
) -> None:  # fmt: skip
    run = tl.program_id(0).to(tl.int64)
    points, distances = points + run // restarts * features * count, distances + 2 * run * count
    chosen = 0 * count
    for k in range(clusters):
        own = odds + (k * restarts + run % restarts) * count
        best, places = tl.full((BLOCK,), -1.0, tl.float32), tl.zeros((BLOCK,), tl.float32)
        for start in range(0, count, BLOCK):
            index = start + tl.arange(0, BLOCK)
            there, distance = index < count, tl.zeros((BLOCK,), tl.float32)
            for feature in range(features):
                row = points + feature * count
                difference = tl.load(row + index, there, 0.0) - tl.load(row + chosen)
                distance += difference * difference
            least = tl.minimum(tl.load(distances + index, there & (k > 1), float("inf")), distance)
            tl.store(distances + index, least, there)
            score = tl.where(
                there, tl.where(k > 0, least, 1.0) * tl.load(own + index, there, 0.0), -1.0
            )
            best, places = (
                tl.maximum(best, score),
                tl.where(score > best, index.to(tl.float32), places),
            )
        chosen = tl.min(
            tl.where(best >= tl.max(best, 0), places, (count - 1).to(tl.float32)), 0
        ).to(tl.int32)
        for feature in range(features):
            value = tl.load(points + feature * count + chosen)
            tl.store(centers + (run * clusters + k) * features + feature, value)


def seed(points: Tensor, odds: Tensor, distances: Tensor, centers: Tensor) -> None:
    """k-means++, by one program a restart."""
    programs = centers.shape[:2].numel()
    _seed(programs, points, odds, distances, centers, *centers.shape[1:], points.shape[2])
