"""Both storages, against dense matrices built pixel by pixel."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import gpuseg
from gpuseg.graph import SparseGraph, color_graph, contour_graph, feature_graph, system
from gpuseg.graph.multigrid import Multigrid
from gpuseg.ops.cg import conjugate_gradients
from tests.scenes import photo, rand, randn


@given(st.integers(1, 6), st.integers(2, 6), st.sampled_from([1, 1.5, 3, 10]))
def test_weights_and_products_match_a_dense_matrix(height, width, radius):
    features, x = rand(2, height, width), rand(1, 2, height, width, seed=1)
    pixels, points = list(itertools.product(range(height), range(width))), features.flatten(1).T
    near = np.array([[0 < math.dist(a, b) <= radius for a in pixels] for b in pixels])
    squares = torch.cdist(points, points).square().numpy()
    dense = near * (np.exp(-2 * squares / squares[near].mean()) + 1e-4)

    graph = feature_graph(features, radius=radius)
    np.testing.assert_allclose(graph.to_scipy().toarray(), dense, atol=1e-5)
    for name, (storage, signal) in itertools.product(
        ("torch", "numba"), ((graph, x), (SparseGraph(dense.astype("f")), x.flatten(2)))
    ):
        with gpuseg.use_backend(name):
            np.testing.assert_allclose(
                storage.product(signal).flatten(2), x.flatten(2).numpy() @ dense, atol=1e-4
            )
            np.testing.assert_allclose(storage.degree.flatten(), dense.sum(1), atol=1e-4)


def test_a_contour_weakens_just_the_edges_that_meet_it():
    wall = torch.zeros(12, 12)
    wall[:, 6] = 3
    dense = contour_graph(wall, radius=4, scale=0.5, floor=0).to_scipy().toarray().reshape([12] * 4)
    assert dense[5, 4, 7, 7] == dense[5, 8, 6, 5] == pytest.approx(math.exp(-2))
    assert dense[5, 2, 7, 5] == dense[5, 7, 9, 7] == 1
    assert dense[5, 0, 5, 5] == 0


@pytest.mark.parametrize(
    "convert",
    [
        sp.csr_array,
        sp.coo_matrix,
        sp.lil_array,
        torch.tensor,
        lambda a: torch.tensor(a).to_sparse(),
    ],
)
def test_any_matrix_is_taken_and_made_symmetric(convert):
    graph = SparseGraph(convert(np.array([[5, 2, 0], [0, 0, 1], [0, 1, 0]])))
    assert graph.to_scipy().toarray().tolist() == [[5, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert graph.degree.flatten().tolist() == [6, 2, 1]


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [([[1, -1], [-1, 1]], "Laplacian"), ([[0, np.nan], [1, 0]], "NaN"), ([[1, 1, 1]], "square")],
)
def test_a_bad_matrix_is_named(matrix, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        gpuseg.ncut(sp.csr_array(np.array(matrix)), 2)


@pytest.mark.parametrize("shape", [(7, 9), (1, 9), (9, 1), (6, 2)])
def test_coarsening_is_the_galerkin_product(shape, backend):
    graph = feature_graph(rand(*shape), radius=4)
    y, x = np.indices(shape).reshape(2, -1) // 2
    blocks = np.eye(math.prod(graph.coarsened().shape))[y * (x.max() + 1) + x]
    expected = blocks.T @ graph.to_scipy().toarray() @ blocks
    np.fill_diagonal(expected, 0)
    np.testing.assert_allclose(graph.coarsened().to_scipy().toarray(), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(67, 93), (1, 700), (700, 1), (3, 5)])
def test_the_cycle_is_symmetric_and_the_same_when_fused(shape):
    cycle = Multigrid(feature_graph(rand(2, 1, *shape), radius=2), 1e-2 * rand(2, 1, *shape))
    x = randn(2, 2, *shape)
    fused = cycle(x)
    with gpuseg.use_backend("torch"):
        torch.testing.assert_close(cycle(x), fused, atol=1e-3 * float(fused.abs().max()), rtol=0)
    torch.testing.assert_close(
        (x[:, 0] * fused[:, 1]).sum(), (x[:, 1] * fused[:, 0]).sum(), rtol=1e-3, atol=1e-2
    )


def test_multigrid_solves_in_far_fewer_steps_than_jacobi():
    graph, leak, right = (
        color_graph(photo(150, 170), floor=1e-3),
        torch.full((1, 1, 150, 170), 1e-4),
        randn(1, 2, 150, 170),
    )
    quick, slow = (
        conjugate_gradients(
            lambda x: graph.laplacian(x, leak), right, precondition=p, tol=1e-4, max_iter=2000
        )
        for p in (Multigrid(graph, leak), lambda r: r / (graph.degree + leak))
    )
    assert quick.iterations * 6 < slow.iterations
    matrix = graph.to_scipy().astype(float)
    expected = spsolve(
        (sp.diags_array(matrix.sum(1) + 1e-4) - matrix).tocsc(), right[0, 1].flatten()
    )
    np.testing.assert_allclose(
        quick.state.solution[0, 1].flatten(), expected, atol=2e-3 * abs(expected).max()
    )


def test_gradients_pass_through_a_solve_implicitly():
    def run(features, right):
        graph, leak = feature_graph(features), torch.ones_like(right)
        return system.solve(
            lambda x: graph.laplacian(x, leak), right, Multigrid(graph, leak), tol=1e-12
        )

    inputs = [x.double().requires_grad_() for x in (rand(3, 4), rand(1, 1, 3, 4, seed=1))]
    with gpuseg.use_backend("torch"):
        assert torch.autograd.gradcheck(run, inputs)
