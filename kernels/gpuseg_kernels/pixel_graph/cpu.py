"""The kernels in Numba. `__init__.py` describes its arguments."""

from gpuseg_kernels.launch.cpu import Int2, Real3, Real4, Thread, kernel, tasks_of


@kernel
def squares(thread: Thread, features: Real4, offsets: Int2, out: Real4) -> None:
    batch, channels, height, width = features.shape
    for task in tasks_of(thread, batch * height):
        b, y = divmod(task, height)
        for o in range(len(offsets)):
            row, dy, dx = out[b, o, y], offsets[o, 0], offsets[o, 1]
            for x in range(width):
                row[x] = 0
            start, count = max(-dx, 0), width - abs(dx)
            for c in range(channels if y + dy < height and count > 0 else 0):
                own, here = row[start:], features[b, c, y, start:]
                there = features[b, c, y + dy, start + dx :]
                for x in range(count):
                    own[x] += (here[x] - there[x]) * (here[x] - there[x])


@kernel
def degrees(thread: Thread, weights: Real4, offsets: Int2, out: Real3) -> None:
    batch, _, height, width = weights.shape
    for task in tasks_of(thread, batch * height):
        b, y = divmod(task, height)
        row = out[b, y]
        for x in range(width):
            row[x] = 0
        for o in range(len(offsets)):
            own, dy, dx = weights[b, o, y], offsets[o, 0], offsets[o, 1]
            for x in range(width):
                row[x] += own[x]
            if y >= dy and abs(dx) < width:
                here, there = row[max(dx, 0) :], weights[b, o, y - dy, max(-dx, 0) :]
                for x in range(width - abs(dx)):
                    here[x] += there[x]


@kernel
def coarsen(thread: Thread, weights: Real4, targets: Int2, out: Real4) -> None:
    (batch, planes, rows, columns), (height, width) = out.shape, weights.shape[2:]
    for task in tasks_of(thread, batch * rows):
        b, y = divmod(task, rows)
        for plane in range(planes):
            row = out[b, plane, y]
            for x in range(columns):
                row[x] = 0
        for edge in range(len(targets)):
            plane, left, fine = targets[edge, 0], targets[edge, 1], 2 * y + edge // 2 % 2
            if plane >= 0 and fine < height:
                first = 2 * left + edge % 2
                row, own = out[b, plane, y], weights[b, edge // 4, fine, first:]
                for x in range((width - first + 1) // 2):
                    row[x] += own[2 * x]
