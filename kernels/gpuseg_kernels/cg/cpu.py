"""The kernels in Numba. `__init__.py` describes its arguments."""

import numpy as np

from gpuseg_kernels.launch.cpu import Array, Int1, Real2, Real3, Thread, kernel, piece, tasks_of


def parts(count: int) -> int:
    return min(1 + count // 4096, 64)


@piece
def _share(task: int, sums: Array, count: int) -> tuple[int, int, int, slice]:
    channel, part = divmod(task, sums.shape[2])
    b, c = divmod(channel, sums.shape[1])
    return b, c, part, slice(part * count // sums.shape[2], (part + 1) * count // sums.shape[2])


@piece
def _ratio(top: Array, bottom: Array) -> float:
    """0 where a channel is solved already, or meets no positive curvature."""
    above = below = top.dtype.type(0)
    for part in range(len(top)):
        above += top[part]
        below += bottom[part]
    return above / below if below > np.finfo(top.dtype).tiny ** 0.5 else top.dtype.type(0)


@kernel
def dot(thread: Thread, first: Real3, second: Real3, out: Real3) -> None:
    for task in tasks_of(thread, out.size):
        b, c, part, span = _share(task, out, first.shape[2])
        x, y, total = first[b, c, span], second[b, c, span], out.dtype.type(0)
        for i in range(len(x)):
            total += x[i] * y[i]
        out[b, c, part] = total


@kernel
def turn(thread: Thread, smoothed: Real3, energy: Real3, before: Real3, direction: Real3) -> None:
    for task in tasks_of(thread, energy.size):
        b, c, _, span = _share(task, energy, smoothed.shape[2])
        z, p, momentum = (
            smoothed[b, c, span],
            direction[b, c, span],
            _ratio(energy[b, c], before[b, c]),
        )
        for i in range(len(z)):
            p[i] = z[i] + momentum * p[i]


@piece
def _is_solved(left: Array, bound: Array) -> bool:
    for c in range(len(left)):
        parts, total = left[c], left.dtype.type(0)
        for part in range(len(parts)):
            total += parts[part]
        if not total < bound[c]:
            return False
    return True


@kernel
def move(
    thread: Thread, direction: Real3, product: Real3, energy: Real3, curvature: Real3,
    before: Real3, bound: Real2, solution: Real3, residual: Real3, left: Real3, steps: Int1,
) -> None:  # fmt: skip
    for task in tasks_of(thread, left.size):
        b, c, part, span = _share(task, left, direction.shape[2])
        if _is_solved(before[b], bound[b]):
            left[b, c, part] = before[b, c, part]
            continue
        if c == 0 and part == 0:
            steps[b] += 1
        p, q, x, r = (
            direction[b, c, span],
            product[b, c, span],
            solution[b, c, span],
            residual[b, c, span],
        )
        length, total = _ratio(energy[b, c], curvature[b, c]), left.dtype.type(0)
        for i in range(len(p)):
            x[i] += length * p[i]
            r[i] -= length * q[i]
            total += r[i] * r[i]
        left[b, c, part] = total
