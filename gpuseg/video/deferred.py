"""Results whose full-size pictures are computed when first read, since most callers want only labels."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor

from gpuseg.core.results import Result

R = TypeVar("R", bound=Result)


def deferred(kind: type[R], known: dict[str, Any], **pending: Callable[[], Tensor]) -> R:
    """A result of that `kind`, with the `known` fields, and a function for each of the others."""
    result: R = object.__new__(_deferring(cast(type, kind)))
    values = {name: value for name, value in known.items() if name not in pending}
    vars(result).update(values, _pending=pending)
    return result


@functools.cache
def _deferring(kind: type[Result]) -> type:
    def computed(self: Result, name: str) -> Tensor:
        pending = vars(self).get("_pending", {})
        if name not in pending:
            raise AttributeError(f"{kind.__name__!r} object has no attribute {name!r}")
        return vars(self).setdefault(name, pending[name]())

    def reduced(self: Any) -> tuple[Any, ...]:
        """It is pickled and copied as an ordinary result."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return object.__new__, (kind,), values

    return type(kind.__name__, (kind,), {"__getattr__": computed, "__reduce__": reduced})
