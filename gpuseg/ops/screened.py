"""Solve (weight + stiffness ∇ᵀ∇) u = b exactly, at the same speed for every picture size.

An FFT of awkward length can be 30 times slower than one of a good length. So rows are set in a
ring of a good length and transformed there, and columns are solved by recursion, which suits any
length. The ring has the wrong ends. A source in the ghost pixel at each end of a row mends that
(the capacitance method of Buzbee, Dorr, George and Golub, 1971): one solve reads how far the
ends are from the boundary condition, and a second has the sources that cancel the readings.
"""

import math
from typing import Any

import torch
from torch import Tensor

from gpuseg.ops.grid import Grid
from gpuseg.ops.spectrum import Spectrum, fast_length

_BLOCK_COLUMNS = 256
# Rows are transformed in runs of this many values, so that the FFT's own output stays in cache.
_RUN = 1 << 19


class ScreenedSolver:
    """Buffers for repeated solves on batches like `like`, by the fused `kernels`.

    Write b into the first columns of `buffer`, `(B, C, D, H, ≥W)`; `solve` leaves u there.
    """

    def __init__(self, grid: Grid, like: Tensor, kernels: Any) -> None:
        *_, depth, height, width = 1, *grid.shape
        self._grid, self._kernels, self._width = grid, kernels, width
        self._ring = ring = fast_length(max(width + 2, 16))
        blocks = 2 * math.ceil((ring + 2) / (2 * _BLOCK_COLUMNS))
        block = 32 * math.ceil((ring + 2) / (32 * blocks))  # Whole vectors, with no scalar tail.
        self.buffer = like.new_zeros(*like.shape[:2], depth, height, blocks * block)
        self._planes = self.buffer.flatten(0, 2)
        self._runs = [
            (rows[:, :ring], torch.view_as_complex(rows[:, : ring + 2].unflatten(1, (-1, 2))))
            for rows in self.buffer.flatten(0, 3).split(max(1, _RUN // ring))
        ]
        planes = len(self._planes)
        self._tables = like.new_empty(planes, blocks, kernels.TABLES, block)
        self._scratch = like.new_empty(min(torch.get_num_threads(), planes * blocks), height, block)
        self._readings = like.new_empty(planes, blocks, 2, height)

        self._columns = Spectrum(Grid((height,), grid.periodic, grid.scales[-2:-1]), like)
        self._response = like.new_empty(planes, 2, len(self._columns.laplacian))
        # A volume is transformed in depth, which leaves one shifted plane problem a frequency.
        self._depth_basis, self._depth_shift = _depth_modes(depth, grid, like)

        angles = torch.arange(ring // 2 + 1, dtype=torch.float64) * (2 * math.pi / ring)
        before, first, last, after = (
            torch.exp(-1j * x * angles) for x in (-1, 0, width - 1, width)
        )
        left, right = (
            (before - last, after - first) if grid.periodic else (before - first, after - last)
        )
        counted = torch.where((angles == 0) | (angles == angles[-1]), 1, 2).double() / ring
        self._sources = self._interleave(torch.stack([before + after, before - after]))
        self._probes = self._interleave(torch.stack([left + right, left - right]) * counted)
        eigenvalues = (2 * grid.scales[-1] * torch.sin(angles / 2)) ** 2
        self._eigenvalues = self._interleave(torch.complex(eigenvalues, eigenvalues))

    def _interleave(self, values: Tensor) -> Tensor:
        flat = torch.view_as_real(values).flatten(-2).to(self.buffer)
        return torch.nn.functional.pad(flat, (0, self.buffer.shape[-1] - flat.shape[-1]))

    def solve(self, weight: Tensor, stiffness: Tensor) -> None:
        """Solve in place, with one `weight` and `stiffness` a sample."""
        kernels, periodic, ring = self._kernels, self._grid.periodic, self._ring
        self._mix_depth(transposed=True)
        for rows, spectrum in self._runs:
            spectrum.copy_(torch.fft.rfft(rows))
        kernels.probe(
            self._planes, weight, stiffness, self._depth_shift, self._eigenvalues,
            self._grid.scales[-2] ** 2, periodic, self._probes, self._tables, self._scratch,
            self._readings,
        )  # fmt: skip
        kernels.response(
            weight, stiffness, self._depth_shift, self._columns.laplacian,
            self._grid.scales[-1] ** 2, self._width, ring, periodic, self._response,
        )  # fmt: skip
        strengths = self._columns.divide(self._readings.sum(1), self._response).contiguous()
        kernels.correct(
            self._planes, periodic, self._sources, strengths, self._tables, self._scratch
        )
        for rows, spectrum in self._runs:
            rows.copy_(torch.fft.irfft(spectrum, ring))
        self._mix_depth(transposed=False)

    def _mix_depth(self, *, transposed: bool) -> None:
        if len(self._depth_basis) == 1:
            return
        matrix = self._depth_basis.T if transposed else self._depth_basis
        for volume in self.buffer.flatten(3).flatten(0, 1):
            for part in volume.split(max(1, _RUN // len(matrix)), 1):
                part.copy_(matrix @ part)


def _depth_modes(depth: int, grid: Grid, like: Tensor) -> tuple[Tensor, Tensor]:
    """Real eigenvectors, as columns, and eigenvalues of the second difference in depth."""
    line = Grid((depth,), grid.periodic, grid.scales[:1])
    identity = torch.eye(depth, dtype=torch.float64)[None]
    values, vectors = torch.linalg.eigh(line.adjoint(line.gradient(identity))[0])
    values[0] = 0
    return vectors.to(like), values.to(like)
