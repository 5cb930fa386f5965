"""Indexing that takes a picture in the type that it came in."""

import torch
from torch import Tensor

# PyTorch 2.5 cannot index these types with a tensor, but can the signed ones of their sizes.
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def indexed(values: Tensor, *index: Tensor) -> Tensor:
    """`values[index]`, without converting the values that are not chosen."""
    if values.dtype not in _SIGNED:
        return values[index]
    return values.view(_SIGNED[values.dtype])[index].view(values.dtype)
