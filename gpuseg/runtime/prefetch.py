"""Work that runs in a thread, a few items before the code that needs it."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

_END: Any = object()


def prefetch(items: Iterable[T], depth: int) -> Iterator[T]:
    """The same items, of which up to `depth` are made early. An error comes out in its turn."""
    source, pool = iter(items), ThreadPoolExecutor(1, "gpuseg")
    try:
        waiting = deque(pool.submit(next, source, _END) for _ in range(depth))
        while (item := waiting.popleft().result()) is not _END:
            waiting.append(pool.submit(next, source, _END))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Lists of `size` items, and then the rest."""
    source = iter(items)
    while batch := list(itertools.islice(source, size)):
        yield batch
