"""Products, multigrid cycles and whole solves on pixel graphs. `__init__.py` gives the layout."""

from collections.abc import Sequence

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import (
    WIDE,
    Block,
    Pointer,
    Scalar,
    blocks,
    covering,
    kernel,
    piece,
    place,
)

_DOWN, _ADD, _UP = (tl.constexpr(stage) for stage in range(3))


@piece
def _product(
    weights: Pointer, shifts: Pointer, offsets: Scalar, leak: Pointer, x: Pointer, index: Block,
    there: Block, count: Scalar,
) -> Block:  # fmt: skip
    """(L + leak) x at the nodes `index` of one plane."""
    node = x + index
    here = tl.load(node, there, 0.0)
    value = tl.load(leak + index, there, 0.0) * here
    for offset in range(offsets):
        shift, w = (
            tl.load(shifts + offset).to(tl.int32),
            weights + offset * count.to(tl.int64) + index,
        )
        has_next, has_previous = there & (index + shift < count), there & (index >= shift)
        value += tl.load(w, has_next, 0.0) * (here - tl.load(node + shift, has_next, 0.0))
        value += tl.load(w - shift, has_previous, 0.0) * (
            here - tl.load(node - shift, has_previous, 0.0)
        )
    return value


@kernel
def _laplacian(
    weights: Pointer, shifts: Pointer, leak: Pointer, x: Pointer, out: Pointer, offsets: Scalar,
    channels: Scalar, count: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(count)
    b = plane // channels
    value = _product(
        weights + b * offsets * count, shifts, offsets, leak + b * count, x + plane * count, index,
        there, count,
    )  # fmt: skip
    tl.store(out + plane * count + index, value, there)


def laplacian(weights: Tensor, shifts: Tensor, leak: Tensor, x: Tensor, out: Tensor) -> None:
    """out = (L + leak) x, for weights `(B, O, H, W)`, leak `(B, 1, H, W)` and x `(B, C, H, W)`."""
    sizes = len(shifts), x.shape[1], x.shape[2:].numel()
    _laplacian(covering(x.shape), weights, shifts, leak, x, out, *sizes)


@piece
def _nodes(level: Pointer) -> Scalar:
    return (tl.load(level) * tl.load(level + 1)).to(tl.int32)


@piece
def _stage(
    stage: Scalar, index: Block, level: Pointer, weights: Pointer, shifts: Pointer, leak: Pointer,
    relax: Pointer, boost: Scalar, right: Pointer, x: Pointer, z: Pointer,
) -> None:  # fmt: skip
    """One stage at some nodes of a level, or on the way down at some of the next."""
    height, width = tl.load(level).to(tl.int32), tl.load(level + 1).to(tl.int32)
    base, end, first = tl.load(level + 2), tl.load(level + 7), tl.load(level + 4)
    count, narrow, offsets = (
        height * width,
        (width + 1) // 2,
        (tl.load(level + 9) - first).to(tl.int32),
    )
    weights += tl.load(level + 3)
    if stage == _ADD:
        coarse = tl.load(
            z + end + index // width // 2 * narrow + index % width // 2, index < count, 0.0
        )
        guess = tl.load(x + base + index, index < count, 0.0)
        tl.store(x + base + index, guess + boost * coarse, index < count)
    else:
        residual = tl.zeros(index.shape, tl.float32)
        for child in range(tl.where(stage == _DOWN, 4, 1)):
            y, column = index // narrow * 2 + child // 2, index % narrow * 2 + child % 2
            at = tl.where(stage == _DOWN, y * width + column, index)
            there = (at < count) & ((stage != _DOWN) | (column < width))
            residual += tl.load(right + base + at, there, 0.0) - _product(
                weights, shifts + first, offsets, leak + base, x + base, at, there, count
            )
        if stage == _DOWN:
            exists = index < _nodes(level + 5)
            tl.store(right + end + index, residual, exists)
            tl.store(x + end + index, tl.load(relax + end + index, exists, 0.0) * residual, exists)
        else:
            scale = tl.load(relax + base + index, index < count, 0.0)
            moved = tl.load(x + base + index, index < count, 0.0) + scale * residual
            tl.store(z + base + index, tl.where(scale > 0, moved, 0.0), index < count)


@piece
def _descend(
    top: Scalar, last: Scalar, levels: Pointer, weights: Pointer, shifts: Pointer, leak: Pointer,
    relax: Pointer, inverse: Pointer, boost: Scalar, right: Pointer, x: Pointer, z: Pointer,
) -> None:  # fmt: skip
    """The cycle from the level `top` on, by one program."""
    depth, level, stage = last - top, levels + 5 * top, 0 * last
    for step in range(3 * depth + 1):
        if step == depth:
            size, base = _nodes(levels + 5 * last), tl.load(levels + 5 * last + 2)
            rows, found = tl.arange(0, 128), tl.zeros((128,), tl.float32)
            for column in range(size):
                entries = tl.load(inverse + column * size + rows, rows < size, 0.0)
                found += entries * tl.load(right + base + column)
            tl.store(z + base + rows, found, rows < size)
            level, stage = level - 5, stage + _ADD
        else:
            for start in range(0, _nodes(level + tl.where(stage == _DOWN, 5, 0)), WIDE):
                index = start + tl.arange(0, WIDE)
                _stage(stage, index, level, weights, shifts, leak, relax, boost, right, x, z)
            level += tl.where(stage == _DOWN, 5, tl.where(stage == _UP, -5, 0))
            stage = tl.where(stage == _DOWN, stage, _ADD + _UP - stage)
        tl.debug_barrier()


@piece
def _starts(plane: Scalar, channels: Scalar, levels: Pointer, last: Scalar) -> tuple[Scalar, ...]:
    """Where a plane's weights, nodes, dense inverse and signal start."""
    b, nodes, size = plane // channels, tl.load(levels + 5 * last + 7), _nodes(levels + 5 * last)
    return b * tl.load(levels + 5 * last + 8), b * nodes, b * size * size, plane * nodes


@kernel
def _large(
    levels: Pointer, weights: Pointer, shifts: Pointer, leak: Pointer, relax: Pointer,
    boost: Scalar, right: Pointer, x: Pointer, z: Pointer, channels: Scalar, last: Scalar,
    depth: Scalar, stage: Scalar, count: Scalar,
) -> None:  # fmt: skip
    plane, index, _ = place(count)
    edges, nodes, _dense, own = _starts(plane, channels, levels, last)
    _stage(
        stage, index, levels + 5 * depth, weights + edges, shifts, leak + nodes, relax + nodes,
        boost, right + own, x + own, z + own,
    )  # fmt: skip


@kernel
def _small(
    levels: Pointer, weights: Pointer, shifts: Pointer, leak: Pointer, relax: Pointer,
    inverse: Pointer, boost: Scalar, right: Pointer, x: Pointer, z: Pointer, channels: Scalar,
    last: Scalar, top: Scalar,
) -> None:  # fmt: skip
    edges, nodes, dense, own = _starts(tl.program_id(0).to(tl.int64), channels, levels, last)
    _descend(
        top, last, levels, weights + edges, shifts, leak + nodes, relax + nodes, inverse + dense,
        boost, right + own, x + own, z + own,
    )  # fmt: skip


def cycle(
    levels: Tensor, weights: Tensor, shifts: Tensor, leak: Tensor, relax: Tensor, inverse: Tensor,
    boost: float, large: Sequence[int], right: Tensor, x: Tensor, z: Tensor,
) -> None:  # fmt: skip
    """One V-cycle: three launches for each large level, and one for all the others."""
    planes, graph = right.shape[:2].numel(), (levels, weights, shifts, leak, relax)
    rest, top = (boost, right, x, z, right.shape[1], len(levels) - 2), len(large) - 1
    for depth, count in enumerate(large[1:]):
        _large(planes * blocks(count), *graph, *rest, depth, _DOWN.value, count)
    _small(planes, *graph, inverse, *rest, top)
    for depth, count in reversed(list(enumerate(large[:-1]))):
        for stage in (_ADD.value, _UP.value):
            _large(planes * blocks(count), *graph, *rest, depth, stage, count)


@piece
def _ratio(top: Scalar, bottom: Scalar) -> Scalar:
    return tl.where(bottom > 1.1e-19, top / tl.maximum(bottom, 1.1e-19), 0.0)


@piece
def _dot(first: Pointer, second: Pointer, count: Scalar) -> Scalar:
    sums = tl.zeros((WIDE,), tl.float32)
    for start in range(0, count, WIDE):
        index = start + tl.arange(0, WIDE)
        sums += tl.load(first + index, index < count, 0.0) * tl.load(
            second + index, index < count, 0.0
        )
    return tl.sum(sums, 0)


@kernel
def _solve(
    levels: Pointer, weights: Pointer, shifts: Pointer, leak: Pointer, relax: Pointer,
    inverse: Pointer, boost: Scalar, own_leak: Pointer, given: Pointer, first: Pointer,
    is_started: Scalar, tol: Scalar, max_iter: Scalar, right: Pointer, x: Pointer, z: Pointer,
    direction: Pointer, solution: Pointer, channels: Scalar, last: Scalar, count: Scalar,
) -> None:  # fmt: skip
    plane = tl.program_id(0).to(tl.int64)
    edges, nodes, dense, own = _starts(plane, channels, levels, last)
    weights, leak, relax, inverse = weights + edges, leak + nodes, relax + nodes, inverse + dense
    right, x, z, own_leak = right + own, x + own, z + own, own_leak + plane // channels * count
    given, first = given + plane * count, first + plane * count
    direction, solution = direction + plane * count, solution + plane * count
    for start in range(0, count, WIDE):
        index = start + tl.arange(0, WIDE)
        there = index < count
        wanted = tl.load(given + index, there, 0.0)
        tl.store(right + index, wanted, there)
        tl.store(x + index, tl.load(relax + index, there, 0.0) * wanted, there)
        tl.store(solution + index, tl.zeros((WIDE,), tl.float32), there)
        tl.store(direction + index, tl.load(first + index, there & (is_started != 0), 0.0), there)
    bound = tol * tol * tl.maximum(_dot(given, given, count), 1.2e-38)
    offsets, energy = tl.load(levels + 9).to(tl.int32), 0 * bound
    # The start is a step of length 1, from 0.
    number = 1 - is_started
    while number <= max_iter:
        tl.debug_barrier()
        if number > 0:
            _descend(
                0 * last, last, levels, weights, shifts, leak, relax, inverse, boost, right, x, z
            )
            following = _dot(right, z, count)
            momentum, energy = _ratio(following, energy), following
            for start in range(0, count, WIDE):
                index = start + tl.arange(0, WIDE)
                there = index < count
                turned = tl.load(z + index, there, 0.0) + momentum * tl.load(
                    direction + index, there, 0.0
                )
                tl.store(direction + index, turned, there)
            tl.debug_barrier()
        for start in range(0, count, WIDE):
            index = start + tl.arange(0, WIDE)
            there = index < count
            value = _product(weights, shifts, offsets, own_leak, direction, index, there, count)
            tl.store(x + index, value, there)
        tl.debug_barrier()
        length = tl.where(number > 0, _ratio(energy, _dot(direction, x, count)), 1.0)
        left = tl.zeros((WIDE,), tl.float32)
        for start in range(0, count, WIDE):
            index = start + tl.arange(0, WIDE)
            there = index < count
            move = length * tl.load(direction + index, there, 0.0)
            rest = tl.load(right + index, there, 0.0) - length * tl.load(x + index, there, 0.0)
            tl.store(solution + index, tl.load(solution + index, there, 0.0) + move, there)
            tl.store(right + index, rest, there)
            tl.store(x + index, tl.load(relax + index, there, 0.0) * rest, there)
            left += rest * rest
        number = tl.where((number > 0) & (tl.sum(left, 0) < bound), max_iter, number) + 1


def solve(
    levels: Tensor, weights: Tensor, shifts: Tensor, leak: Tensor, relax: Tensor, inverse: Tensor,
    boost: float, own_leak: Tensor, given: Tensor, start: Tensor, is_started: bool, tol: float,
    max_iter: int, right: Tensor, x: Tensor, z: Tensor, direction: Tensor, solution: Tensor,
) -> None:  # fmt: skip
    """CG with that cycle, by one program a channel."""
    _solve(
        given.shape[:2].numel(), levels, weights, shifts, leak, relax, inverse, boost, own_leak,
        given, start, is_started, tol, max_iter, right, x, z, direction, solution, given.shape[1],
        len(levels) - 2, given.shape[2],
    )  # fmt: skip
