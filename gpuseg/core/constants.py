"""Small tables on a device. Each is copied there once, since a CUDA graph cannot hold a copy."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch._guards import active_fake_mode


def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.tensor(values)`, which is shared and must not be written to."""
    if torch.compiler.is_compiling() or active_fake_mode():
        return torch.tensor(values, dtype=dtype, device=device)
    return _kept(values, dtype, device)


# Never dropped: a captured graph goes on reading the same address.
@functools.cache
def _kept(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
