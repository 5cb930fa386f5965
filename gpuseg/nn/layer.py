"""What all layers share: their parameters, their input, and the unrolled loop."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float
from gpuseg.nn.unrolling import Build, S, unroll
from gpuseg.runtime.precision import call_in_full_precision

_FORMAT = 1
# A positive parameter stays within this many powers of e from 1, so that no step overflows.
_REACH = 12.0


class Positive(nn.Module):
    """Numbers above 0, learned through their logarithm. Call it to get them."""

    def __init__(self, start: float | Tensor) -> None:
        super().__init__()
        self.log = nn.Parameter(torch.as_tensor(start, dtype=torch.get_default_dtype()).log())

    def forward(self, like: Tensor | None = None) -> Tensor:
        log = self.log if like is None else self.log.to(like)
        return log.clamp(-_REACH, _REACH).exp()


class Share(nn.Module):
    """Numbers between 0 and 1, learned through their logit. Call it to get them."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.logit = nn.Parameter(start.logit(1e-4))

    def forward(self, like: Tensor | None = None) -> Tensor:
        return (self.logit if like is None else self.logit.to(like)).sigmoid()


class Layer(nn.Module):
    """A solver unrolled for `steps`. Its `state_dict` names the version of its own format."""

    _takes_volumes = False

    def __init__(self, steps: int, checkpoint: bool) -> None:
        super().__init__()
        self.steps, self.checkpoint = checks.integer("steps", steps), checkpoint
        self.register_buffer("format_version", torch.tensor(_FORMAT))

    def extra_repr(self) -> str:
        return f"steps={self.steps}" + ", checkpoint=True" * self.checkpoint

    def _load_from_state_dict(self, weights: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        if (found := int(weights.get(prefix + "format_version", _FORMAT))) > _FORMAT:
            raise InputError(f"these layer weights have format version {found}; upgrade gpuseg")
        super()._load_from_state_dict(weights, prefix, *rest)

    def _run(self, solve: Callable[..., Tensor], name: str, batch: Tensor, *rest: Any) -> Tensor:
        """`solve` in full precision. Outside autocast, a 16-bit input gets its own type back."""
        forms = "(B,C,H,W)" + " or (B,C,D,H,W)" * self._takes_volumes
        if not isinstance(batch, Tensor) or not 4 <= batch.ndim <= 4 + self._takes_volumes:
            got = tuple(batch.shape) if isinstance(batch, Tensor) else type(batch).__name__
            raise InputError(f"{name} must be a tensor {forms}; got {got}")
        if 0 in batch.shape[1:] or batch.is_complex():
            raise InputError(f"{name} must be real and not empty; got {tuple(batch.shape)}")
        result = call_in_full_precision(solve, as_float(batch).contiguous(), *rest)
        is_autocast = not batch.is_meta and torch.is_autocast_enabled(batch.device.type)
        if is_autocast or not batch.is_floating_point():
            return result
        return result.to(batch.dtype)

    @property
    def _saves(self) -> bool:
        """Whether states are kept for the backward pass. A fused step would write over them."""
        return self.checkpoint and torch.is_grad_enabled()

    def _unroll(self, build: Build[S], state: S, *tensors: Any, count: int | None = None) -> S:
        """Take the steps that `build(*tensors)` makes. They may depend on no other tensor."""
        count = self.steps if count is None else count
        return unroll(build, state, tensors, count, checkpointed=self._saves)


def beside(name: str, value: Tensor, like: Tensor, channels: int | None = None) -> Tensor:
    """A further input with the size of `like`, in its type. A missing channel axis is added."""
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a tensor; got {type(value).__name__}")
    batch = value[:, None] if value.ndim == like.ndim - 1 else value
    fits = batch.shape[2:] == like.shape[2:] and batch.shape[0] in (1, like.shape[0])
    if not fits or (channels is not None and batch.shape[1] not in (1, channels)):
        count = "C" if channels is None else "1" if channels == 1 else f"1 or {channels}"
        raise InputError(
            f"{name} must be (B, {count}, ...) with the batch and size of {tuple(like.shape)}; "
            f"got {tuple(value.shape)}"
        )
    return batch.to(like.dtype).expand(like.shape[0], *batch.shape[1:])


def unit_range(batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each sample scaled to 0–1, with its least value and its span."""
    axes = tuple(range(1, batch.ndim))
    low = batch.amin(axes, keepdim=True)
    span = batch.amax(axes, keepdim=True) - low
    span = torch.where(span > 1e-12, span, 1)
    return (batch - low) / span, low, span
