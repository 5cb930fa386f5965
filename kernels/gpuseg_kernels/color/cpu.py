"""RGB to Lab. Both of its curves are read from tables, since powers do not vectorise."""

import numpy as np

from gpuseg_kernels.launch.cpu import Array, Real1, Real2, Real3, Thread, kernel, piece, tasks_of

_RUN = 4096


@piece
def _look_up(table: Array, value: float) -> float:
    """Interpolate a table over 0–1 that has one entry to spare. NaN reads the first."""
    zero, one = table.dtype.type(0), table.dtype.type(1)
    place = (min(value, one) if value > zero else zero) * table.dtype.type(len(table) - 2)
    index = np.uint32(place)
    below = table[index]
    return below + (place - table.dtype.type(index)) * (table[index + np.uint32(1)] - below)


@kernel
def lab(
    thread: Thread, rgb: Real3, linear: Real1, mix: Real2, compressed: Real1, out: Real3
) -> None:
    batch, _, count = rgb.shape
    runs, real = (count + _RUN - 1) // _RUN, rgb.dtype.type
    for task in tasks_of(thread, batch * runs):
        b, run = divmod(task, runs)
        part = slice(run * _RUN, min((run + 1) * _RUN, count))
        reds, greens, blues = rgb[b, 0, part], rgb[b, 1, part], rgb[b, 2, part]
        first, second, third = out[b, 0, part], out[b, 1, part], out[b, 2, part]
        for i in range(len(reds)):
            red, green = _look_up(linear, reds[i]), _look_up(linear, greens[i])
            blue = _look_up(linear, blues[i])
            x = _look_up(compressed, mix[0, 0] * red + mix[0, 1] * green + mix[0, 2] * blue)
            y = _look_up(compressed, mix[1, 0] * red + mix[1, 1] * green + mix[1, 2] * blue)
            z = _look_up(compressed, mix[2, 0] * red + mix[2, 1] * green + mix[2, 2] * blue)
            first[i] = real(1.16) * y - real(0.16)
            second[i], third[i] = real(5) * (x - y), real(2) * (y - z)
