"""Cut a call on a batch into two calls, and join their results."""

from dataclasses import Field, dataclass, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from gpuseg.core.results import HISTORY
from gpuseg.image.raster import Raster, batch_of
from gpuseg.ops import nodata
from gpuseg.runtime.memory import Arguments

R = TypeVar("R")


@dataclass(frozen=True, kw_only=True)
class PerSample:
    """Which further arguments of a method may hold one entry a sample. A `Raster` says so itself.

    Attributes:
        numbers: Those with one number a sample.
        maps: Those with one value a pixel, and no channel axis.
        pictures: Those with the axes of the batch.
        coupling: Those that tie the samples together when they are given, so that no cut is made.
    """

    numbers: tuple[str, ...] = ()
    maps: tuple[str, ...] = ()
    pictures: tuple[str, ...] = ()
    coupling: tuple[str, ...] = ()

    def halves(self, batch_name: str, arguments: Arguments) -> tuple[Arguments, Arguments] | None:
        batch = _samples(arguments[batch_name])
        if batch is None or len(batch) < 2 or any(arguments.get(name) for name in self.coupling):
            return None
        # With fewer axes than these, one value serves all the samples.
        least_axes = dict.fromkeys(self.numbers, 1)
        least_axes |= dict.fromkeys(self.maps, batch.ndim - 1)
        least_axes |= dict.fromkeys((batch_name, *self.pictures), batch.ndim)

        def cut(part: slice) -> Arguments:
            return {
                name: _part(value, least_axes.get(name), len(batch), part)
                for name, value in arguments.items()
            }

        middle = len(batch) // 2
        return cut(slice(middle)), cut(slice(middle, None))

    def join(self, first: R, second: R) -> R | None:
        return _joined(first, second)


def _samples(value: object) -> Tensor | None:
    """As `(B, C, *space)`, if it has one batch axis."""
    if isinstance(value, Raster) and len(value.sizes("BT")) == 1:
        return batch_of(value).values
    if isinstance(value, Tensor) and value.ndim >= 4:
        return value
    return None


def _part(value: Any, least_axes: int | None, count: int, part: slice) -> Any:
    if isinstance(value, Raster):
        return _raster_part(value, part) if value.sizes("BT") == (count,) else value
    if least_axes is None or getattr(value, "ndim", 0) < least_axes or len(value) != count:
        return value
    return value[part]


def _raster_part(raster: Raster, part: slice) -> Raster:
    batch = batch_of(raster)
    values, axes = batch.values[part], batch.axes
    if "C" not in raster.axes:
        values, axes = values[:, 0], axes.replace("C", "")
    return replace(batch, values=values, axes=axes, valid=nodata.part(batch.valid, part))


def _joined(first: Any, second: Any) -> Any:
    """Two results as one, or None if they have different classes."""
    changes = {}
    for field in fields(first):
        parts = _parts_of(field, first, second)
        if not parts:
            continue
        if parts[0].shape[1:] != parts[1].shape[1:]:
            return None
        changes[field.name] = torch.cat(parts)
    return replace(first, **changes)


def _parts_of(field: Field[Any], *results: Any) -> list[Tensor]:
    """One field of each result, ready to be joined. There are none if it holds no tensor."""
    if not field.init:
        return []
    values = [getattr(result, field.name) for result in results]
    like = next((value for value in values if isinstance(value, Tensor)), None)
    if like is None:
        return []
    parts = []
    for value, result in zip(values, results, strict=True):
        if value is None:
            # A half with no missing data, or no far values, has None for what describes those.
            value = like.new_full(
                (len(result.converged), *like.shape[1:]), like.dtype == torch.bool
            )
        parts.append(value)
    if field.metadata == HISTORY:
        steps = torch.arange(max(part.shape[1] for part in parts), device=like.device)
        return [part[:, steps.clamp(max=part.shape[1] - 1)] for part in parts]
    return parts
