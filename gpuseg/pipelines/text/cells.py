"""Coarse maps with one value for each square cell of a picture."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional

from gpuseg.ops import resize


def local_mean(values: Tensor, side: int) -> Tensor:
    """For each cell of that side, the mean over 3×3 cells."""
    cells = resize.block_mean(values.float(), (side, side))
    return functional.avg_pool2d(functional.pad(cells, (1, 1, 1, 1), mode="replicate"), 3, 1)


def repeated(cells: Tensor, side: int, size: Sequence[int]) -> Tensor:
    """A picture of that `size`, in which each cell's pixels have its value."""
    pixels = cells.repeat_interleave(side, 3).repeat_interleave(side, 2)
    return pixels[..., : size[0], : size[1]]
