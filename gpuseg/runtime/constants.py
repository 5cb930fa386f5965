"""Small tables on a device, made with no copy from the host, which a CUDA graph could not hold."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._guards import active_fake_mode

# Never dropped: a captured graph goes on reading the same address.
_tables: dict[tuple[Any, ...], Tensor] = {}


def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.tensor(values)`, which is shared and must not be written to."""
    if torch.compiler.is_compiling():
        return torch.tensor(values, dtype=dtype, device=device)
    if active_fake_mode() or torch._C._are_functorch_transforms_active():
        return _filled(values, dtype, device)
    key = values, dtype, device
    if key in _tables:
        return _tables[key]
    with torch.inference_mode(False):
        table = _filled(*key)
    if _is_capturing(device):
        return table  # It holds nothing until the graph is run, so it cannot be shared.
    return _tables.setdefault(key, table)


def _is_capturing(device: torch.device) -> bool:
    if device.type != "cuda" or not torch.cuda.is_initialized():
        return False
    return torch.cuda.is_current_stream_capturing()


def _filled(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    numbers = np.array(values)
    table = torch.zeros(numbers.size, dtype=dtype, device=device)
    for place in np.flatnonzero(numbers).tolist():
        table.narrow(0, place, 1).fill_(numbers.flat[place].item())
    return table.view(numbers.shape)
