"""Forward differences on a grid of pixels or voxels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks

Boundary: TypeAlias = Literal["reflect", "periodic"]


@dataclass(frozen=True)
class Grid:
    """The size of a picture or volume, what lies past its edges, and 1 / spacing on each axis."""

    shape: tuple[int, ...]
    periodic: bool
    scales: tuple[float, ...]

    @classmethod
    def of(
        cls, batch: Tensor, boundary: Boundary = "reflect", spacing: Sequence[float] | None = None
    ) -> "Grid":
        """The grid of a batch. Only the ratios of `spacing` count: the finest axis is the unit."""
        checks.choice("boundary", boundary, ("reflect", "periodic"))
        shape = tuple(batch.shape[2:])
        steps = (1.0,) * len(shape) if spacing is None else checks.spacing(spacing, shape)
        return cls(shape, boundary == "periodic", tuple(min(steps) / step for step in steps))

    @property
    def axes(self) -> tuple[int, ...]:
        """The spatial axes, counted from the end."""
        return tuple(range(-len(self.shape), 0))

    def gradient(self, image: Tensor) -> Tensor:
        """∇: `(B, C, *space)` to `(B, axes, C, *space)`."""
        parts = []
        for axis, scale in zip(self.axes, self.scales, strict=True):
            beyond = image.narrow(axis, 0 if self.periodic else -1, 1)
            difference = image.diff(dim=axis, append=beyond)
            parts.append(difference if scale == 1 else difference * scale)
        return torch.stack(parts, 1)

    def adjoint(self, field: Tensor) -> Tensor:
        """∇ᵀ, the negative divergence."""
        parts = []
        for part, axis, scale in zip(field.unbind(1), self.axes, self.scales, strict=True):
            inner, last = part.split([part.shape[axis] - 1, 1], axis)
            if not self.periodic:
                last = torch.zeros_like(last)
            parts.append(torch.cat([last, inner, last], axis).diff(dim=axis) * -scale)
        return sum(parts[1:], parts[0])


def as_volume(tensor: Tensor, lead: int = 2) -> Tensor:
    """View pictures as volumes one slice deep; `lead` axes come before the spatial ones."""
    return tensor.unsqueeze(lead) if tensor.ndim == lead + 2 else tensor
