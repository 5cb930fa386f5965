"""The `blur` argument."""

from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.image.arrays import as_tensor

# Guards the division by the kernel's sum, which must exceed this share of its absolute sum.
_MIN_RELATIVE_SUM = 1e-4


def as_kernel(name: str, value: object, like: Tensor) -> Tensor:
    """A checked kernel that sums to 1, with one axis for each spatial axis of `like`."""
    kernel = as_tensor(name, value)
    dims = like.ndim - 2
    if not 2 <= kernel.ndim <= dims or kernel.numel() == 0:
        forms = "(h,w)" if dims == 2 else "(h,w) or (d,h,w)"
        raise InputError(f"{name} must be a kernel {forms}; got shape {tuple(kernel.shape)}")
    kernel = kernel.to(like.dtype)
    checks.finite(name, kernel)
    if checks.readable(kernel) and not kernel.sum() > _MIN_RELATIVE_SUM * kernel.abs().sum():
        raise InputError(f"{name} must have a positive sum; got {float(kernel.sum()):g}")
    missing_axes = [1] * (dims - kernel.ndim)
    return (kernel / kernel.sum()).reshape(*missing_axes, *kernel.shape)
