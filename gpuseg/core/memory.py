"""When a device runs out of memory: split the batch, or name the way out."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from gpuseg.core import gaps
from gpuseg.core.raster import Raster, batch_of

P = ParamSpec("P")
R = TypeVar("R")

# The arguments that may hold one entry a sample: as a number, as a map, or as a picture.
_NUMBERS = {"fidelity", "smoothness", "alpha", "penalty", "weight", "prior_weight"}
_MAPS, _PICTURES = {"scribbles", "prior"}, {"guide", "features", "boundaries", "image"}
# With one of these the samples belong together.
_BINDING = ("constraints", "start", "temporal")


def retry_on_oom(
    way_out: str, *, splits: bool = True
) -> Callable[[Callable[P, R]], Callable[P, R]]:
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
            if isinstance(batch, Raster) and len(batch.sizes("BT")) == 1:
                is_batch, batch = batch.sizes("BT")[0] > 1, batch_of(batch).values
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

    def cut(name: str, value: Any) -> Any:
        if isinstance(value, Raster) and value.sizes("BT") == (len(batch),):
            whole = batch_of(value)
            values, axes = whole.values[part], whole.axes
            if "C" not in value.axes:
                values, axes = values[:, 0], axes.replace("C", "")
            return replace(whole, values=values, axes=axes, valid=gaps.part(whole.valid, part))
        return value[part] if has_samples(name, value) else value

    return {name: cut(name, value) for name, value in given.items()}


def _joined(first: Any, second: Any) -> Any:
    """Two results as one, or None if they have different classes."""
    changes = {}
    for field in fields(first):
        parts: list[Any] = [
            getattr(half, field.name) if field.init else None for half in (first, second)
        ]
        if tensors := [part for part in parts if isinstance(part, Tensor)]:
            # A half without gaps, or without far values, has None for what describes those.
            blank = tensors[0].new_full((1, *tensors[0].shape[1:]), tensors[0].dtype == torch.bool)
            parts = [
                blank.repeat_interleave(len(half.converged), 0) if part is None else part
                for part, half in zip(parts, (first, second), strict=True)
            ]
            if field.name == "cost":  # Of the half that stopped sooner, the last value repeats.
                steps = torch.arange(max(part.shape[1] for part in parts), device=parts[0].device)
                parts = [part[:, steps.clamp(max=part.shape[1] - 1)] for part in parts]
            if parts[0].shape[1:] != parts[1].shape[1:]:
                return None
            changes[field.name] = torch.cat(parts)
    return replace(first, **changes)
