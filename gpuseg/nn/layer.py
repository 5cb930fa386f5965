"""What all layers share: their format, their input, and the unrolled loop."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float
from gpuseg.nn.parameters import Positive, Resettable, Share
from gpuseg.nn.unrolling import Build, S, unroll
from gpuseg.runtime.precision import call_in_full_precision

# Pickled layers look for `Positive` and `Share` here.
__all__ = [
    "Layer",
    "Positive",
    "Share",
    "beside",
    "check_batch",
    "check_image",
    "fix_size",
    "unit_range",
]


class Layer(Resettable):
    """A solver unrolled for `steps`. Its `state_dict` names the version of its own format."""

    _takes_volumes = False
    _format = 1
    format_version: Tensor

    def __init__(self, steps: int, checkpoint: bool) -> None:
        super().__init__()
        self.steps = checks.integer("steps", steps)
        self.checkpoint = checkpoint
        self._register("format_version", torch.tensor(self._format, device="cpu"), is_learned=False)

    def extra_repr(self) -> str:
        if self.checkpoint:
            return f"steps={self.steps}, checkpoint=True"
        return f"steps={self.steps}"

    def _load_from_state_dict(self, weights: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        stored = weights.get(prefix + "format_version")
        version = self._format if stored is None or stored.is_meta else int(stored)
        if version > self._format:
            raise InputError(f"these layer weights have format version {version}; upgrade gpuseg")
        super()._load_from_state_dict(weights, prefix, *rest)

    def _run(self, solve: Callable[..., Tensor], name: str, batch: Tensor, *rest: Any) -> Tensor:
        """`solve` in full precision. Outside autocast, a 16-bit input gets its own type back."""
        check_batch(name, batch, volumes=self._takes_volumes)
        result = call_in_full_precision(solve, as_float(batch).contiguous(), *rest)
        is_autocast = not batch.is_meta and torch.is_autocast_enabled(batch.device.type)
        if is_autocast or not batch.is_floating_point():
            return result
        return result.to(batch.dtype)

    @property
    def _is_checkpointing(self) -> bool:
        """Whether states are saved for the backward pass, so that no step may work in place."""
        if not (self.checkpoint and torch.is_grad_enabled()):
            return False
        return torch.compiler.is_compiling() or not torch._C._are_functorch_transforms_active()

    def _unroll(self, build: Build[S], state: S, *tensors: Any, count: int | None = None) -> S:
        """Take the steps that `build(*tensors)` makes. They may depend on no other tensor."""
        if count is None:
            count = self.steps
        return unroll(build, state, tensors, count, checkpointed=self._is_checkpointing)


def check_batch(name: str, batch: object, *, volumes: bool) -> None:
    """Also refuses a tracer, which would record one picture's size as if it held for all."""
    if torch.jit.is_tracing():
        raise InputError(
            "torch.jit.trace cannot record gpuseg's layers; use torch.export.export, "
            "or torch.onnx.export with dynamo=True"
        )
    if volumes:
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


def check_image(image: object, logits: Tensor) -> None:
    """The picture that some logits of any size belong to."""
    if isinstance(image, Tensor) and image.ndim == logits.ndim and len(image) == len(logits):
        return
    got = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
    raise InputError(
        f"image must have the batch and axes of logits, {tuple(logits.shape)}; got {got}"
    )


def fix_size(*batches: Tensor) -> None:
    """Have `torch.compile` build a graph for each size, where offsets are computed from the size."""
    if not torch.compiler.is_compiling() or torch.compiler.is_exporting():
        return
    for batch in batches:
        for axis in range(1, batch.ndim):
            torch._dynamo.mark_static(batch, axis)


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
