"""The kernels in Numba. `__init__.py` describes its arguments."""

import math

from gpuseg_kernels.launch.cpu import (
    Array,
    Bool4,
    Real1,
    Real2,
    Real3,
    Real4,
    Thread,
    kernel,
    piece,
    tasks_of,
)


@kernel
def soften(
    thread: Thread, frames: Real4, gain: Real2, scene: Real3, glare: float, work: Real4
) -> None:
    count, channels, height, width = frames.shape
    real = frames.dtype.type
    for index in tasks_of(thread, count * height):
        t, y = divmod(index, height)
        total, power, shared = work[0, t, y], work[1, t, y], work[2, t, y]
        column, row = work[3, t, y], work[4, t, y]
        for x in range(width):
            total[x] = power[x] = shared[x] = 0
        for c in range(channels):
            above, here = frames[t, c, max(y - 1, 0)], frames[t, c, y]
            below, known = frames[t, c, min(y + 1, height - 1)], scene[c, y]
            for x in range(width):
                column[x] = above[x] + below[x] + real(6) * here[x]
            inner, middle, right = row[1:], column[1:], column[2:]
            for x in range(width - 2):
                inner[x] = column[x] + right[x] + real(6) * middle[x]
            row[0] = real(7) * column[0] + column[min(1, width - 1)]
            row[width - 1] = real(7) * column[width - 1] + column[max(width - 2, 0)]
            scale, offset = real(1 / 64) / gain[t, c], real(glare) / gain[t, c]
            for x in range(width):
                value = row[x] * scale + offset
                # Differences, since sums of squares would cancel on a large offset.
                change = value - known[x]
                total[x] += value
                power[x] += change * change
                shared[x] += change * known[x]
        share = real(1 / channels)
        for x in range(width):
            total[x] = max(total[x] * share, real(glare))
            power[x] *= share
            shared[x] *= share


@kernel
def weigh(thread: Thread, work: Real4, sums: Real3, sensitivity: Real3, constants: Real1) -> None:
    _, count, height, width = work.shape
    real = work.dtype.type
    one, half, zero = real(1), real(0.5), real(0)
    for index in tasks_of(thread, count * height):
        darkest, slope, margin, surest = constants[0], constants[1], constants[2], constants[3]
        edge, stiffness, cheapest = constants[4], constants[5], constants[6]
        level, spared = constants[7], one / (one - margin) ** 2
        t, y = divmod(index, height)
        bright, above, below = (
            work[0, t, y],
            work[0, t, max(y - 1, 0)],
            work[0, t, min(y + 1, height - 1)],
        )
        power, shared, saving, texture = work[1, t, y], work[2, t, y], work[3, t, y], work[4, t, y]
        known, known_down, known_across, known_power = (
            sums[0, y],
            sums[1, y],
            sums[2, y],
            sums[3, y],
        )
        inner, right = texture[1:], bright[2:]
        for x in range(width - 2):
            inner[x] = right[x] - bright[x]
        texture[0] = bright[min(1, width - 1)] - bright[0]
        texture[width - 1] = bright[width - 1] - bright[max(width - 2, 0)]
        for x in range(width):
            down = known[x] * half * (below[x] - above[x]) - bright[x] * known_down[x]
            across = known[x] * half * texture[x] - bright[x] * known_across[x]
            texture[x] = real(4) * (down * down + across * across) / (bright[x] + known[x]) ** 2
        by_brightness, by_color, by_texture = (
            sensitivity[0, y],
            sensitivity[1, y],
            sensitivity[2, y],
        )
        for x in range(width):
            rise = (bright[x] - known[x]) / known[x]
            color = power[x] - (rise + rise) * shared[x] + rise * rise * known_power[x]
            saving[x] = max(color, zero) * by_color[x] + texture[x] * by_texture[x]
        for x in range(width):
            own, other = bright[x], known[x]
            lost_share = abs(own - other) / min(max(own, other), level)
            depth = min(max((darkest - lost_share) * real(5), zero), one)
            soft = (slope * min(half * (own + other), level)) ** 2
            loudness = (own - other) ** 2 * by_brightness[x]
            loudness *= (soft + texture[x]) / (soft + texture[x] + depth * soft * loudness * spared)
            saving[x] = min(math.sqrt(saving[x] + loudness) - one, surest)
            texture[x] = stiffness * (
                cheapest + (one - cheapest) * edge * edge / (edge * edge + texture[x])
            )


@piece
def _distance(frame: Array, scene: Array, gain: Array, glare: float, y: int, x: int) -> float:
    total = frame.dtype.type(0)
    for c in range(len(frame)):
        total += (frame[c, y, x] + glare - gain[c] * (scene[c, y, x] + glare)) ** 2
    return total / len(frame)


@kernel
def trim(
    thread: Thread, before: Bool4, frames: Real4, scene: Real3, gain: Real2, constants: Real1,
    mask: Bool4,
) -> None:  # fmt: skip
    count, _, height, width = before.shape
    for index in tasks_of(thread, count * height):
        t, y = divmod(index, height)
        glare, faint, near = constants[0], constants[1], constants[2]
        above, here, below = (
            before[t, 0, max(y - 1, 0)],
            before[t, 0, y],
            before[t, 0, min(y + 1, height - 1)],
        )
        for x in range(width):
            if not here[x]:
                continue
            left, right = max(x - 1, 0), min(x + 1, width - 1)
            is_inner = above[left] & above[x] & above[right] & here[left] & here[right]
            if is_inner & below[left] & below[x] & below[right]:
                continue
            own = _distance(frames[t], scene, gain[t], glare, y, x)
            if own < near:
                for row in range(max(y - 2, 0), min(y + 3, height)):
                    for column in range(max(x - 2, 0), min(x + 3, width)):
                        if own < faint * _distance(frames[t], scene, gain[t], glare, row, column):
                            mask[t, 0, y, x] = False
