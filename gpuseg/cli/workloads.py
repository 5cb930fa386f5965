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
    photos = []
    for load in (data.chelsea, data.coffee, data.astronaut, data.rocket)[:count]:
        photos.append(torch.from_numpy(transform.resize(load(), size)).float().permute(2, 0, 1))
    return torch.stack((photos + [photo.flip(2) for photo in photos])[:count])


def workloads(
    count: int = 1, size: tuple[int, int] = SIZE, device: torch.device | str = "cpu"
) -> dict[str, Workload]:
    """On a batch of up to 8 pictures."""
    height, width = size
    images = photographs(count, size).to(device)
    marks = torch.zeros(size, dtype=torch.int64, device=device)
    marks[:6] = 2
    marks[height // 2 : height // 2 + 6, width * 2 // 5 : width * 3 // 5] = 1
    noise = torch.randn(images.shape, generator=torch.Generator().manual_seed(0)).to(device)
    logits = 20 * (images - images.mean((2, 3), keepdim=True)) + noise
    coarse = logits[..., ::8, ::8].contiguous()
    probabilities = logits.softmax(1)
    mask = torch.zeros_like(marks, dtype=torch.bool)
    mask[height // 4 : -height // 4, width // 4 : -width // 4] = True

    def trained(layer: torch.nn.Module, first: Tensor, *rest: Tensor) -> Workload:
        leaf = first.clone().requires_grad_()
        inputs = (leaf, *layer.to(device).parameters())

        def run() -> Tensor:
            loss = (layer(leaf, *rest) * images[:, :1]).sum(0)[0].mean()
            return torch.autograd.grad(loss, inputs, allow_unused=True)[0]

        return run

    nn = gpuseg.nn
    return {
        "sat": lambda: gpuseg.sat(images, 4).labels,
        "segsalsa": lambda: gpuseg.segsalsa(probabilities).labels,
        "classify": lambda: gpuseg.classify(images, marks).labels,
        "cutout": lambda: gpuseg.cutout(images, marks).mask,
        "matte": lambda: gpuseg.matte(images, mask).alpha,
        "refine": lambda: gpuseg.refine(coarse, images).labels,
        "ncut": lambda: gpuseg.ncut(images, 4).labels,
        "pfe": lambda: gpuseg.pfe(images).embedding,
        "foreground": lambda: gpuseg.foreground(images).mask,
        "nn.Smooth": trained(nn.Smooth(), images),
        "nn.SaT": trained(nn.SaT(4), images),
        "nn.SegSALSA": trained(nn.SegSALSA(), logits, images),
        "nn.Refine": trained(nn.Refine(), coarse, images),
        "nn.DNCut": trained(nn.DNCut(), images, images[:, :1]),
        "nn.PFE": trained(nn.PFE(), images),
        "nn.SparseDecomposition": trained(nn.SparseDecomposition(), images),
        "nn.ScribbleLoss": trained(
            nn.ScribbleLoss(), logits, images, 0 * mask[None].long().to(device)
        ),
        "nn.NormalizedCutLoss": trained(nn.NormalizedCutLoss(), logits, images),
        "nn.PottsLoss": trained(nn.PottsLoss(), logits, images),
    }
