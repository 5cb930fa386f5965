import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import gpuseg
from gpuseg import metrics
from gpuseg.graph import feature_graph
from gpuseg.methods.pfe import step
from gpuseg.methods.pfe.operators import shrink
from gpuseg.pipelines.hierarchy.adjacency import RegionGraph
from tests.scenes import agreement, disc, rand, randn

BANDS = torch.arange(3).repeat_interleave(20).expand(45, 60)
SHADED = torch.tensor([[0.7, 0.2, 0.2], [0.2, 0.6, 0.3], [0.3, 0.3, 0.8]])[BANDS].permute(
    2, 0, 1
) * torch.linspace(0.5, 1.2, 45)[:, None] + 0.02 * randn(3, 45, 60)


def test_the_inner_loop_reaches_a_general_solvers_minimum(backend):
    graph, target = feature_graph(rand(5, 6), radius=2), randn(1, 1, 5, 6)
    problem = step.Problem(graph, 30.0, 40.0, 1.0)
    found = step.split_bregman(problem.first_equations, step.State(target, target, None, None), 200)

    # In the paper's own units.
    upper, y, size = sp.triu(graph.to_scipy()), cp.Variable(30), float(problem.root_volume)
    degree, aim = graph.degree.flatten().numpy(), target.flatten().numpy() / size
    objective = upper.data @ cp.abs(y[upper.row] - y[upper.col]) + 20 * degree @ (y - aim) ** 2
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    y.value = found.flatten().numpy() / size
    assert objective.value == pytest.approx(least, rel=1e-3)


def test_the_projection_is_the_papers_svd():
    problem, signal = step.Problem(feature_graph(rand(5, 6)), 1.0, 1.0, 1.0), randn(1, 3, 5, 6)
    root, flat = problem.degree.flatten().sqrt(), signal[0].flatten(1)
    flat = flat - (flat @ root**2 / root.square().sum())[:, None]
    left, _, right = torch.linalg.svd(flat * root, full_matrices=False)
    found = problem.orthonormal(signal)[0].flatten(1) * root / problem.root_volume
    torch.testing.assert_close(found, left @ right, atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(9, 11), (70, 61), (30, 2)])
def test_the_fused_shrinkage_follows_the_plain_one(shape):
    graph, found = feature_graph(rand(2, 1, *shape), radius=3), []
    for name in ("torch", "numba"):
        with gpuseg.use_backend(name):
            dual, _ = shrink(graph, randn(2, 3, *shape), None, torch.tensor([0.1, 0.7]))
            found.append(shrink(graph, randn(2, 3, *shape, seed=1), dual, torch.tensor([0.1, 0.7])))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize(
    "options",
    [{}, {"init": "hierarchical"}, {"init": "gmm"}, {"init": "color"}, {"p": 1, "weighting": False},
     {"init": "random", "dims": 2}, {"working_pixels": 500}],
    ids=str,
)  # fmt: skip
def test_shaded_regions_are_found(options):
    assert agreement(gpuseg.pfe_segment(SHADED, 3, **options).labels, BANDS) > 0.97


def test_the_embedding_is_flatter_within_regions_than_eigenvectors_are():
    def unexplained(channels):
        inside = sum(channels[:, band == BANDS].var(1).sum() for band in range(3)) / 3
        return inside / channels.flatten(1).var(1).sum()

    assert (
        unexplained(gpuseg.pfe(SHADED).embedding)
        < unexplained(gpuseg.ncut(SHADED, 4).embedding) / 5
    )


def test_boundaries_features_and_general_graphs():
    walls = (BANDS.diff(append=BANDS[:, -1:]) != 0).float()
    assert agreement(gpuseg.pfe_segment(SHADED, 3, boundaries=walls).labels, BANDS) > 0.95
    assert agreement(gpuseg.pfe_segment(0 * SHADED, 3, boundaries=walls).labels, BANDS) > 0.95
    assert agreement(gpuseg.pfe_segment(rand(45, 60), 3, features=SHADED).labels, BANDS) > 0.97
    cliques = (
        sp.block_diag([np.ones((9, 9)), np.ones((6, 6)), np.zeros((1, 1))]) + sp.eye(16, k=1) / 20
    )
    assert gpuseg.pfe_segment(cliques, 2, dims=1).labels[:15].tolist() == [0] * 9 + [1] * 6


def test_a_hierarchy_is_nested_and_gives_the_number_of_regions_asked_for():
    tree = gpuseg.hierarchy(SHADED)
    assert tree.ucm.shape == (91, 121)
    assert 0 == tree.ucm[1::2, 1::2].max() < tree.ucm.max() <= 1
    cuts = [tree.cut(regions=count) for count in (1, 3, 7, 20)]
    assert [len(labels.unique()) for labels in cuts] == [1, 3, 7, 20]
    assert len((cuts[3] * 100 + cuts[2]).unique()) == 20
    assert metrics.covering(cuts[1], BANDS) > 0.95
    assert metrics.covering(tree.cut(), BANDS) > 0.9
    assert not tree.cut(threshold=1).any()


@pytest.mark.parametrize("embedding", ["pfe", "eigenvectors", None])
def test_a_given_boundary_map_decides(embedding):
    ring = disc(45, 60) ^ (disc(45, 60).roll(1, 0) & disc(45, 60).roll(1, 1) & disc(45, 60))
    ring |= ring.flip(0).roll(-1, 0).flip(1).roll(1, 1)
    labels = gpuseg.hierarchy(
        0.01 * rand(45, 60) + BANDS, boundaries=ring, embedding=embedding
    ).cut(regions=2)
    assert metrics.covering(labels, disc(45, 60)) > 0.85


@pytest.mark.parametrize("embedding", ["pfe", "eigenvectors"])
def test_an_embedding_may_join_the_local_cues(embedding):
    tree = gpuseg.hierarchy(SHADED, embedding=embedding)
    assert tree.iterations > 0
    assert metrics.covering(tree.cut(), BANDS) > 0.9


def test_a_hierarchy_runs_pfe_by_default_only_on_a_given_map():
    walls = (BANDS.diff(append=BANDS[:, -1:]) != 0).float()
    assert gpuseg.hierarchy(SHADED).iterations == 0
    assert gpuseg.hierarchy(SHADED, boundaries=walls).iterations > 0


def test_merged_regions_have_the_borders_of_their_unions():
    # A ring of four regions, whose borders have lengths 1, 2, 4 and 8.
    ends, lengths = np.array([[0, 1, 2, 0], [1, 2, 3, 3]]), np.array([[1.0], [2], [4], [8]])
    graph = RegionGraph(ends, lengths, lengths, np.ones((4, 1)), None, 4)
    merged, numbers = graph.merged(np.array([0, 2]))
    assert (merged.ends.tolist(), merged.cues.tolist()) == ([[0], [2]], [[10]])
    assert merged.sums[[0, 2], 0].tolist() == [2, 2]
    assert numbers.tolist() == [-1, 0, -1, 0]


def test_a_large_picture_is_worked_small_and_labelled_at_full_size(monkeypatch):
    monkeypatch.setattr("gpuseg.pipelines.hierarchy.defaults.WORKING_PIXELS", 700)
    labels = gpuseg.hierarchy(SHADED).cut(regions=3)
    assert len(labels.unique()) == 3
    assert metrics.covering(labels, BANDS) > 0.9


@pytest.mark.parametrize(
    "options",
    [{"p": 1.5}, {"dims": 0}, {"init": "zero"}, {"radius": 11}, {"boundaries": rand(4, 4)}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(gpuseg.InputError, match=f"^{next(iter(options))} "):
        gpuseg.pfe(SHADED, **options)
