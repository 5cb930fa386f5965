"""The transform that makes a grid's Laplacian diagonal: Fourier if it wraps, else cosine."""

import math

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.ops.grid import Grid

# Up to these lengths a matrix product beats the FFT: at any length, and at an awkward one.
_DENSE, DENSE_IF_AWKWARD = 512, 1536


def fast_length(length: int) -> int:
    """The least length from `length` on at which FFTs are fast: mostly factors of 2."""
    lengths = [1 << (length - 1).bit_length()]
    for odd in (3, 5, 7, 9, 15, 25, 27):
        lengths.append(odd << max(4, ((length - 1) // odd).bit_length()))
    return min(lengths)


class Spectrum:
    """Transforms over the last axes of tensors with the type and device of `like`."""

    def __init__(self, grid: Grid, like: Tensor) -> None:
        self.grid = grid
        self._like = like.new_empty(())

    @lazy
    def _cosines(self) -> list["_Cosine"]:
        by_length = {length: _Cosine(length, self._like) for length in set(self.grid.shape)}
        return [by_length[length] for length in self.grid.shape]

    def prepared(self) -> "Spectrum":
        """Itself with its tables built, which a compiled checkpoint may not do on the way."""
        _ = self.laplacian, self.grid.periodic or self._cosines
        return self

    def frequencies(self, axis: int) -> Tensor:
        """The angle a pixel of each coefficient along a spatial axis."""
        length = self.grid.shape[axis]
        count = length // 2 + 1 if self.grid.periodic and axis == -1 else length
        index = torch.arange(count, dtype=self._like.dtype, device=self._like.device)
        return index * (math.pi / length * (2 if self.grid.periodic else 1))

    @lazy
    def laplacian(self) -> Tensor:
        """The eigenvalues of ∇ᵀ∇, laid out like the coefficients."""
        total = torch.zeros_like(self._like)
        for axis, scale in zip(self.grid.axes, self.grid.scales, strict=True):
            total = total[..., None] + (2 * scale * torch.sin(self.frequencies(axis) / 2)) ** 2
        return total

    def divide(self, image: Tensor, eigenvalues: Tensor) -> Tensor:
        """Solve the system that has these eigenvalues, with `image` on the right."""
        axes = self.grid.axes
        if image.numel() == 0:
            return image
        if self.grid.periodic:
            quotient = torch.fft.rfftn(image, dim=axes) / eigenvalues
            return torch.fft.irfftn(quotient, self.grid.shape, axes)
        for axis, cosine in zip(axes, self._cosines, strict=True):
            image = cosine.forward(image, axis)
        image = image / eigenvalues
        for axis, cosine in zip(axes, self._cosines, strict=True):
            image = cosine.inverse(image, axis)
        return image


class _Cosine:
    """The DCT-II along one axis, up to the scale of each coefficient, and its inverse."""

    def __init__(self, length: int, like: Tensor) -> None:
        self._length = length
        self._matrix = None
        index = torch.arange(length, device=like.device)
        unit = math.pi / (2 * length)
        if length <= (_DENSE if has_small_factors(length, 5) else DENSE_IF_AWKWARD):
            # Reduced in integers, so that large angles lose no precision.
            steps = index.int()
            angles = (steps[:, None] * (2 * steps + 1)).fmod(4 * length).to(like.dtype) * unit
            norms = (2 - (index == 0).to(like.dtype)).div(length).sqrt()
            self._matrix = norms[:, None] * angles.cos()
        else:
            # Makhoul (1980): evens, then odds backwards, give the DCT as a turned FFT.
            self._order = torch.cat([index[::2], index[1::2].flip(0)])
            self._unorder = self._order.argsort()
            angles = index[: length // 2 + 1].to(like.dtype) * -unit
            self._turn = torch.polar(torch.ones_like(angles), angles)

    def forward(self, image: Tensor, axis: int) -> Tensor:
        if self._matrix is not None:
            return _multiply(self._matrix, image, axis)
        turned = torch.fft.rfft(image.movedim(axis, -1).index_select(-1, self._order)) * self._turn
        high = -turned.imag[..., 1 : (self._length + 1) // 2].flip(-1)
        return torch.cat([turned.real, high], -1).movedim(-1, axis)

    def inverse(self, image: Tensor, axis: int) -> Tensor:
        if self._matrix is not None:
            return _multiply(self._matrix.T, image, axis)
        image = image.movedim(axis, -1)
        half = self._length // 2
        high = torch.nn.functional.pad(-image[..., -half:].flip(-1), (1, 0))
        turned = torch.complex(image[..., : half + 1], high) * self._turn.conj()
        rows = torch.fft.irfft(turned, self._length).index_select(-1, self._unorder)
        return rows.movedim(-1, axis)


def has_small_factors(length: int, largest: int) -> bool:
    """Whether no prime factor of `length` is above `largest`."""
    for factor in range(2, largest + 1):
        while length % factor == 0:
            length //= factor
    return length == 1


def _multiply(matrix: Tensor, image: Tensor, axis: int) -> Tensor:
    if axis == -1:
        return image @ matrix.T
    columns = image.flatten(axis + 1)
    return (matrix.expand(*columns.shape[:-2], -1, -1) @ columns).reshape(image.shape)
