import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import minimize

import gpuseg
from gpuseg import constraints as c
from tests.contract.methods import strokes
from tests.scenes import agreement, disc, photo, rand, randn

N = 14
WEIGHTS = (rand(N, N) * (rand(N, N, seed=1) < 0.4)).triu(1).double().numpy()
PARITY = np.arange(N) % 2
WEIGHTS = (WEIGHTS + WEIGHTS.T) * np.where(PARITY[:, None] == PARITY, 1, 0.4)
PRIOR = abs(PARITY - 0.75 - 0.25 * rand(N, seed=2).double().numpy())
MARKS = np.array([1, 2] + [0] * (N - 2))
ROWS, GROUPS = randn(3, N).double().numpy(), np.array([0, 0, 4, 4, 4, 9, 9] + [0] * 7)
# Strong enough that each minimum below is attained, not merely approached as the field grows.
UNARY = 3 * WEIGHTS.sum(1).mean() * (2 * PRIOR - 1)
MASS = WEIGHTS.sum(1) + abs(UNARY)


def ratio(y):
    """Equation 1 on the augmented graph, written out as a matrix."""
    whole = np.pad(WEIGHTS, (0, 2))
    whole[N:, :N] = UNARY.clip(0), (-UNARY).clip(0)
    whole[:N, N:] = whole[N:, :N].T
    y, degree = np.append(y, [1, -1]), np.diag(whole.sum(1))
    return y @ (degree - whole) @ y / (y @ degree @ y)


