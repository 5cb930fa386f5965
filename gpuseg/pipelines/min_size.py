"""The option `min_size` of the pipelines for video."""

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks


def without_small_objects(masks: Tensor, min_size: int | None) -> Tensor:
    """Masks `(B, H, W)` without their connected pieces of fewer pixels. Corners connect."""
    if min_size is None or not checks.readable(masks):
        return masks
    from scipy import ndimage

    cleaned = masks.cpu().numpy().copy()
    for mask in cleaned:
        owners = ndimage.label(mask, np.ones((3, 3)))[0][mask]
        mask[mask] = np.bincount(owners)[owners] >= min_size
    return torch.from_numpy(cleaned).to(masks.device)
