"""The search that the fits share."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

N = TypeVar("N", bound=NamedTuple)


def climb(
    score: Callable[[N], float], numbers: N, factors: tuple[float, ...], least: float = 5e-4
) -> N:
    """Scale one number at a time, by each factor in turn, while that gains more than `least`."""
    best = score(numbers)
    for factor in factors:
        for name in numbers._fields:
            for step in (factor, 1 / factor):
                before = best
                while True:
                    tried = numbers._replace(
                        **{name: float(f"{getattr(numbers, name) * step:.2g}")}
                    )
                    if (found := score(tried)) <= best + least:
                        break
                    best, numbers = found, tried
                if best > before:
                    break
        print(f"{best:.4f} {numbers}", flush=True)
    return numbers