# Each as our objects, and as functions that must be 0 ("eq") or at least 0 ("ineq").
KINDS = {
    "none": ([], []),
    "equality": ([c.LinearEquality(ROWS, [1, 0, -1])], [("eq", lambda y: ROWS @ y - [1, 0, -1])]),
    "inequality": (
        [c.LinearInequality(sp.csr_array(ROWS), [-2, 9, -1])],
        [("ineq", lambda y: [-2, 9, -1] - ROWS @ y)],
    ),
    "grouping": ([c.Grouping(GROUPS)], [("eq", lambda y: y[[2, 3, 5]] - y[[3, 4, 6]])]),
    "ball": ([c.Ball(1.5)], [("ineq", lambda y: 1.5**2 - y @ y)]),
    "balance": ([c.Balance(0.1)], [("eq", lambda y: MASS @ (y - 0.1))]),
    "area and box": (
        [c.Area(0.85, 0.9), c.Box()],
        [("ineq", lambda y: np.r_[y.mean() - 0.7, 0.8 - y.mean(), 1 - y, 1 + y])],
    ),
    "projection": (
        [c.ConvexSet(lambda y: torch.cat([y[:2], y[2:].clamp(max=-0.1)]))],
        [("ineq", lambda y: -0.1 - y[2:])],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_ratio_is_a_dense_solvers_and_never_rises(kind):
    ours, theirs = KINDS[kind]
    rules = [{"type": t, "fun": f} for t, f in [*theirs, ("eq", lambda y: y[:2] - [1, -1])]]
    # The ratio is not convex, so the dense solver gets several starts.
    tries = (
        minimize(ratio, start, constraints=rules, tol=1e-13, options={"maxiter": 500})
        for start in (UNARY, np.ones(N), -np.ones(N))
    )
    least = min(tries, key=lambda found: found.fun)
    result = gpuseg.dncut(
        sp.csr_array(WEIGHTS.astype("f")), MARKS, prior=PRIOR, prior_weight=3, constraints=ours
    )
    field = result.field.double().numpy()
    assert ratio(field) == pytest.approx(least.fun, rel=1e-4)
    assert float(result.cost[-1]) == pytest.approx(ratio(field), rel=1e-5)
    assert (result.cost.diff() <= 0).all()
    assert result.violations.shape == (len(ours),)
    assert (result.violations < 1e-4).all()
    for sort, function in theirs:
        assert (abs(function(field)) if sort == "eq" else -function(field)).max() < 1e-4


@pytest.mark.parametrize(
    "constraints",
    [
        [c.Box(0, 1)],
        [c.Box(1, 0)],
        [c.Ball(1.0)],
        [c.Area(0.6, 0.7), c.Area(0.1, 0.5)],
        [c.Grouping(MARKS > 0)],
        [c.LinearEquality(np.ones((2, N)), [0, 1])],
        [c.LinearInequality(np.zeros(N), -1)],
    ],
    ids=str,
)
def test_an_infeasible_set_is_an_error(constraints):
    with pytest.raises(gpuseg.InputError, match="infeasible"):
        gpuseg.dncut(sp.csr_array(WEIGHTS), MARKS, constraints=constraints)


@pytest.mark.parametrize("prior", [None, "nearest", "none"])
def test_strokes_find_the_disc_and_give_their_values(prior):
    marks = np.array([0, 255, 7])[strokes(photo())]
    assert agreement(gpuseg.dncut(photo(), marks, prior=prior).labels, 7 + 248 * disc()) > 0.98


def test_a_noisy_network_output_is_cleaned_along_the_pictures_edges():
    output = (2 * disc() - 1 + 2 * randn(40, 48, seed=3)).sigmoid()
    for prior in (output, torch.stack([1 - output, output])):
        assert agreement(gpuseg.dncut(photo(), prior=prior).labels, disc()) > 0.98


def test_with_nothing_given_a_picture_and_a_graph_get_the_obvious_cut():
    assert agreement(gpuseg.dncut(photo()).labels, disc()) > 0.99
    labels = gpuseg.dncut(
        sp.block_diag([np.ones((8, 8)), np.ones((5, 5))]) + sp.eye(13, k=1) / 9
    ).labels
    assert (labels != labels[0]).tolist() == [False] * 8 + [True] * 5


def test_many_classes_from_strokes_from_a_prior_and_from_nothing():
    truth = torch.arange(4).repeat_interleave(14).expand(30, 56)
    image = torch.tensor([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]])[truth].permute(
        2, 0, 1
    ) + 0.05 * randn(3, 30, 56)
    marks = torch.zeros_like(truth)
    marks[10:20, 7::14] = torch.tensor([3, 7, 9, 255])
    assert agreement(gpuseg.dncut(image, marks).labels, marks[10, 7::14][truth]) > 0.98
    prior = (2 * torch.eye(4)[truth].permute(2, 0, 1) + 2 * randn(4, 30, 56, seed=1)).softmax(0)
    assert agreement(gpuseg.dncut(image, prior=prior).labels, truth) > 0.97
    assert agreement(gpuseg.dncut(image, k=4).labels, truth) > 0.97


def test_bounds_on_area_hold_for_the_labels_of_each_sample():
    batch = torch.stack([photo(), photo(seed=1).flip(0)])
    result = gpuseg.dncut(batch, constraints=[c.Area(0.4, 0.5), c.Box()])
    assert ((result.labels.float().mean((1, 2)) - 0.45).abs() <= 0.0501).all()
    assert result.violations.max() < 1e-4


def test_the_papers_initialisation_runs_and_blows_the_field_up_as_the_docs_say():
    result = gpuseg.dncut(photo(), strokes(photo()), init="paper")
    assert result.cost.isfinite().all()
    assert result.field.abs().max() > 1e3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scribbles": disc().long()}, "one class and a prior"),
        ({"scribbles": disc().long().T}, "scribbles has shape"),
        ({"prior": randn(40, 48)}, "logits"),
        ({"prior": "gmm"}, "needs scribbles"),
        ({"prior": rand(3, 40, 48), "constraints": [c.Box()]}, "two classes"),
        ({"constraints": ["box"]}, "gpuseg.constraints"),
        ({"constraints": [c.LinearEquality(np.ones((2, 5)), [0, 0])]}, "1920 nodes"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        gpuseg.dncut(photo(), **options)
