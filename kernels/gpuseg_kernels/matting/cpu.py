"""The kernels in Numba. `__init__.py` describes its arguments."""

import numpy as np

from gpuseg_kernels.launch.cpu import Int1, Real1, Real2, Thread, kernel, tasks_of


@kernel
def statistics(
    thread: Thread, colors: Real2, centers: Int1, width: int, ridge: float, share: float,
    out: Real2,
) -> None:  # fmt: skip
    for index in tasks_of(thread, len(centers)):
        center, red, green, blue = centers[index], 0.0, 0.0, 0.0
        for cell in range(9):
            at = center + (cell // 3 - 1) * width + cell % 3 - 1
            red, green, blue = red + colors[0, at], green + colors[1, at], blue + colors[2, at]
        red, green, blue = red / 9, green / 9, blue / 9
        a, b, c, d, e, f = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for cell in range(9):
            at = center + (cell // 3 - 1) * width + cell % 3 - 1
            p, q, r = colors[0, at] - red, colors[1, at] - green, colors[2, at] - blue
            a, b, c, d, e, f = a + p * p, b + p * q, c + p * r, d + q * q, e + q * r, f + r * r
        added = 9 * ridge + share * (a + d + f)
        a, d, f = a + added, d + added, f + added
        scale = 9 / (a * (d * f - e * e) - b * (b * f - c * e) + c * (b * e - c * d))
        row = out[index]
        row[0], row[1], row[2] = red, green, blue
        row[3], row[4], row[5] = (
            scale * (d * f - e * e),
            scale * (c * e - b * f),
            scale * (b * e - c * d),
        )
        row[6], row[7], row[8] = (
            scale * (a * f - c * c),
            scale * (b * c - a * e),
            scale * (a * d - b * b),
        )


@kernel
def fit(
    thread: Thread, colors: Real2, alpha: Real1, centers: Int1, width: int, statistics: Real2,
    fits: Real2,
) -> None:  # fmt: skip
    zero, ninth = colors.dtype.type(0), colors.dtype.type(1 / 9)
    for index in tasks_of(thread, len(centers)):
        center = centers[index]
        red, green, blue = statistics[index, 0], statistics[index, 1], statistics[index, 2]
        level = p = q = r = zero
        for y in range(-1, 2):
            for x in range(-1, 2):
                at = np.uint64(center + y * width + x)
                value = alpha[at] * ninth
                level += value
                p += value * (colors[0, at] - red)
                q += value * (colors[1, at] - green)
                r += value * (colors[2, at] - blue)
        first = statistics[index, 3] * p + statistics[index, 4] * q + statistics[index, 5] * r
        second = statistics[index, 4] * p + statistics[index, 6] * q + statistics[index, 7] * r
        third = statistics[index, 5] * p + statistics[index, 7] * q + statistics[index, 8] * r
        at = np.uint64(center + width + 1)
        fits[at, 0], fits[at, 1], fits[at, 2] = first, second, third
        fits[at, 3], fits[at, 4] = level - first * red - second * green - third * blue, 1


@kernel
def misfit(
    thread: Thread, colors: Real2, alpha: Real1, places: Int1, width: int, fits: Real2, out: Real1
) -> None:
    zero = colors.dtype.type(0)
    for index in tasks_of(thread, len(places)):
        place = places[index]
        first = second = third = offset = count = zero
        for y in range(3):
            for x in range(3):
                at = np.uint64(place + y * width + x)
                first, second, third = (
                    first + fits[at, 0],
                    second + fits[at, 1],
                    third + fits[at, 2],
                )
                offset, count = offset + fits[at, 3], count + fits[at, 4]
        fitted = first * colors[0, place] + second * colors[1, place] + third * colors[2, place]
        out[index] = count * alpha[place] - fitted - offset
