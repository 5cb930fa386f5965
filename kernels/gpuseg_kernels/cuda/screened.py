"""What lies between the two FFTs of a solve of (weight + stiffness ∇ᵀ∇) u = b on planes.

With its even places first and its odd ones backwards, a plane's FFT holds its cosine transform
(Makhoul, 1980). So reflecting edges cost one FFT of the plane's own size, not of four times that.
"""

import triton.language as tl
from torch import Tensor

from gpuseg_kernels.cuda.launch import Block, Pointer, Scalar, covering, kernel, piece, place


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
    columns: Pointer, periodic: Scalar, out: Pointer, planes: Scalar, depth: Scalar, height: Scalar,
    half: Scalar,
) -> None:  # fmt: skip
    plane, index, there = place(height * half)
    y, x, base = index // half, index % half, plane * height * half
    at, scale = 2 * (base + index), tl.load(stiffness + plane // planes)
    shift = tl.load(weight + plane // planes) + scale * tl.load(depth_shift + plane % depth)
    down, across = (
        scale * tl.load(rows + 4 * y, there, 0.0),
        scale * tl.load(columns + 4 * x, there, 0.0),
    )
    real, imaginary = tl.load(spectrum + at, there, 0.0), tl.load(spectrum + at + 1, there, 0.0)
    if periodic != 0:
        real, imaginary = real / (shift + down + across), imaginary / (shift + down + across)
    else:
        # The coefficient and its mirror image hold four of the cosine transform's, each of which
        # has an eigenvalue of its own.
        mirror = 2 * (base + (height - y) % height * half + x)
        other_real = tl.load(spectrum + mirror, there, 0.0)
        other_imaginary = tl.load(spectrum + mirror + 1, there, 0.0)
        far_down = scale * tl.load(rows + 4 * y + 1, there, 0.0)
        far_across = scale * tl.load(columns + 4 * x + 1, there, 0.0)
        cos_y, sin_y = tl.load(rows + 4 * y + 2, there, 0.0), tl.load(rows + 4 * y + 3, there, 0.0)
        cos_x, sin_x = (
            tl.load(columns + 4 * x + 2, there, 0.0),
            tl.load(columns + 4 * x + 3, there, 0.0),
        )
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
    columns: Tensor, periodic: bool, out: Tensor,
) -> None:  # fmt: skip
    """Divide a half spectrum `(B, C, D, H, W/2 + 1, 2)` by the system's eigenvalues.

    `rows` and `columns` have four numbers a frequency: the eigenvalues of the second difference
    there and at the mirrored frequency, and the cosine and sine of Makhoul's turn.
    """
    _divide(
        covering(spectrum.shape[:-1]), spectrum, weight, stiffness, depth_shift, rows, columns,
        periodic, out, spectrum.shape[1:3].numel(), *spectrum.shape[2:5],
    )  # fmt: skip
