"""The kernels in Numba. `__init__.py` describes their arguments."""

from gpuseg_kernels.launch.cpu import Array, Bool3, Int2, Int4, Thread, kernel, piece, tasks_of

_LARGE = -1


@piece
def _fill(labels: Array, start: int, number: int, queue: Array, numbers: Array) -> bool:
    """Give `number` to the component at the flat place `start` if it is small, and say if it is."""
    depth, height, width = labels.shape
    flat, marks = labels.reshape(labels.size), numbers.reshape(labels.size)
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
def number_small(thread: Thread, labels: Int4, queue: Int2, numbers: Int4) -> None:
    batch, depth, height, width = labels.shape
    for b in tasks_of(thread, batch):
        number = 1
        for row in range(depth * height):
            z, y = divmod(row, height)
            own, marks = labels[b, z, y], numbers[b, z, y]
            above = labels[b, z, max(y - 1, 0)]
            for x in range(width):
                if marks[x] != 0:
                    continue
                # A small component is numbered whole, so an earlier neighbour's is a large one.
                if own[x] < 0 or (x > 0 and own[x - 1] == own[x]) or (y > 0 and above[x] == own[x]):
                    marks[x] = _LARGE
                else:
                    number += _fill(labels[b], row * width + x, number, queue[b], numbers[b])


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
