"""What `torch.use_deterministic_algorithms` refuses on CUDA, in forms that it allows.

Outside that mode these are PyTorch's own operators. `ops.resize` does the same for resizing.
"""

import torch
from torch import Tensor


def is_gradient_needed(tensor: Tensor) -> bool:
    """Whether a gradient to `tensor` will be taken, and must repeat exactly."""
    is_learning = tensor.requires_grad and torch.is_grad_enabled()
    return is_learning and torch.are_deterministic_algorithms_enabled()


def median(values: Tensor, dim: int, *, keepdim: bool = False) -> Tensor:
    """The lower of two middle values."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.median(dim, keepdim=keepdim).values
    middle = values.sort(dim).values.narrow(dim, (values.shape[dim] - 1) // 2, 1)
    return middle if keepdim else middle.squeeze(dim)
