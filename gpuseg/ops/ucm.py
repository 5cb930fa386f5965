"""Ultrametric contour maps: `(2H + 1, 2W + 1)`, with pixels at odd places and borders between."""

import torch
from torch import Tensor


def regions_of(ucm: Tensor, threshold: float) -> Tensor:
    """Labels `(H, W)` once borders up to `threshold` are gone, numbered as they first occur."""
    from scipy import ndimage

    is_open = ucm.numpy(force=True) <= threshold
    is_open[1::2, 1::2] = True
    is_open[::2, ::2] = is_open[[0, -1]] = is_open[:, [0, -1]] = False
    return torch.from_numpy(ndimage.label(is_open)[0][1::2, 1::2] - 1).to(ucm.device, torch.int64)
