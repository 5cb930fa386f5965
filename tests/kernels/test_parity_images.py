"""The kernels of filters, fits and linear solves, against the plain step or another library."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import gpuseg
from gpuseg.graph.affinity import gaussian_affinity
from gpuseg.methods.decomposition import fits
from gpuseg.methods.matting import solve as matting
from gpuseg.methods.pfe.operators import inverse_root
from gpuseg.ops import filters, morphology
from gpuseg.ops.cg import conjugate_gradients
from gpuseg.ops.grid import Grid
from gpuseg.ops.relaxation import WarmSolver
from tests.scenes import rand, randn

SIZES = [(1, 1), (9, 1), (2, 3), (23, 26)]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("sigma", [0.6, 2.5])
def test_the_gaussian_and_the_slopes(agree, size, sigma):
    def work(device):
        image = rand(2, 2, *size).to(device)
        return filters.gaussian(image, sigma), filters.slopes(image)

    agree(work, "filters.gaussian", "filters.slopes")


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("radius", [(1, 1), (0, 3), (4, 0), (5, 6)])
def test_dilation_and_erosion(agree, size, radius):
    def work(device):
        image = (255 * rand(2, *size)).byte().to(device)
        found = [morphology.dilated(x, radius) for x in (image, image > 230)]
        return *found, morphology.eroded(image, radius)

    agree(work, "morphology.dilate", atol=0)


@pytest.mark.parametrize("radius", [(2, 40), (70, 1), (300, 300)])
def test_dilation_across_the_cpus_bands_is_scipys(radius):
    image = (255 * rand(3, 211, 173) ** 40).byte()
    window = (1, 2 * radius[0] + 1, 2 * radius[1] + 1)
    with gpuseg.use_backend("numba"):
        found = morphology.dilated(image, radius)
    np.testing.assert_array_equal(found, ndimage.maximum_filter(image, window, mode="nearest"))


@pytest.mark.parametrize(("atoms", "count", "tol"), [(1, 3, 0), (3, 140, 0), (6, 64, 2e-3)])
def test_the_robust_fit(agree, atoms, count, tol):
    def work(device):
        values, basis = 50 * randn(3, count).to(device), randn(atoms, count, seed=1).to(device)
        outcome = fits.minimize(fits.least_deviation(values, basis), tol=tol, max_iter=9)
        return outcome.state.coefficients, outcome.converged, outcome.iterations

    agree(work, "regression.minimize", atol=2e-3)


@pytest.mark.parametrize("size", [(2, 3), (13, 11)])
def test_a_graphs_weights_degrees_and_coarser_level(agree, size):
    def work(device):
        graph = gaussian_affinity(rand(2, 3, *size).to(device), 1.5, 1.0, 0.0)
        return graph.weights, graph.degree, graph.coarsened().weights

    agree(work, "pixel_graph.squares", "pixel_graph.degrees", "pixel_graph.coarsen")


@pytest.mark.parametrize("size", [(3, 3), (9, 14)])
def test_the_matting_laplacian(agree, size):
    def work(device):
        colors, guess = rand(2, 3, *size).to(device), rand(2, 1, *size, seed=1).to(device)
        trimap = matting.Trimap(guess > 0.8, guess < 0.2)
        return matting.solve(colors, trimap, guess, matting.Settings(0.01, 0.1, 0, 3)).alpha

    agree(work, "cg.move", triton=("matting.statistics", "matting.product"), atol=1e-3)


def test_cg_stops_each_sample_by_itself(agree):
    def work(device):
        diagonal = torch.stack([torch.ones(2, 50), 1 + 3 * rand(2, 50)]).to(device)
        right = randn(2, 2, 50).to(device)
        found = conjugate_gradients(diagonal.mul, right, precondition=None, tol=1e-2, max_iter=30)
        assert found.iterations[0] == 1 < found.iterations[1]
        return found.state.solution, found.converged, found.iterations

    agree(work, "cg.move")


def test_the_gradient_of_the_inverse_root(agree):
    def work(device):
        rows = randn(2, 3, 9).to(device).requires_grad_()
        root = inverse_root(rows @ rows.mT)
        return torch.autograd.grad((root * rand(2, 3, 3).to(device)).sum(), rows)

    agree(work, "pfe.inverse_root")


@pytest.mark.parametrize("size", [*SIZES, (211, 173)])
@pytest.mark.parametrize("stiffness", [(0.3, 2.0), (1.0, 500.0)])
def test_sweeps_leave_a_thousandth_of_the_distance_to_the_solution(size, stiffness):
    """A stiffness of 500 would take too many, so that sample is solved exactly."""
    wanted, guess = rand(2, 2, *size), rand(2, 2, *size, seed=1)
    grid, stiffness = Grid.of(wanted, "reflect", None), torch.tensor(stiffness)
    right = wanted + stiffness.view(2, 1, 1, 1) * grid.adjoint(grid.gradient(wanted))
    with gpuseg.use_backend("numba"):
        solver = WarmSolver(grid, wanted, is_exact=False)
        solver.pose(torch.ones(2), stiffness)[:, :, 0, :, : size[1]] = right
        found = solver.solve(guess)[:, :, 0, :, : size[1]]
    for solution, truth, start in zip(found, wanted, guess, strict=True):
        assert (solution - truth).norm() <= 1e-3 * (start - truth).norm() + 1e-6
