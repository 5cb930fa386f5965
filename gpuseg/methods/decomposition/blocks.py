"""Pictures as batches of blocks."""

from torch import Tensor

from gpuseg.ops.convolution import extended_index


def padded(image: Tensor, shape: tuple[int, int]) -> Tensor:
    """Mirrored past its far edges, up to whole blocks of `shape`."""
    for axis, size in zip((2, 3), shape, strict=True):
        length = image.shape[axis]
        extra = -length % size
        if extra:
            image = image.index_select(axis, extended_index(length, 0, extra, False, image))
    return image


def tiles(image: Tensor, shape: tuple[int, int]) -> Tensor:
    """A view `(B, rows, columns, C, h, w)` of a picture that is a whole number of blocks."""
    height, width = shape
    split = image.unflatten(3, (-1, width)).unflatten(2, (-1, height))
    return split.permute(0, 2, 4, 1, 3, 5)


def untiled(blocks: Tensor) -> Tensor:
    """The inverse of `tiles`."""
    return blocks.permute(0, 3, 1, 4, 2, 5).flatten(4).flatten(2, 3)
