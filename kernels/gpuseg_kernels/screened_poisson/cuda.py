"""What lies between the two FFTs of a solve of (weight + stiffness ∇ᵀ∇) u = b on planes.

With its even places first and its odd ones backwards, a plane's FFT holds its cosine transform
(Makhoul, 1980). So reflecting edges cost one FFT of the plane's own size, not of four times that.
"""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.launch.cuda import Block, Pointer, Scalar, covering, kernel, piece, place


@piece
def _shuffled(index: Block, length: Scalar) -> Block:
    return tl.where(index % 2 == 0, index // 2, length - 1 - index // 2)


@kernel
def _reorder(source: Pointer, out: Pointer, undo: Scalar, height: Scalar, width: Scalar) -> None:
    plane, index, there = place(height * width)
    moved = _shuffled(index // width, height) * width + _shuffled(index % width, width)
    base = plane * height * width
    values = tl.load(source + base + tl.where(undo != 0, moved, index), there)
    tl.store(out + base + tl.where(undo != 0, index, moved), values, there)


def reorder(source: Tensor, out: Tensor, undo: bool) -> None:
    """Put planes `(..., H, W)` in Makhoul's order, or back."""
    _reorder(covering(source.shape), source, out, undo, *source.shape[-2:])


@kernel
def _divide(
    spectrum: Pointer, weight: Pointer, stiffness: Pointer, depth_shift: Pointer, rows: Pointer,
    columns: Pointer, row_scale: Scalar, column_scale: Scalar, periodic: Scalar, out: Pointer,
    planes: Scalar, depth: Scalar, height: Scalar, half: Scalar, width: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(height * half)
    y, x, base = index // half, index % half, plane * height * half
    at, scale = 2 * (base + index), tl.load(stiffness + plane // planes)
    shift = tl.load(weight + plane // planes) + scale * tl.load(depth_shift + plane % depth)
    sin_y, cos_y = tl.load(rows + y, there, 0.0), tl.load(rows + height - y, there, 0.0)
    sin_x, cos_x = tl.load(columns + x, there, 0.0), tl.load(columns + width - x, there, 0.0)
    # The eigenvalues of the second differences, at this frequency and at its mirror image.
    tall, wide = 4 * scale * row_scale * row_scale, 4 * scale * column_scale * column_scale
    down, across = tall * sin_y * sin_y, wide * sin_x * sin_x
    far_down, far_across = tall * cos_y * cos_y, wide * cos_x * cos_x
    real, imaginary = tl.load(spectrum + at, there, 0.0), tl.load(spectrum + at + 1, there, 0.0)
    if periodic != 0:
        eigenvalue = shift + 4 * (down * cos_y * cos_y + across * cos_x * cos_x)
        real, imaginary = real / eigenvalue, imaginary / eigenvalue
    else:
        # The coefficient and its mirror image hold four of the cosine transform's, each of which
        # has an eigenvalue of its own.
        mirror = 2 * (base + (height - y) % height * half + x)
        other_real = tl.load(spectrum + mirror, there, 0.0)
        other_imaginary = tl.load(spectrum + mirror + 1, there, 0.0)
        cos, sin = cos_x * cos_y - sin_x * sin_y, sin_x * cos_y + cos_x * sin_y
        other_cos, other_sin = cos_x * cos_y + sin_x * sin_y, sin_x * cos_y - cos_x * sin_y
        a, b = cos * real + sin * imaginary, cos * imaginary - sin * real
        c = other_cos * other_real + other_sin * other_imaginary
        d = other_cos * other_imaginary - other_sin * other_real
        a, b = (
            (a + c) / (shift + down + across) + (a - c) / (shift + far_down + far_across),
            (b + d) / (shift + down + far_across) + (b - d) / (shift + far_down + across),
        )
        real, imaginary = 0.5 * (cos * a - sin * b), 0.5 * (cos * b + sin * a)
    tl.store(out + at, real, there)
    tl.store(out + at + 1, imaginary, there)


def divide(
    spectrum: Tensor, weight: Tensor, stiffness: Tensor, depth_shift: Tensor, rows: Tensor,
    columns: Tensor, row_scale: float, column_scale: float, periodic: bool, out: Tensor,
) -> None:  # fmt: skip
    """Divide a half spectrum `(B, C, D, H, W/2 + 1, 2)` by the system's eigenvalues.

    `rows` and `columns` hold sin(πk / 2n) for k from 0 to the length n. Backwards they are the cosines,
    which so stay exact where they are small.
    """
    _divide(
        covering(spectrum.shape[:-1]), spectrum, weight, stiffness, depth_shift, rows, columns,
        row_scale, column_scale, periodic, out, spectrum.shape[1:3].numel(), *spectrum.shape[2:5],
        len(columns) - 1,
    )  # fmt: skip
