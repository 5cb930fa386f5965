"""When a device runs out of memory: split the batch, or name the way out."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")
# Those of a call, by name.
Arguments: TypeAlias = dict[str, Any]


class Splitter(Protocol):
    """How a method's calls are cut in two, and their results put together."""

    def halves(self, batch_name: str, arguments: Arguments) -> tuple[Arguments, Arguments] | None:
        """None if this call cannot be cut."""

    def join(self, first: R, second: R) -> R | None:
        """None if the two do not fit together."""


def retry_on_oom(
    advice: str, splitter: Splitter | None = None
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Let a method halve the batch that is its first argument. `advice` is for what still does not fit."""

    def decorate(method: Callable[P, R]) -> Callable[P, R]:
        names = list(inspect.signature(method).parameters)

        @functools.wraps(method)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
            try:
                return method(*args, **kwargs)
            except torch.OutOfMemoryError as error:
                # Leaving this block frees the tensors that the traceback holds.
                cause = str(error).partition(". If reserved")[0]
            arguments = dict(zip(names, args, strict=False)) | kwargs
            if splitter and (halves := splitter.halves(names[0], arguments)):
                retry: Callable[..., R] = wrapper
                whole = splitter.join(retry(**halves[0]), retry(**halves[1]))
                if whole is not None:
                    return whole
            raise torch.OutOfMemoryError(
                f"{method.__name__} does not fit in the device's memory; {advice}, "
                f"or use the CPU ({cause})"
            )

        return wrapper

    return decorate
