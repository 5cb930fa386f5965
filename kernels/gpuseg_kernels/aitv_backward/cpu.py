"""The kernels in Numba. `__init__.py` describes its arguments."""

import math

from gpuseg_kernels.launch.cpu import (
    Array,
    Real1,
    Real2,
    Real5,
    Real6,
    Thread,
    kernel,
    piece,
    tasks_of,
)


@piece
def _prox_back(
    w: tuple[float, ...],
    g: tuple[float, ...],
    relief: float,
    zero: float,
    tiny: float,
    margin: float,
) -> tuple[float, ...]:
    """From the map's result `w` and its gradient `g`: the gradients to the point, to β and to αβ."""
    length = max(math.sqrt(w[0] * w[0] + w[1] * w[1] + w[2] * w[2]), tiny)
    along = (g[0] * w[0] + g[1] * w[1] + g[2] * w[2]) / length
    # With one entry left the map is a shift, on either side of its kink.
    several = (w[0] != zero) & (w[1] != zero) | (w[2] != zero) & ((w[0] != zero) | (w[1] != zero))
    bend = relief / max(length - relief, tiny + length * margin) if several else zero
    pull = bend * along / length
    a = g[0] + bend * g[0] - pull * w[0] if w[0] != zero else zero
    b = g[1] + bend * g[1] - pull * w[1] if w[1] != zero else zero
    c = g[2] + bend * g[2] - pull * w[2] if w[2] != zero else zero
    to_beta = (a if w[0] < zero else -a) + (b if w[1] < zero else -b) + (c if w[2] < zero else -c)
    return a, b, c, to_beta, along


@kernel
def shrink(
    thread: Thread, split: Real6, dual: Real6, to_split: Real6, to_dual: Real6, penalty: Real1,
    alpha: Real1, to_point: Real6, sums: Real2,
) -> None:  # fmt: skip
    batch, axes, channels, depth, height, width = split.shape
    real, each = split.dtype.type, channels * depth * height
    for index in tasks_of(thread, batch * each):
        b, rest = divmod(index, each)
        c, z, y = rest // (depth * height), rest // height % depth, rest % height
        delta = penalty[b]
        beta = real(1) / delta
        to_delta = to_beta = to_relief = real(0)
        for axis in range(axes):
            out, v = to_point[b, axis, c, z, y], dual[b, axis, c, z, y]
            gw, gv = to_split[b, axis, c, z, y], to_dual[b, axis, c, z, y]
            for x in range(width):
                out[x] = gw[x] - delta * gv[x]
                to_delta += gv[x] * v[x]
        p, q, r = split[b, 0, c, z, y], split[b, 1, c, z, y], split[b, axes - 1, c, z, y]
        f, g, h = to_point[b, 0, c, z, y], to_point[b, 1, c, z, y], to_point[b, axes - 1, c, z, y]
        relief, zero, tiny, margin = alpha[b] * beta, real(0), real(1e-18), real(1e-6)
        if axes == 2:
            for x in range(width):
                f[x], g[x], _, first, second = _prox_back(
                    (p[x], q[x], zero), (f[x], g[x], zero), relief, zero, tiny, margin
                )
                to_beta += first
                to_relief += second
        else:
            for x in range(width):
                f[x], g[x], h[x], first, second = _prox_back(
                    (p[x], q[x], r[x]), (f[x], g[x], h[x]), relief, zero, tiny, margin
                )
                to_beta += first
                to_relief += second
        for axis in range(axes):
            out, gv = to_point[b, axis, c, z, y], to_dual[b, axis, c, z, y]
            for x in range(width):
                out[x] += delta * gv[x]
        sums[0, index] = beta * (to_delta - beta * (to_beta + alpha[b] * to_relief))
        sums[1, index] = beta * to_relief


@piece
def _slopes(out: Array, here: Array, neighbor: Array, along_row: bool, periodic: bool) -> None:
    if along_row:
        beyond = here[1:]
        for x in range(len(beyond)):
            out[x] = beyond[x] - here[x]
        out[-1] = here[0] - here[-1] if periodic else 0
    else:
        for x in range(len(here)):
            out[x] = neighbor[x] - here[x]


@kernel
def right_side(
    thread: Thread, to_right: Real5, image: Real5, data: Real5, split: Real6, dual: Real6,
    penalty: Real1, fidelity: Real1, scales: Real1, periodic: bool, to_data: Real5, to_split: Real6,
    to_dual: Real6, sums: Real2,
) -> None:  # fmt: skip
    batch, axes, channels, depth, height, width = split.shape
    real, each = split.dtype.type, channels * depth * height
    for index in tasks_of(thread, batch * each):
        b, rest = divmod(index, each)
        c, z, y = rest // (depth * height), rest // height % depth, rest % height
        a, u, f, out = (
            to_right[b, c, z, y, :width],
            image[b, c, z, y],
            data[b, c, z, y],
            to_data[b, c, z, y],
        )
        delta, weight = penalty[b], fidelity[b]
        beta = real(1) / delta
        to_delta = to_fidelity = to_stiffness = real(0)
        for axis in range(axes):
            far, row = z, y
            if axis == axes - 2:
                row = (y + 1) % height if periodic else min(y + 1, height - 1)
            elif axis < axes - 2:
                far = (z + 1) % depth if periodic else min(z + 1, depth - 1)
            gw, gv, scale = to_split[b, axis, c, z, y], to_dual[b, axis, c, z, y], scales[axis]
            w, v = split[b, axis, c, z, y], dual[b, axis, c, z, y]
            _slopes(gw, a, to_right[b, c, far, row, :width], axis == axes - 1, periodic)
            _slopes(out, u, image[b, c, far, row], axis == axes - 1, periodic)
            for x in range(width):
                slope, spread = scale * gw[x], beta * gv[x]
                to_stiffness -= slope * scale * out[x]
                to_delta += slope * w[x] - beta * spread * v[x]
                gw[x], gv[x] = delta * slope, spread - slope
        for x in range(width):
            out[x] = weight * a[x]
            to_fidelity += a[x] * (f[x] - u[x])
        sums[2, index], sums[3, index], sums[4, index] = to_delta, to_fidelity, to_stiffness
