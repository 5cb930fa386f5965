import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn.datasets import make_moons
from sklearn.neighbors import kneighbors_graph

import gpuseg
from tests.scenes import agreement, disc, photo, rand, randn

METHODS = ["weighted", "plain", "recursive"]
QUARTERS = torch.tensor([[0, 1], [2, 3]]).repeat_interleave(25, 0).repeat_interleave(31, 1)


@pytest.mark.parametrize("method", METHODS)
def test_regions_of_a_picture_are_numbered_as_they_occur(method):
    image = torch.tensor([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])[QUARTERS].permute(2, 0, 1)
    assert (
        agreement(gpuseg.ncut(image + 0.05 * randn(3, 50, 62), 4, method=method).labels, QUARTERS)
        > 0.97
    )


@pytest.mark.parametrize("method", METHODS)
def test_two_moons_from_a_neighbour_graph(method):
    points, truth = make_moons(300, noise=0.05, shuffle=False, random_state=0)
    result = gpuseg.ncut(kneighbors_graph(points, 10), 2, method=method)
    assert result.labels.tolist() == truth.tolist()
    assert result._repr_png_()


@pytest.mark.parametrize("method", METHODS)
def test_components_become_regions_and_isolated_nodes_steal_none(method):
    graph = sp.block_diag([np.ones((9, 9)), np.ones((5, 5)), np.ones((7, 7)), np.zeros((2, 2))])
    assert gpuseg.ncut(graph, 3, method=method).labels[:21].tolist() == [0] * 9 + [1] * 5 + [2] * 7


def test_features_and_boundaries_replace_colour():
    halves, wall = (QUARTERS % 2).float(), torch.zeros(50, 62)
    wall[25] = 1
    assert agreement(gpuseg.ncut(rand(50, 62), 2, features=halves).labels, halves) > 0.97
    assert agreement(gpuseg.ncut(halves, 2, boundaries=wall).labels, QUARTERS // 2) > 0.97


def test_a_constant_picture_and_a_graph_with_no_edges_have_one_region():
    assert not gpuseg.ncut(torch.ones(9, 9), 3).labels.any()
    assert not gpuseg.ncut(sp.csr_array((5, 5)), 2).labels.any()


def test_memory_is_linear_in_the_edges():
    """As a dense matrix, this graph would take 160 GB."""
    chain = sp.diags_array(np.ones(199_999, "f"), offsets=1)
    assert gpuseg.ncut(chain, 2, tol=0, max_iter=1).embedding.isfinite().all()


@pytest.mark.parametrize("method", ["weighted", "recursive"])
def test_a_reduced_picture_keeps_its_border_at_full_size(method):
    result = gpuseg.ncut(photo(120, 144), 2, method=method, working_pixels=1500)
    assert result.embedding.shape[1:] == (120, 144)
    assert agreement(result.labels, disc(120, 144)) > 0.99
