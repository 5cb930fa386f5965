"""Gaussian mixtures of a few features. `__init__.py` gives the layout and the formulas."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import BLOCK, Block, Pointer, Scalar, blocks, kernel, piece, place


@piece
def _log_part(
    points: Pointer, coefficients: Pointer, there: Block, features: Scalar, count: Scalar
) -> Block:
    total = tl.zeros((BLOCK,), tl.float32) + tl.load(coefficients)
    for i in range(features):
        slope = tl.zeros((BLOCK,), tl.float32) + tl.load(coefficients + 1 + i)
        for j in range(features):
            bend = tl.load(coefficients + 1 + (i + 1) * features + j)
            slope += bend * tl.load(points + j * count.to(tl.int64), there, 0.0)
        total += slope * tl.load(points + i * count.to(tl.int64), there, 0.0)
    return total


@kernel
def _shifted_logs(
    points: Pointer, coefficients: Pointer, logs: Pointer, peaks: Pointer, mixtures: Scalar,
    parts: Scalar, features: Scalar, count: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(count)
    points, terms = (
        points + plane // mixtures * features * count + index,
        1 + features * (features + 1),
    )
    peak = tl.full((BLOCK,), float("-inf"), tl.float32)
    for part in range(plane * parts, (plane + 1) * parts):
        own = _log_part(points, coefficients + part * terms, there, features, count)
        tl.store(logs + part * count + index, own, there)
        peak = tl.maximum(peak, own)
    tl.store(peaks + plane * count + index, peak, there)
    tl.debug_barrier()
    for part in range(plane * parts, (plane + 1) * parts):
        at = logs + part * count + index
        tl.store(at, tl.maximum(tl.load(at, there, 0.0) - peak, -30.0), there)


def shifted_logs(points: Tensor, coefficients: Tensor, logs: Tensor, peaks: Tensor) -> None:
    """Each part's log, less its mixture's greatest, and from −30."""
    programs = logs.shape[:2].numel() * blocks(points.shape[2])
    _shifted_logs(programs, points, coefficients, logs, peaks, *logs.shape[1:3], *points.shape[1:])


@piece
def _extended(points: Pointer, number: Scalar, there: Block, count: Scalar) -> Block:
    """One of (1, x₁, x₂, …)."""
    return tl.load(points + (number - 1) * count, there & (number > 0), 1.0)


@piece
def _maximize(
    points: Pointer, members: Pointer, ridge: Scalar, work: Pointer, out: Pointer, features: Scalar,
    count: Scalar,
) -> None:  # fmt: skip
    """The M-step of one part. A thread holds an entry of its matrix."""
    side, entry, matrix = features + 1, tl.arange(0, 128), tl.zeros((128,), tl.float32)
    row, column, exists = entry // side, entry % side, entry < side * side
    for i in range(side):
        for j in range(i + 1):
            sums = tl.zeros((BLOCK,), tl.float32)
            for start in range(0, count, BLOCK):
                index = start + tl.arange(0, BLOCK)
                at, there = points + index, index < count
                term = _extended(at, i, there, count) * _extended(at, j, there, count)
                sums += tl.load(members + index, there, 0.0) * term
            is_own = ((row == i) & (column == j)) | ((row == j) & (column == i))
            matrix = tl.where(is_own, tl.sum(sums, 0), matrix)
    mass = tl.sum(tl.where(entry == 0, matrix, 0.0), 0) + 1e-6
    matrix = tl.where(entry == 0, 1.0, matrix / mass + tl.where(row == column, ridge, 0.0))
    constant = tl.log(mass / count) + 0.5
    for p in range(side):
        tl.store(work + entry, matrix, exists)
        tl.debug_barrier()
        pivot = tl.maximum(tl.load(work + p * side + p), 1e-12)
        along = tl.where(column == p, 1.0, tl.load(work + p * side + column)) / pivot
        factor = tl.load(work + row * side + p, exists, 0.0)
        matrix = tl.where(row == p, along, tl.where(column == p, 0.0, matrix) - factor * along)
        constant -= 0.5 * tl.log(pivot)
        tl.debug_barrier()
    found = (
        tl.where(entry == 0, constant, 0.0) - tl.where((row == 0) & (column > 0), 1.0, 0.5) * matrix
    )
    term = tl.where(row > 0, row * features + column, column)
    tl.store(out + term, found, exists & ((row == 0) | (column > 0)))


@kernel
def _fit(
    points: Pointer, seeds: Pointer, steps: Scalar, ridge: Scalar, members: Pointer, work: Pointer,
    coefficients: Pointer, parts: Scalar, features: Scalar, count: Scalar,
) -> None:  # fmt: skip
    b, terms = tl.program_id(0).to(tl.int64), 1 + features * (features + 1)
    points, seeds = points + b * features * count, seeds + b * parts * features
    members, coefficients = members + b * (parts + 1) * count, coefficients + b * parts * terms
    work += b * (features + 1) * (features + 1)
    for step in range(steps):
        for start in range(0, count, BLOCK):
            index = start + tl.arange(0, BLOCK)
            at, there = points + index, index < count
            peak, total = (
                tl.full((BLOCK,), float("-inf"), tl.float32),
                tl.zeros((BLOCK,), tl.float32),
            )
            for k in range(parts):
                own = tl.zeros((BLOCK,), tl.float32)
                if step > 0:
                    own = _log_part(at, coefficients + k * terms, there, features, count)
                else:
                    for f in range(features):
                        difference = tl.load(at + f * count, there, 0.0) - tl.load(
                            seeds + k * features + f
                        )
                        own -= difference * difference / ridge
                tl.store(members + k * count + index, own, there)
                peak = tl.maximum(peak, own)
            for k in range(parts):
                logs = members + k * count + index
                share = tl.exp(tl.maximum(tl.load(logs, there, float("-inf")) - peak, -30.0))
                tl.store(logs, share, there)
                total += share
            for k in range(parts):
                shares = members + k * count + index
                tl.store(shares, tl.load(shares, there, 0.0) / total, there)
        tl.debug_barrier()
        for k in range(parts):
            _maximize(
                points, members + k * count, ridge, work, coefficients + k * terms, features, count
            )
        tl.debug_barrier()


def fit(
    points: Tensor, seeds: Tensor, steps: int, ridge: float, members: Tensor, work: Tensor,
    coefficients: Tensor,
) -> None:  # fmt: skip
    """EM by one program a mixture, for up to 10 features."""
    sizes = seeds.shape[1], *points.shape[1:]
    _fit(len(points), points, seeds, steps, ridge, members, work, coefficients, *sizes)
