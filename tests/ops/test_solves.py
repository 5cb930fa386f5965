"""Differences, blur and the linear solves, against dense matrices and SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gpuseg
from gpuseg.ops.cg import conjugate_gradients
from gpuseg.ops.convolution import Convolution
from gpuseg.ops.grid import Grid
from gpuseg.ops.screened_poisson import solver_for
from gpuseg.ops.spectrum import Spectrum
from tests.scenes import difference_matrices, rand

shapes = st.lists(st.integers(1, 7), min_size=2, max_size=3).map(tuple)
boundaries = st.sampled_from(["reflect", "periodic"])


def both_solves(grid, right, weight, stiffness):
    spectrum = Spectrum(grid, right)
    solver = solver_for(grid, right)
    window = solver.buffer[..., : right.shape[-1]]
    window.copy_(right.view(window.shape))
    solver.solve(
        right.new_full(right.shape[:1], weight), right.new_full(right.shape[:1], stiffness)
    )
    return spectrum.divide(right, weight + stiffness * spectrum.laplacian), window.reshape(
        right.shape
    )


@given(shapes, boundaries, st.floats(0.01, 100))
def test_gradient_adjoint_and_both_solvers_match_dense_algebra(shape, boundary, stiffness):
    right, spacing = rand(2, 2, *shape), (2, 0.5, 0.75)[: len(shape)]
    grid, flat = Grid.of(right, boundary, spacing), right[1, 1].flatten().numpy()
    nabla = np.vstack(difference_matrices(shape, boundary == "periodic", spacing))
    np.testing.assert_allclose(grid.gradient(right)[1, :, 1].flatten(), nabla @ flat, atol=1e-6)
    field = rand(1, len(shape), 1, *shape)
    np.testing.assert_allclose(
        grid.adjoint(field).flatten(), nabla.T @ field.flatten().numpy(), atol=1e-6
    )
    expected = np.linalg.solve(3 * np.eye(len(flat)) + stiffness * nabla.T @ nabla, flat)
    for solution in both_solves(grid, right, 3, stiffness):
        np.testing.assert_allclose(solution[1, 1].flatten(), expected, atol=2e-6)


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize("shape", [(1543, 5), (5, 1543), (600, 1000)])
def test_long_axes_which_take_the_fft_and_several_blocks(shape, boundary):
    truth = rand(1, 1, *shape)
    grid = Grid.of(truth, boundary)
    for solution in both_solves(grid, truth + 500 * grid.adjoint(grid.gradient(truth)), 1, 500):
        torch.testing.assert_close(solution, truth, atol=2e-4, rtol=0)


@given(shapes, st.lists(st.integers(1, 4), min_size=3, max_size=3), boundaries)
def test_blur_is_scipys_and_its_adjoint_is_one(shape, sizes, boundary):
    image, other = (rand(1, 1, *shape, seed=seed, dtype=torch.float64) for seed in (0, 1))
    kernel = rand(*sizes[: len(shape)], dtype=torch.float64)
    blur = Convolution(kernel, Spectrum(Grid.of(image, boundary), image), image)
    mode = "wrap" if boundary == "periodic" else "reflect"
    np.testing.assert_allclose(
        blur.apply(image)[0, 0], ndimage.convolve(image[0, 0], kernel, mode=mode)
    )
    torch.testing.assert_close(
        (blur.apply(image) * other).sum(), (image * blur.adjoint(other)).sum()
    )


def test_blur_kernels():
    impulse = np.pad([[1.0]], 6)
    np.testing.assert_allclose(
        gpuseg.blur.gaussian(1.5), ndimage.gaussian_filter(impulse, 1.5), atol=1e-7
    )
    torch.testing.assert_close(gpuseg.blur.motion(5, angle=90), torch.full((5, 1), 0.2))
    rising = gpuseg.blur.motion(5, angle=45)
    assert rising[1, 3] == pytest.approx(float(rising[2, 2]))
    assert rising[1, 1] == 0


def test_cg_solves_each_channel_and_copes_with_a_zero_right_side():
    factor = rand(9, 9, dtype=torch.float64)
    matrix, right = factor @ factor.T + torch.eye(9), rand(2, 3, 9, dtype=torch.float64)
    right[1, 2] = 0
    found = conjugate_gradients(
        lambda x: x @ matrix,
        right,
        precondition=lambda r: r / matrix.diag(),
        tol=1e-10,
        max_iter=30,
    )
    assert found.converged.all()
    torch.testing.assert_close(found.state.solution, right @ matrix.inverse())
