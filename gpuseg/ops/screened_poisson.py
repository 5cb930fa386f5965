"""Solve (weight + stiffness ∇ᵀ∇) u = b exactly and repeatedly, for the fused steps."""

import math

import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.core.tensors import per_sample_view
from gpuseg.ops.grid import Grid, as_volume
from gpuseg.ops.spectrum import DENSE_IF_AWKWARD, Spectrum, fast_length, has_small_factors
from gpuseg.runtime import backend
from gpuseg_kernels.screened_poisson import PLANE_SOLVE, RING_SOLVE, PlaneKernels, RingKernels

_BLOCK_COLUMNS = 256
# Rows are transformed in runs of this many values, so that the FFT's own output stays in cache.
_RUN = 1 << 19
# cuFFT has kernels for prime factors up to this. Past it, it works at four times the size.
_CUFFT_PRIMES = 127


class Solver:
    """Buffers for repeated solves on batches like `like`. This one is plain PyTorch.

    Write b into the first columns of `buffer`, `(B, C, D, H, ≥W)`; `solve` leaves u there.
    """

    def __init__(self, grid: Grid, like: Tensor) -> None:
        self._spectrum, self._image = Spectrum(grid, like), like.new_empty(like.shape)
        self.buffer = as_volume(self._image)

    def solve(self, weight: Tensor, stiffness: Tensor) -> None:
        """Solve in place, with one `weight` and `stiffness` a sample."""
        image, spectrum = self._image, self._spectrum
        weight, stiffness = per_sample_view(weight, image), per_sample_view(stiffness, image)
        image.copy_(spectrum.divide(image, weight.addcmul(stiffness, spectrum.laplacian)))


def solver_for(grid: Grid, like: Tensor) -> Solver:
    """The fastest that the back end has for this size."""
    if ring_kernels := backend.kernels(RING_SOLVE, like):
        return _RingSolver(grid, like, ring_kernels)
    kernels, plane = backend.kernels(PLANE_SOLVE, like), grid.shape[-2:]
    suits_cufft = all(has_small_factors(length, _CUFFT_PRIMES) for length in plane)
    if kernels and (suits_cufft or grid.periodic or max(plane) > DENSE_IF_AWKWARD):
        return _PlaneSolver(grid, like, kernels)
    return Solver(grid, like)


class _PlaneSolver(Solver):
    """For a GPU: one FFT of each plane there, and one back."""

    def __init__(self, grid: Grid, like: Tensor, kernels: PlaneKernels) -> None:
        self._grid, self._kernels = grid, kernels
        self.buffer = as_volume(like.new_empty(like.shape))
        self._depth = _Depth(grid, like)
        self._sines = [
            torch.linspace(0, math.pi / 2, length + 1, dtype=like.dtype, device=like.device).sin()
            for length in grid.shape[-2:]
        ]

    def solve(self, weight: Tensor, stiffness: Tensor) -> None:
        kernels, periodic, planes = self._kernels, self._grid.periodic, self.buffer
        self._depth.mix(self.buffer, transposed=True)
        if not periodic:
            planes = torch.empty_like(planes)
            kernels.reorder(self.buffer, planes, False)
        spectrum = torch.view_as_real(torch.fft.rfft2(planes).contiguous())
        quotient = torch.empty_like(spectrum)
        row_sines, column_sines = self._sines
        row_scale, column_scale = self._grid.scales[-2:]
        kernels.divide(
            spectrum, weight, stiffness, self._depth.shift, row_sines, column_sines,
            float(row_scale), float(column_scale), periodic, quotient,
        )  # fmt: skip
        planes = torch.fft.irfft2(torch.view_as_complex(quotient), planes.shape[-2:]).contiguous()
        if periodic:
            self.buffer.copy_(planes)
        else:
            kernels.reorder(planes, self.buffer, True)
        self._depth.mix(self.buffer, transposed=False)


