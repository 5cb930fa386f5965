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
_MAX_LOG = 12.0
# A share is initialised at least this far from 0 and 1, so that its logit is finite.
_SHARE_MARGIN = 1e-4


class Positive(nn.Module):
    """Numbers above 0, learned through their logarithm. Call it to get them."""

    def __init__(self, start: float | Tensor) -> None:
        super().__init__()
        self.log = nn.Parameter(torch.as_tensor(start, dtype=torch.get_default_dtype()).log())

    def forward(self, like: Tensor | None = None) -> Tensor:
        log = self.log if like is None else self.log.to(like)
        return log.clamp(-_MAX_LOG, _MAX_LOG).exp()


class Share(nn.Module):
    """Numbers between 0 and 1, learned through their logit. Call it to get them."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.logit = nn.Parameter(start.logit(_SHARE_MARGIN))

    def forward(self, like: Tensor | None = None) -> Tensor:
        logit = self.logit if like is None else self.logit.to(like)
        return logit.sigmoid()


class Layer(nn.Module):
    """A solver unrolled for `steps`. Its `state_dict` names the version of its own format."""

    _takes_volumes = False

    def __init__(self, steps: int, checkpoint: bool) -> None:
        super().__init__()
        self.steps = checks.integer("steps", steps)
        self.checkpoint = checkpoint
        self.register_buffer("format_version", torch.tensor(_FORMAT))

    def extra_repr(self) -> str:
        if self.checkpoint:
            return f"steps={self.steps}, checkpoint=True"
        return f"steps={self.steps}"

    def _load_from_state_dict(self, weights: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        version = int(weights.get(prefix + "format_version", _FORMAT))
        if version > _FORMAT:
            raise InputError(f"these layer weights have format version {version}; upgrade gpuseg")
        super()._load_from_state_dict(weights, prefix, *rest)

    def _run(self, solve: Callable[..., Tensor], name: str, batch: Tensor, *rest: Any) -> Tensor:
        """`solve` in full precision. Outside autocast, a 16-bit input gets its own type back."""
        self._check_batch(name, batch)
        result = call_in_full_precision(solve, as_float(batch).contiguous(), *rest)
        is_autocast = not batch.is_meta and torch.is_autocast_enabled(batch.device.type)
        if is_autocast or not batch.is_floating_point():
            return result
        return result.to(batch.dtype)

    def _check_batch(self, name: str, batch: object) -> None:
        if self._takes_volumes:
            ranks = [4, 5]
            forms = "(B,C,H,W) or (B,C,D,H,W)"
        else:
            ranks = [4]
            forms = "(B,C,H,W)"
        if not isinstance(batch, Tensor):
            raise InputError(f"{name} must be a tensor {forms}; got {type(batch).__name__}")
        if batch.ndim not in ranks:
            raise InputError(f"{name} must be a tensor {forms}; got {tuple(batch.shape)}")
        if 0 in batch.shape[1:] or batch.is_complex():
            raise InputError(f"{name} must be real and not empty; got {tuple(batch.shape)}")

    @property
    def _is_checkpointing(self) -> bool:
        """Whether states are saved for the backward pass, so that no step may work in place."""
        return self.checkpoint and torch.is_grad_enabled()

    def _unroll(self, build: Build[S], state: S, *tensors: Any, count: int | None = None) -> S:
        """Take the steps that `build(*tensors)` makes. They may depend on no other tensor."""
        if count is None:
            count = self.steps
        return unroll(build, state, tensors, count, checkpointed=self._is_checkpointing)


def beside(name: str, value: Tensor, like: Tensor, channels: int | None = None) -> Tensor:
    """A further input with the size of `like`, in its type. A missing channel axis is added.

    It may have 1 or `channels` channels, or any number if that is None.
    """
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a tensor; got {type(value).__name__}")
    batch = value[:, None] if value.ndim == like.ndim - 1 else value
    size_fits = batch.shape[2:] == like.shape[2:] and batch.shape[0] in (1, like.shape[0])
    if not size_fits or not _channels_fit(batch, channels):
        raise InputError(
            f"{name} must be (B, {_describe_channels(channels)}, ...) with the batch and size of "
            f"{tuple(like.shape)}; got {tuple(value.shape)}"
        )
    return batch.to(like.dtype).expand(like.shape[0], *batch.shape[1:])


def _channels_fit(batch: Tensor, channels: int | None) -> bool:
    return channels is None or batch.shape[1] in (1, channels)


def _describe_channels(channels: int | None) -> str:
    if channels is None:
        return "C"
    if channels == 1:
        return "1"
    return f"1 or {channels}"


def unit_range(batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each sample scaled to 0–1, with its least value and its span."""
    axes = tuple(range(1, batch.ndim))
    low = batch.amin(axes, keepdim=True)
    span = batch.amax(axes, keepdim=True) - low
    span = torch.where(span > 1e-12, span, 1)
    return (batch - low) / span, low, span
