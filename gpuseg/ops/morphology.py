"""Grey and binary morphology with a rectangle, in time that grows as the log of its size."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import execution


def dilated(image: Tensor, radius: int | tuple[int, int]) -> Tensor:
    """The greatest value within `radius` along each of the last two axes."""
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
    if image.dtype == torch.bool:
        return ~dilated(~image, radius)
    return _swept(image, radius, torch.minimum)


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
