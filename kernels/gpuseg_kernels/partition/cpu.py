"""The kernels in Numba. `__init__.py` describes its arguments."""

import math

from gpuseg_kernels.launch.cpu import Array, Real1, Real5, Real6, Thread, kernel, piece, tasks_of


@piece
def _add_difference(out: Array, neighbor: Array, here: Array, scale: float) -> None:
    for x in range(len(neighbor)):
        out[x] += scale * (neighbor[x] - here[x])


@kernel
def primal(
    thread: Thread, mask: Real5, flux: Real6, gain: Real5, steps: Real1, beyond: Real5
) -> None:
    batch, axes, _, depth, height, width = flux.shape
    real = mask.dtype.type
    for index in tasks_of(thread, batch * depth * height):
        plane, y = divmod(index, height)
        b, z = divmod(plane, depth)
        old, row, wanted = mask[b, 0, z, y], beyond[b, 0, z, y], gain[b, 0, z, y]
        for x in range(width):
            row[x] = old[x] + steps[-1] * wanted[x]
        # Index −1 wraps to the last edge of an axis, which is always 0.
        across, down = flux[b, axes - 1, 0, z, y], flux[b, axes - 2, 0, z]
        _add_difference(row[1:], across[1:], across, steps[axes - 1])
        row[0] += steps[axes - 1] * across[0]
        _add_difference(row, down[y], down[y - 1], steps[axes - 2])
        if axes == 3:
            _add_difference(row, flux[b, 0, 0, z, y], flux[b, 0, 0, z - 1, y], steps[0])
        for x in range(width):
            new = min(max(row[x], real(0)), real(1))
            row[x], old[x] = new + new - old[x], new


@kernel
def dual(thread: Thread, flux: Real6, beyond: Real5, weight: Real5, steps: Real1) -> None:
    batch, axes, _, depth, height, width = flux.shape
    zero = flux.dtype.type(0)
    for index in tasks_of(thread, batch * depth * height):
        plane, y = divmod(index, height)
        b, z = divmod(plane, depth)
        here, bound = beyond[b, 0, z, y], weight[b, 0, z, y]
        across, down, deep = (
            flux[b, axes - 1, 0, z, y],
            flux[b, axes - 2, 0, z, y],
            flux[b, 0, 0, z, y],
        )
        _add_difference(across, here[1:], here, steps[axes - 1])
        _add_difference(down, beyond[b, 0, z, min(y + 1, height - 1)], here, steps[axes - 2])
        if axes == 3:
            _add_difference(deep, beyond[b, 0, min(z + 1, depth - 1), y], here, steps[0])
        for x in range(width):
            third = deep[x] if axes == 3 else zero
            length = math.sqrt(across[x] * across[x] + down[x] * down[x] + third * third)
            factor = bound[x] / max(length, bound[x])
            across[x] *= factor
            down[x] *= factor
            if axes == 3:
                deep[x] = third * factor
