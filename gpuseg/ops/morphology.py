"""Grey and binary morphology with a rectangle, in time that grows as the log of its size."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import execution
from gpuseg.core.random import Generator
from gpuseg.runtime import autograd, backend
from gpuseg_kernels.morphology import MORPHOLOGY


def dilated(image: Tensor, radius: int | tuple[int, int]) -> Tensor:
    """The greatest value within `radius` along each of the last two axes."""
    if (fused := _on_kernels(image, radius, is_dilation=True)) is not None:
        return fused
    if (
        image.dtype == torch.bool
        and image.ndim == 4
        and image.numel()
        and execution.is_queued(image)
    ):
        down, across = _per_axis(radius)
        rows = functional.max_pool2d(image.float(), (2 * down + 1, 1), 1, (down, 0))
        return functional.max_pool2d(rows, (1, 2 * across + 1), 1, (0, across)) > 0
    if image.dtype == torch.bool:
        return _swept(image.view(torch.uint8), radius, torch.maximum).view(torch.bool)
    return _swept(image, radius, torch.maximum)


def eroded(image: Tensor, radius: int | tuple[int, int]) -> Tensor:
    """The least value within `radius` along each of the last two axes."""
    if (fused := _on_kernels(image, radius, is_dilation=False)) is not None:
        return fused
    if image.dtype == torch.bool:
        return ~dilated(~image, radius)
    return _swept(image, radius, torch.minimum)


def _on_kernels(
    image: Tensor, radius: int | tuple[int, int], *, is_dilation: bool
) -> Tensor | None:
    """None unless `image` is bytes or flags, and the back end has kernels."""
    if image.dtype not in (torch.uint8, torch.bool):
        return None
    if not (kernels := autograd.kernels(MORPHOLOGY, image)):
        return None
    planes = image.contiguous().view(torch.uint8).view(-1, *image.shape[-2:])
    down, across = map(min, _per_axis(radius), image.shape[-2:])
    found = torch.empty_like(planes)
    kernels.dilate(planes, down, across, 0 if is_dilation else 255, found)
    return found.view(image.dtype).view(image.shape)


def _per_axis(radius: int | tuple[int, int]) -> tuple[int, int]:
    return (radius, radius) if isinstance(radius, int) else radius


def _swept(
    image: Tensor, radii: int | tuple[int, int], extreme: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    for axis, radius in zip((-2, -1), _per_axis(radii), strict=True):
        sizes = list(image.shape)
        sizes[axis] = radius
        before, after = (image.narrow(axis, end, 1).expand(sizes) for end in (0, -1))
        image, covered = torch.cat([before, image, after], axis), 1
        while covered < 2 * radius + 1:
            step = min(covered, 2 * radius + 1 - covered)
            length = image.shape[axis] - step
            image = extreme(image.narrow(axis, 0, length), image.narrow(axis, step, length))
            covered += step
    return image


@backend.probe(MORPHOLOGY)
def _probe(generator: Generator) -> list[Tensor]:
    image = (255 * generator.uniform(2, 6, 12)).byte()
    return [dilated(image, 1), eroded(image, (4, 5))]
