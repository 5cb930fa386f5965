import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import eigsh

import gpuseg
from gpuseg.graph import SparseGraph, color_graph, eigenvectors, feature_graph
from tests.scenes import photo, rand


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("radius", [1, 3])
def test_the_pairs_are_scipys(radius, general):
    graph = color_graph(photo(61, 83, noise=0.1), radius=radius)
    matrix = graph.to_scipy()
    found = eigenvectors(SparseGraph(matrix) if general else graph, 4)
    degree = sp.diags_array(matrix.astype(float).sum(1))
    values, vectors = eigsh(degree - matrix, 5, degree, sigma=-1e-6)
    np.testing.assert_allclose(found.values, values[1:], rtol=1e-3)
    overlap = found.vectors.flatten(1).numpy() @ (degree @ vectors[:, 1:]) / degree.sum() ** 0.5
    np.testing.assert_allclose(np.linalg.norm(overlap, axis=1), 1, atol=1e-2)


@pytest.mark.parametrize("scale", [1, 1e-30])
def test_a_ring_has_its_known_spectrum_whatever_the_scale_and_despite_isolated_nodes(scale):
    ring = sp.block_diag([sp.csr_array(np.roll(np.eye(40), 1, 1)), sp.csr_array((3, 3))]) * scale
    found = eigenvectors(SparseGraph(ring.astype("f")), 4)
    np.testing.assert_allclose(
        found.values, 1 - np.cos(np.pi / 20 * np.array([1, 1, 2, 2])), rtol=1e-3
    )
    assert not found.vectors[:, 40:].any()


def test_more_vectors_than_a_tiny_graph_has():
    found = eigenvectors(SparseGraph(1 - torch.eye(3)), 4)
    np.testing.assert_allclose(found.values, [1.5, 1.5, 2, 2], atol=1e-5)
    assert not found.vectors[2:].any()


def test_gradients_of_values_and_vectors():
    def run(features):
        found = eigenvectors(feature_graph(features, sharpness=0.5), 2, tol=1e-13, max_iter=100)
        return found.values, found.vectors

    with gpuseg.use_backend("torch"):
        assert torch.autograd.gradcheck(
            run, rand(4, 5).double().requires_grad_(), eps=1e-4, atol=1e-3, fast_mode=True
        )
