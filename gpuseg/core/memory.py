"""When a device runs out of memory: split the batch, or name the way out."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

# The arguments that may hold one entry a sample: as a number, as a map, or as a picture.
_NUMBERS = {"fidelity", "smoothness", "alpha", "penalty", "weight", "prior_weight"}
_MAPS, _PICTURES = {"scribbles", "prior"}, {"guide", "features", "boundaries", "image"}
# With one of these the samples belong together.
_BINDING = ("constraints", "start", "temporal")


def frugal(way_out: str, *, splits: bool = True) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Let a method halve a batch that does not fit. `way_out` is the advice for what still does not."""

    def decorate(method: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(method)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
            try:
                return method(*args, **kwargs)
            except torch.OutOfMemoryError as error:
                # Leaving this block frees the tensors that the traceback holds.
                cause = str(error).partition(". If reserved")[0]
            names = inspect.signature(method).parameters
            given: dict[str, Any] = dict(zip(names, args, strict=False)) | kwargs
            batch = given[next(iter(names))]
            is_batch = isinstance(batch, Tensor) and batch.ndim >= 4 and len(batch) > 1
            if splits and is_batch and not any(given.get(name) for name in _BINDING):
                middle = len(batch) // 2
                again: Any = wrapper
                halves = [
                    again(**_part(given, batch, part))
                    for part in (slice(middle), slice(middle, None))
                ]
                if (whole := _joined(*halves)) is not None:
                    return whole
            raise torch.OutOfMemoryError(
                f"{method.__name__} does not fit in the device's memory; {way_out}, or use the CPU ({cause})"
            )

        return wrapper

    return decorate


def _part(given: dict[str, Any], batch: Tensor, part: slice) -> dict[str, Any]:
    def has_samples(name: str, value: Any) -> bool:
        least = 1 if name in _NUMBERS else batch.ndim - (name in _MAPS)
        known = value is batch or name in _NUMBERS | _MAPS | _PICTURES
        return known and getattr(value, "ndim", 0) >= least and len(value) == len(batch)

    return {
        name: value[part] if has_samples(name, value) else value for name, value in given.items()
    }


def _joined(first: Any, second: Any) -> Any:
    """Two results as one, or None if they have different classes."""
    changes = {}
    for field in fields(first):
        if field.init and isinstance(getattr(first, field.name), Tensor):
            parts = [getattr(half, field.name) for half in (first, second)]
            if field.name == "cost":  # Of the half that stopped sooner, the last value repeats.
                steps = torch.arange(max(part.shape[1] for part in parts), device=parts[0].device)
                parts = [part[:, steps.clamp(max=part.shape[1] - 1)] for part in parts]
            if parts[0].shape[1:] != parts[1].shape[1:]:
                return None
            changes[field.name] = torch.cat(parts)
    return replace(first, **changes)
