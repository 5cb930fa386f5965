"""A whole fit of LORSAL, by one program a sample. `__init__.py` gives the layout."""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import BLOCK, Block, Pointer, Scalar, clipped, lone, piece, product

TABLES = 8


@piece
def _multiply(
    first: Pointer, second: Pointer, out: Pointer, rows: Scalar, inner: Scalar, columns: Scalar
) -> None:
    """Between barriers, so that it reads what was written before, and what it writes can be read."""
    tl.debug_barrier()
    for start in range(0, rows * columns, BLOCK):
        index = start + tl.arange(0, BLOCK)
        there = index < rows * columns
        tl.store(out + index, product(first, second, inner, columns, index, there), there)
    tl.debug_barrier()


@piece
def _log_total(scores: Pointer, there: Block, classes: Scalar, count: Scalar) -> Block:
    """log Σ exp over the classes."""
    peak, total = tl.load(scores, there, 0.0), tl.zeros((BLOCK,), tl.float32)
    for k in range(classes):
        peak = tl.maximum(peak, tl.load(scores + k * count, there, 0.0))
    for k in range(classes):
        total += tl.exp(tl.load(scores + k * count, there, 0.0) - peak)
    return peak + tl.log(total)


@piece
def _pass(
    work: Pointer, basis: Pointer, axes: Pointer, curvature: Pointer, scale: Scalar, l1: Scalar,
    beta: Scalar, classes: Scalar, size: Scalar,
) -> None:  # fmt: skip
    """One split-and-threshold pass on the bound."""
    table = classes * size
    split, dual, weights, extrapolated = work, work + table, work + 2 * table, work + 3 * table
    slope, right, turned = work + 4 * table, work + 5 * table, work + 6 * table
    for start in range(0, size, BLOCK):
        f, mean = start + tl.arange(0, BLOCK), tl.zeros((BLOCK,), tl.float32)
        for k in range(classes):
            at, there = k * size + f, f < size
            value = beta * (
                tl.load(split + at, there, 0.0) - tl.load(extrapolated + at, there, 0.0)
            )
            value -= tl.load(dual + at, there, 0.0) + tl.load(slope + at, there, 0.0)
            tl.store(right + at, value, there)
            mean += value / classes
        for k in range(classes):
            at, there = k * size + f, f < size
            tl.store(right + at, tl.load(right + at, there, 0.0) - mean, there)
            tl.store(weights + at, tl.load(extrapolated + at, there, 0.0) + mean / beta, there)
    _multiply(right, basis, turned, classes, size, size)
    for start in range(0, table, BLOCK):
        at = start + tl.arange(0, BLOCK)
        stiffness = scale * tl.load(curvature + at % size) + beta
        tl.store(turned + at, tl.load(turned + at, at < table, 0.0) / stiffness, at < table)
    _multiply(turned, axes, right, classes, size, size)
    for start in range(0, table, BLOCK):
        at = start + tl.arange(0, BLOCK)
        there = at < table
        moved = tl.load(weights + at, there, 0.0) + tl.load(right + at, there, 0.0)
        old = tl.load(dual + at, there, 0.0)
        point = moved + old / beta
        sparse = point - clipped(point, tl.where(at % size < size - 1, l1 / beta, 0.0))
        tl.store(weights + at, moved, there)
        tl.store(split + at, sparse, there)
        tl.store(dual + at, old + beta * (moved - sparse), there)
    tl.debug_barrier()


@lone
def _fit(
    design: Pointer, rows: Pointer, targets: Pointer, mass: Pointer, basis: Pointer, axes: Pointer,
    curvature: Pointer, l1: Scalar, beta: Scalar, passes: Scalar, tol: Scalar, max_iter: Scalar,
    scores: Pointer, work: Pointer, last: Pointer, classes: Scalar, size: Scalar, count: Scalar,
) -> None:  # fmt: skip
    b, table = tl.program_id(0).to(tl.int64), classes * size
    design, rows, mass = design + b * size * count, rows + b * size * count, mass + b * count
    targets, scores = targets + b * classes * count, scores + b * classes * count
    basis, axes, work = basis + b * size * size, axes + b * size * size, work + 8 * b * table
    weights, extrapolated, before = work + 2 * table, work + 3 * table, work + 7 * table
    streak, steps = 0 * l1, 0 * passes
    scale, objective, error = streak + 1, streak + 3e38, streak + 1
    while steps < max_iter:
        for start in range(0, table, BLOCK):
            at = start + tl.arange(0, BLOCK)
            now = tl.load(weights + at, at < table, 0.0)
            velocity = now - tl.load(before + at, at < table, 0.0)
            tl.store(extrapolated + at, now + streak / (streak + 3) * velocity, at < table)
            tl.store(before + at, now, at < table)
        _multiply(extrapolated, design, scores, classes, size, count)
        for start in range(0, count, BLOCK):
            x = start + tl.arange(0, BLOCK)
            there = x < count
            total, weight = (
                _log_total(scores + x, there, classes, count),
                tl.load(mass + x, there, 0.0),
            )
            for k in range(classes):
                share = weight * tl.exp(tl.load(scores + k * count + x, there, 0.0) - total)
                miss = share - tl.load(targets + k * count + x, there, 0.0)
                tl.store(scores + k * count + x, miss, there)
        _multiply(scores, rows, work + 4 * table, classes, count, size)
        for _ in range(passes):
            _pass(work, basis, axes, curvature + b * size, scale, l1, beta, classes, size)

        _multiply(weights, design, scores, classes, size, count)
        sums = tl.zeros((BLOCK,), tl.float32)
        for start in range(0, table, BLOCK):
            at = start + tl.arange(0, BLOCK)
            sums += l1 * tl.abs(tl.load(weights + at, (at < table) & (at % size < size - 1), 0.0))
        for start in range(0, count, BLOCK):
            x = start + tl.arange(0, BLOCK)
            there = x < count
            total = _log_total(scores + x, there, classes, count)
            for k in range(classes):
                loss = total - tl.load(scores + k * count + x, there, 0.0)
                sums += tl.load(targets + k * count + x, there, 0.0) * loss
        reached = tl.sum(sums, 0)
        change = tl.minimum(tl.abs(objective - reached), reached + 1e-9) / (reached + 1e-9)
        scale = tl.minimum(tl.maximum(tl.where(reached <= objective, 0.9, 2.0) * scale, 1e-4), 1.0)
        streak = tl.where(reached <= objective, streak + 1, 0.0)
        objective, error, steps = reached, error + 0.1 * (change - error), steps + 1
        max_iter = tl.where(error < tol, 0, max_iter)
    tl.store(last + 2 * b, error)
    tl.store(last + 2 * b + 1, steps.to(tl.float32))


def fit(
    design: Tensor, rows: Tensor, targets: Tensor, mass: Tensor, basis: Tensor, axes: Tensor,
    curvature: Tensor, l1: float, beta: float, passes: int, tol: float, max_iter: int,
    scores: Tensor, work: Tensor, last: Tensor,
) -> None:  # fmt: skip
    """The result is left in the first table of `work`."""
    _fit(
        len(design), design, rows, targets, mass, basis, axes, curvature, l1, beta, passes, tol,
        max_iter, scores, work, last, targets.shape[1], *design.shape[1:],
    )  # fmt: skip
