"""The kernels in Numba. `__init__.py` describes their arguments."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gpuseg_kernels.launch.cpu import Array, Bool3, Int2, Thread, kernel, piece, tasks_of

if TYPE_CHECKING:
    from torch import Tensor

_LARGE = -1


@piece
def _fill(
    flat: Array, shape: tuple[int, int, int], start: int, number: int, queue: Array, marks: Array
) -> bool:
    """Give `number` to the component at the flat place `start` if it is small, and say if it is."""
    depth, height, width = shape
    queue[0], marks[start] = start, number
    done, count, is_small = 0, 1, len(queue) > 1
    while is_small and done < count:
        here = queue[done]
        done += 1
        for stride, length in ((1, width), (width, height), (width * height, depth)):
            along = here // stride % length if length > 1 else 0
            for step in (1, -1):
                there = here + step * stride
                if not (is_small and 0 <= along + step < length and flat[there] == flat[start]):
                    continue
                if marks[there] == 0:
                    queue[count], marks[there] = there, number
                    count += 1
                is_small = marks[there] != _LARGE and count < len(queue)
    if not is_small:
        for index in range(count):
            marks[queue[index]] = _LARGE
    return is_small


@kernel
def _number_small(
    thread: Thread, labels: Int2, depth: int, height: int, width: int, queue: Int2, numbers: Int2
) -> None:
    shape = depth, height, width
    for b in tasks_of(thread, len(labels)):
        number = 1
        for row in range(depth * height):
            start, has_above = row * width, row % height > 0
            own, marks = labels[b, start:], numbers[b, start:]
            above = labels[b, start - width * has_above :]
            for x in range(width):
                if marks[x] != 0:
                    continue
                # A small component is numbered whole, so an earlier neighbour's is a large one.
                if (
                    own[x] < 0
                    or (x > 0 and own[x - 1] == own[x])
                    or (has_above and above[x] == own[x])
                ):
                    marks[x] = _LARGE
                else:
                    number += _fill(labels[b], shape, start + x, number, queue[b], numbers[b])


def number_small(labels: Tensor, queue: Tensor, numbers: Tensor) -> None:
    _number_small(labels.flatten(1), *labels.shape[1:], queue, numbers.view(len(numbers), -1))


@piece
def _flood(mask: Array, y: int, x: int, stack: Array, out: Array) -> None:
    """A run along a row at a time. The stack holds one pixel of each run that is still to do."""
    height, width = mask.shape
    stack[0], out[y, x], count = y * width + x, True, 1
    while count:
        count -= 1
        y, left = divmod(stack[count], width)
        right = left
        while left > 0 and mask[y, left - 1] and not out[y, left - 1]:
            left -= 1
            out[y, left] = True
        while right < width - 1 and mask[y, right + 1] and not out[y, right + 1]:
            right += 1
            out[y, right] = True
        for row in (y - 1, y + 1):
            was_open = False
            for column in range(
                max(left - 1, 0), min(right + 2, width) if 0 <= row < height else 0
            ):
                is_open = mask[row, column] and not out[row, column]
                if is_open and not was_open:
                    stack[count], out[row, column] = row * width + column, True
                    count += 1
                was_open = is_open


@kernel
def reconstruct(thread: Thread, masks: Bool3, markers: Bool3, stack: Int2, out: Bool3) -> None:
    batch, height, width = masks.shape
    for b in tasks_of(thread, batch):
        for y in range(height):
            marked = markers[b, y]
            for x in range(width):
                if marked[x] and masks[b, y, x] and not out[b, y, x]:
                    _flood(masks[b], y, x, stack[b], out[b])
