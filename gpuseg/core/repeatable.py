"""Operators that PyTorch refuses on CUDA under `torch.use_deterministic_algorithms`, in forms that it allows.

Outside that mode, or where only the gradient is refused and none is needed, these are PyTorch's own.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional


def _is_asked() -> bool:
    return torch.are_deterministic_algorithms_enabled()


def _is_learning(image: Tensor) -> bool:
    return image.requires_grad and torch.is_grad_enabled() and _is_asked()


def median(values: Tensor, dim: int, *, keepdim: bool = False) -> Tensor:
    """The lower of two middle values."""
    if not _is_asked():
        return values.median(dim, keepdim=keepdim).values
    middle = values.sort(dim).values.narrow(dim, (values.shape[dim] - 1) // 2, 1)
    return middle if keepdim else middle.squeeze(dim)


def _by_axes(image: Tensor, lines: Callable[[Tensor, int], Tensor]) -> Tensor:
    """A linear map that acts on each axis by itself. `lines(columns, axis)` takes `(1, 1, n, n)`."""
    for axis, length in enumerate(image.shape[2:]):
        units = torch.eye(length, dtype=image.dtype, device=image.device)[None, None]
        image = (image.movedim(axis + 2, -1) @ lines(units, axis)[0, 0].T).movedim(-1, axis + 2)
    return image.contiguous()


def resized(image: Tensor, size: Sequence[int], *, antialias: bool = False) -> Tensor:
    """A batch of pictures or volumes at another `size`, by linear interpolation."""
    if _is_learning(image):
        return _by_axes(
            image, lambda x, axis: resized(x, (size[axis], x.shape[3]), antialias=antialias)
        )
    mode = "bilinear" if image.ndim == 4 else "trilinear"
    return functional.interpolate(image, tuple(size), mode=mode, antialias=antialias)


def averaged(image: Tensor, size: Sequence[int]) -> Tensor:
    """A batch of pictures at a smaller `size`, by means over areas."""
    if _is_learning(image):
        return _by_axes(image, lambda x, axis: averaged(x, (size[axis], x.shape[3])))
    return functional.adaptive_avg_pool2d(image, (size[0], size[1]))


def greatest(image: Tensor, size: Sequence[int]) -> Tensor:
    """The same, by the greatest value in each area."""
    if not _is_learning(image):
        return functional.adaptive_max_pool2d(image, (size[0], size[1]))
    places = functional.adaptive_max_pool2d(
        image.detach(), (size[0], size[1]), return_indices=True
    )[1]
    return image.flatten(2).gather(2, places.flatten(2)).view(places.shape)


def pooled(image: Tensor, sides: Sequence[int]) -> Tensor:
    """The means of blocks of a batch of pictures or volumes. The last may be smaller."""
    if image.ndim == 5 and _is_learning(image):
        return _by_axes(image, lambda x, axis: pooled(x, (sides[axis], 1)))
    pool = functional.avg_pool2d if image.ndim == 4 else functional.avg_pool3d
    return pool(image, list(sides), ceil_mode=True)
