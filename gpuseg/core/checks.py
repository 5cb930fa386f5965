"""Checks on arguments, made once at a method's entry."""

import inspect
import math
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from gpuseg.core.errors import InputError


def is_real(tensor: Tensor) -> bool:
    """Whether it has memory that a kernel could work on: not when faked or compiled."""
    return not (torch.compiler.is_compiling() or tensor.is_meta or is_fake(tensor))


def readable(tensor: Tensor) -> bool:
    """Whether the host may read values: not when faked, compiled or captured in a graph."""
    return is_real(tensor) and not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())


def refuse(name: str, bad: Tensor, fault: str, advice: str) -> None:
    """Raise if any element of `bad` is true, and give the place of the first."""
    if readable(bad) and bad.any():
        first = bad.flatten().to(torch.uint8).argmax()
        index = tuple(int(i) for i in torch.unravel_index(first, bad.shape))
        raise InputError(
            f"{name} has {fault} at index {index} ({int(bad.sum())} such in all); {advice}"
        )


def finite(
    name: str,
    tensor: Tensor,
    advice: str = "replace such values first, for example with torch.nan_to_num",
) -> None:
    """Refuse NaN and infinity."""
    # A sum is many times cheaper than the mask, and is finite for all but bad or huge input.
    if tensor.is_floating_point() and readable(tensor) and not tensor.detach().sum().isfinite():
        refuse(name, ~tensor.isfinite(), "NaN or infinity", advice)


def choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is none of `choices`."""
    if not any(isinstance(value, type(option)) and value == option for option in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def integer(name: str, value: object, *, least: int = 1, most: float = math.inf) -> int:
    """A whole number within bounds."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        whole = int(value)
        if least <= whole <= most:
            return whole
    bounds = f"at least {least}" + (f" and at most {most}" if most < math.inf else "")
    raise InputError(f"{name} must be a whole number, {bounds}; got {value!r}")


def number(
    name: str, value: object, *, least: float | None = None, most: float = math.inf
) -> float:
    """A finite number up to `most`: positive, or from `least` if that is given."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        real = float(value)
        is_large_enough = real > 0 if least is None else real >= least
        if math.isfinite(real) and is_large_enough and real <= most:
            return real
    raise InputError(f"{name} must be a finite number, {_bounds(least, most)}; got {value!r}")


def per_sample(
    name: str, value: object, like: Tensor, *, least: float | None = None, most: float = math.inf
) -> Tensor:
    """A number, or a tensor of one number a sample, as `(B,)` beside the batch `like`."""
    if not isinstance(value, Tensor):
        return like.new_full((len(like),), number(name, value, least=least, most=most))
    if value.numel() not in (1, len(like)):
        raise InputError(
            f"{name} must be one number, or one for each of the {len(like)} samples; "
            f"got shape {tuple(value.shape)}"
        )
    is_large_enough = value > 0 if least is None else value >= least
    good = value.isfinite() & is_large_enough & (value <= most)
    refuse(name, ~good, "a value out of range", f"it must be finite and {_bounds(least, most)}")
    return value.to(like).reshape(-1).expand(len(like))


def stopping(tol: object, max_iter: object) -> None:
    """Check the two arguments that end every solver."""
    number("tol", tol, least=0)
    integer("max_iter", max_iter)


def options(function: Callable[..., object], given: Mapping[str, Any]) -> dict[str, Any]:
    """All the keyword options of `function`: those `given`, and the defaults of the others."""
    defaults = inspect.unwrap(function).__kwdefaults__
    if unknown := sorted(given.keys() - defaults.keys()):
        raise InputError(
            f"{function.__name__} has no option {unknown[0]}; it has {', '.join(defaults)}"
        )
    return {**defaults, **given}


def _bounds(least: float | None, most: float) -> str:
    low = "above 0" if least is None else f"at least {least:g}"
    return low + (f" and at most {most:g}" if most < math.inf else "")


def spacing(steps: Sequence[float], shape: tuple[int, ...]) -> tuple[float, ...]:
    """One positive number for each axis of `shape`."""
    if not isinstance(steps, Sized) or len(steps) != len(shape):
        raise InputError(
            f"spacing needs one number for each of the {len(shape)} axes of {shape}; got {steps!r}"
        )
    return tuple(number("spacing", step) for step in steps)
