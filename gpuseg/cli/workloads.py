"""Default calls of the methods and layers on scikit-image's photographs, for checking a device."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from skimage import data, transform
from torch import Tensor

import gpuseg

# Gives labels or values that stand for its result. A layer's gives the gradient of its input.
Workload: TypeAlias = Callable[[], Tensor]

SIZE = 321, 481


def photographs(count: int, size: tuple[int, int]) -> Tensor:
    """Up to four, and then their mirror images."""
    found = []
    for load in (data.chelsea, data.coffee, data.astronaut, data.rocket)[:count]:
        found.append(torch.from_numpy(transform.resize(load(), size)).float().permute(2, 0, 1))
    return torch.stack((found + [x.flip(2) for x in found])[:count])


def workloads(
    count: int = 1, size: tuple[int, int] = SIZE, device: torch.device | str = "cpu"
) -> dict[str, Workload]:
    """On a batch of up to 8 pictures."""
    x, (height, width) = photographs(count, size).to(device), size
    marks = torch.zeros(size, dtype=torch.int64, device=device)
    marks[:6], marks[height // 2 : height // 2 + 6, width * 2 // 5 : width * 3 // 5] = 2, 1
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(device)
    logits = 20 * (x - x.mean((2, 3), keepdim=True)) + noise
    coarse, probabilities = logits[..., ::8, ::8].contiguous(), logits.softmax(1)
    mask = torch.zeros_like(marks, dtype=torch.bool)
    mask[height // 4 : -height // 4, width // 4 : -width // 4] = True

    def trained(layer: torch.nn.Module, first: Tensor, *rest: Tensor) -> Workload:
        inputs = first.clone().requires_grad_(), *layer.to(device).parameters()

        def run() -> Tensor:
            loss = (layer(inputs[0], *rest) * x[:, :1]).sum(0)[0].mean()
            return torch.autograd.grad(loss, inputs, allow_unused=True)[0]

        return run

    nn = gpuseg.nn
    return {
        "sat": lambda: gpuseg.sat(x, 4).labels,
        "segsalsa": lambda: gpuseg.segsalsa(probabilities).labels,
        "classify": lambda: gpuseg.classify(x, marks).labels,
        "cutout": lambda: gpuseg.cutout(x, marks).mask,
        "matte": lambda: gpuseg.matte(x, mask).alpha,
        "refine": lambda: gpuseg.refine(coarse, x).labels,
        "ncut": lambda: gpuseg.ncut(x, 4).labels,
        "pfe": lambda: gpuseg.pfe(x).embedding,
        "foreground": lambda: gpuseg.foreground(x).mask,
        "nn.Smooth": trained(nn.Smooth(), x),
        "nn.SaT": trained(nn.SaT(4), x),
        "nn.SegSALSA": trained(nn.SegSALSA(), logits, x),
        "nn.Refine": trained(nn.Refine(), coarse, x),
        "nn.DNCut": trained(nn.DNCut(), x, x[:, :1]),
        "nn.PFE": trained(nn.PFE(), x),
        "nn.SparseDecomposition": trained(nn.SparseDecomposition(), x),
    }