class _RingSolver(Solver):
    """For a CPU, at the same speed for every picture size.

    An FFT of awkward length can be 30 times slower than one of a good length. So rows are set in a
    ring of a good length and transformed there, and columns are solved by recursion, which suits any
    length. The ring has the wrong ends. A source in the ghost pixel at each end of a row mends that
    (the capacitance method of Buzbee, Dorr, George and Golub, 1971): one solve reads how far the
    ends are from the boundary condition, and a second has the sources that cancel the readings.
    """

    def __init__(self, grid: Grid, like: Tensor, kernels: RingKernels) -> None:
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
        self._depth = _Depth(grid, like)

        angles = torch.arange(ring // 2 + 1, dtype=torch.float64) * (2 * math.pi / ring)
        before, first, last, after = (
            torch.exp(-1j * x * angles) for x in (-1, 0, width - 1, width)
        )
        if grid.periodic:
            left, right = before - last, after - first
        else:
            left, right = before - first, after - last
        counted = torch.where((angles == 0) | (angles == angles[-1]), 1, 2).double() / ring
        self._sources = self._interleave(torch.stack([before + after, before - after]))
        self._probes = self._interleave(torch.stack([left + right, left - right]) * counted)
        eigenvalues = (2 * grid.scales[-1] * torch.sin(angles / 2)) ** 2
        self._eigenvalues = self._interleave(torch.complex(eigenvalues, eigenvalues))

    def _interleave(self, values: Tensor) -> Tensor:
        flat = torch.view_as_real(values).flatten(-2).to(self.buffer)
        return torch.nn.functional.pad(flat, (0, self.buffer.shape[-1] - flat.shape[-1]))

    def solve(self, weight: Tensor, stiffness: Tensor) -> None:
        kernels, periodic, ring = self._kernels, self._grid.periodic, self._ring
        # What the last solve left there cancels only up to rounding, which would swamp a small gradient.
        self.buffer[..., self._width : ring].zero_()
        self._depth.mix(self.buffer, transposed=True)
        for rows, spectrum in self._runs:
            spectrum.copy_(torch.fft.rfft(rows))
        kernels.probe(
            self._planes, weight, stiffness, self._depth.shift, self._eigenvalues,
            self._grid.scales[-2] ** 2, periodic, self._probes, self._tables, self._scratch,
            self._readings,
        )  # fmt: skip
        kernels.response(
            weight, stiffness, self._depth.shift, self._columns.laplacian,
            self._grid.scales[-1] ** 2, self._width, ring, periodic, self._response,
        )  # fmt: skip
        strengths = self._columns.divide(self._readings.sum(1), self._response).contiguous()
        kernels.correct(
            self._planes, periodic, self._sources, strengths, self._tables, self._scratch
        )
        for rows, spectrum in self._runs:
            rows.copy_(torch.fft.irfft(spectrum, ring))
        self._depth.mix(self.buffer, transposed=False)


class _Depth:
    """A volume is transformed in depth, which leaves one shifted plane problem a frequency."""

    def __init__(self, grid: Grid, like: Tensor) -> None:
        depth = (1, *grid.shape)[-3]
        self._basis, self.shift = like.new_empty(1, 1), like.new_zeros(1)
        if depth == 1:
            return
        # Hartley's transform if the axis wraps, and else the cosine one.
        index = torch.arange(depth, device=like.device)
        unit = math.pi / (2 * depth)
        if grid.periodic:
            angles = (index[:, None] * index % depth).to(like.dtype) * (4 * unit)
            basis, halves = angles.cos() + angles.sin(), 2 * index.minimum(depth - index)
        else:
            angles = ((2 * index[:, None] + 1) * index % (4 * depth)).to(like.dtype) * unit
            basis, halves = angles.cos(), index
        self._basis = basis / basis.norm(dim=0)
        self.shift = (2 * grid.scales[0] * (halves.to(like.dtype) * unit).sin()).square()

    def mix(self, buffer: Tensor, *, transposed: bool) -> None:
        if len(self._basis) == 1:
            return
        matrix, parts = self._basis.T if transposed else self._basis, [buffer.flatten(3)]
        if buffer.is_cpu:
            run = max(1, _RUN // len(matrix))
            parts = [part for volume in parts[0].flatten(0, 1) for part in volume.split(run, 1)]
        for part in parts:
            part.copy_(matrix @ part)


@backend.probe(PLANE_SOLVE)
def _probe(generator: Generator) -> list[Tensor]:
    found = []
    for shape, periodic in (((2, 1, 5, 6), False), ((1, 1, 2, 4, 3), False), ((1, 2, 3, 4), True)):
        right = generator.normal(*shape)
        solver = solver_for(Grid(shape[2:], periodic, (0.5, 1.0, 0.8)[5 - len(shape) :]), right)
        found.append(solver.buffer[..., : shape[-1]].copy_(as_volume(right)))
        solver.solve(1 + generator.uniform(shape[0]), 1 + generator.uniform(shape[0]))
    return found
