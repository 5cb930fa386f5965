"""Blur by a known kernel, as a linear operator on a grid."""

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.ops.grid import Grid
from gpuseg.ops.spectrum import Spectrum, fast_length


def extended_index(length: int, before: int, after: int, periodic: bool, like: Tensor) -> Tensor:
    """Which pixel stands at each place of an axis that is continued past its ends."""
    index = torch.arange(-before, length + after, device=like.device)
    if periodic:
        return index % length
    index = index % (2 * length)
    return torch.minimum(index, 2 * length - 1 - index)


class Convolution:
    """A u = kernel ∗ u, with the kernel's centre at index `size // 2`, as in `scipy.ndimage`.

    Attributes:
        power: The eigenvalues of AᵀA in `spectrum` if `diagonal`. Otherwise those of its mean over
            the kernel's mirror images, which is a close preconditioner.
        diagonal: True on a periodic grid, and for a kernel that is its own mirror image.
    """

    def __init__(self, kernel: Tensor, spectrum: Spectrum, like: Tensor) -> None:
        self._grid: Grid = spectrum.grid
        self.diagonal = self._grid.periodic or _is_even(kernel)
        kernel = kernel.to(like)
        self._indices = [
            extended_index(length, (size - 1) // 2, size // 2, self._grid.periodic, like)
            for length, size in zip(self._grid.shape, kernel.shape, strict=True)
        ]
        self._size = [fast_length(len(index)) for index in self._indices]
        self._transfer = torch.fft.rfftn(kernel, self._size)
        self.power = _power(kernel, spectrum)

    def apply(self, image: Tensor) -> Tensor:
        """A u."""
        for axis, index in zip(self._grid.axes, self._indices, strict=True):
            image = image.index_select(axis, index)
        image = self._filter(image, self._transfer)
        for axis, index, length in zip(
            self._grid.axes, self._indices, self._grid.shape, strict=True
        ):
            image = image.narrow(axis, len(index) - length, length)
        return image

    def adjoint(self, image: Tensor) -> Tensor:
        """Aᵀ u."""
        margins = []
        for index, length in zip(self._indices[::-1], self._grid.shape[::-1], strict=True):
            margins += [len(index) - length, 0]
        image = self._filter(torch.nn.functional.pad(image, margins), self._transfer.conj())
        for axis, index, length in zip(
            self._grid.axes, self._indices, self._grid.shape, strict=True
        ):
            folded = torch.zeros_like(image.narrow(axis, 0, length))
            image = folded.index_add(axis, index, image.narrow(axis, 0, len(index)))
        return image

    def _filter(self, image: Tensor, transfer: Tensor) -> Tensor:
        if image.numel() == 0:
            return image
        axes = self._grid.axes
        return torch.fft.irfftn(
            torch.fft.rfftn(image, self._size, axes) * transfer, self._size, axes
        )


def _is_even(kernel: Tensor) -> bool:
    if not checks.readable(kernel) or kernel.requires_grad:
        return False
    return all(
        size % 2 and torch.allclose(kernel, kernel.flip(axis), rtol=1e-5, atol=1e-7)
        for axis, size in enumerate(kernel.shape)
    )


def _power(kernel: Tensor, spectrum: Spectrum) -> Tensor:
    periodic = spectrum.grid.periodic
    response = kernel + 0j if periodic else kernel
    for axis in spectrum.grid.axes:
        size = kernel.shape[axis]
        offsets = torch.arange(size, device=kernel.device) - size // 2
        angles = offsets[:, None] * spectrum.frequencies(axis)
        waves = torch.exp(-1j * angles) if periodic else torch.cat([angles.cos(), angles.sin()], 1)
        response = torch.tensordot(response, waves, ([0], [0]))
    if periodic:
        return response.real.square() + response.imag.square()
    power = response.square()
    for axis in range(kernel.ndim):
        power = power.unflatten(axis, (2, -1)).sum(axis)
    return power
