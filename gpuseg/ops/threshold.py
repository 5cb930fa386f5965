"""Otsu's threshold, for a batch."""

import torch
from torch import Tensor


def otsu(values: Tensor) -> Tensor:
    """For `(B, N)` in 0–1: the level `(B,)` with the most variance between its two sides."""
    bins = (values.detach() * 255).round().long()
    counts = (
        torch.zeros_like(bins[:, :1]).repeat(1, 256).scatter_add_(1, bins, torch.ones_like(bins))
    )
    # Summed as whole numbers, which a GPU repeats exactly.
    sums = counts.cumsum(1), (counts * torch.arange(256, device=values.device)).cumsum(1)
    below, moment = (x.to(values) / values.shape[1] for x in sums)
    between = (moment[:, -1:] * below - moment).square() / (below * (1 - below)).clamp(min=1e-7)
    # In an empty gap all levels tie, and its middle is the safest.
    best = between >= between.amax(1, keepdim=True) * (1 - 1e-5)
    return ((best * torch.arange(256, device=values.device)).sum(1) / best.sum(1) + 0.5).to(
        values
    ) / 255
