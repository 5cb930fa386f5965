import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpuseg
from gpuseg.methods.segsalsa.step import Problem
from tests.scenes import agreement, difference_matrices, disc, rand, randn


def noisy_classes(truth, count, noise):
    return (
        2 * torch.nn.functional.one_hot(truth, count).movedim(-1, 0)
        + noise * randn(count, *truth.shape)
    ).softmax(0)


@pytest.mark.parametrize(
    ("shape", "boundary", "marked", "heat"),
    [
        ((5, 6), "reflect", False, 1),
        ((5, 6), "periodic", True, 1),
        ((2, 3, 4), "reflect", True, 1),
        ((5, 6), "reflect", True, 4),
    ],
)
def test_the_minimum_is_a_general_solvers(backend, shape, boundary, marked, heat):
    p, spacing = (3 * randn(1, 3, *shape)).softmax(1), (2, 1, 1)[: len(shape)]
    marks = torch.zeros(shape, dtype=torch.int64)
    marks.view(-1)[7] = 2 * marked
    free = marks.flatten().numpy() == 0
    z = cp.Variable((marks.numel(), 3), nonneg=True)
    edges = cp.hstack([d @ z for d in difference_matrices(shape, boundary == "periodic", spacing)])
    likelihoods = cp.sum(cp.multiply(p[0].flatten(1).T.numpy() ** (1 / heat), z), axis=1)
    objective = 0.7 * cp.sum(cp.norm(edges, axis=1)) - heat * cp.sum(cp.log(likelihoods[free]))
    rules = [cp.sum(z, axis=1) == 1] + [z[7, 1] == 1] * marked
    least = cp.Problem(cp.Minimize(objective), rules).solve(cp.CLARABEL)

    result = gpuseg.segsalsa(
        p, weight=0.7, scribbles=marks, boundary=boundary, spacing=spacing,
        temperature=heat, tol=1e-5, max_iter=3000,
    )  # fmt: skip
    z.value = result.field[0].flatten(1).T.numpy()
    assert objective.value == pytest.approx(least, rel=1e-4)


@given(st.integers(0, 99), st.floats(0.01, 10))
def test_the_data_terms_map_meets_its_optimality_condition(seed, beta):
    """Equation 18 as printed lacks a factor of 4, and would fail this."""
    p = (3 * randn(1, 4, 1, 1, seed=seed, dtype=torch.float64)).softmax(1)
    point = 2 * randn(1, 4, 1, 1, seed=seed + 1, dtype=torch.float64)
    z = Problem(p, None, None).fit(point, torch.tensor(beta, dtype=torch.float64))
    slope = (z - point) / beta - p / (p * z).sum()
    assert float(z.sum()) == pytest.approx(1)
    assert slope.max() - slope.min() < 1e-7


@pytest.mark.parametrize(("shape", "boundary"), [((13, 37), "reflect"), ((3, 5, 9), "periodic")])
def test_the_fused_step_follows_the_plain_one(shape, boundary, monkeypatch):
    monkeypatch.setattr("gpuseg.ops.relaxation._MOST_SWEEPS", 0)
    p, marks, found = rand(2, 3, *shape) ** 4, (rand(2, *shape) > 0.97) * 2, []
    for name in ("torch", "numba"):
        with gpuseg.use_backend(name):
            found.append(
                gpuseg.segsalsa(
                    p, weight=torch.tensor([0.02, 10]), guide=p, scribbles=marks, boundary=boundary
                )
            )
    assert torch.equal(found[0].iterations, found[1].iterations)
    torch.testing.assert_close(found[0].field, found[1].field, atol=1e-4, rtol=0)


@pytest.mark.parametrize("count", [2, 16])
def test_the_default_weight_serves_few_classes_and_many(count):
    truth = (torch.arange(16).view(4, 4) + torch.arange(4)[:, None] * (count == 2)) % count
    truth = truth.repeat_interleave(20, 0).repeat_interleave(20, 1)
    p = noisy_classes(truth, count, 1.5)
    result = gpuseg.segsalsa(p)
    assert agreement(p.argmax(0), truth) < 0.85
    assert agreement(result.labels, truth) > 0.97
    assert result.field.min() >= 0
    torch.testing.assert_close(result.field.sum(0), torch.ones(80, 80))


def test_a_guide_pulls_borders_onto_its_edges():
    truth = disc(60, 60).long()
    p = noisy_classes(truth.roll(2, 1), 2, 3)
    plain, guided = (gpuseg.segsalsa(p, weight=4, guide=g).labels for g in (None, truth.float()))
    assert (guided != truth).sum() < (plain != truth).sum() / 2


@pytest.mark.parametrize("values", [(1, 2, 3), (3, 7, 255)])
def test_marks_hold_even_against_a_probability_of_0_and_name_the_labels(values):
    p, marks = torch.zeros(3, 9, 9), torch.zeros(9, 9, dtype=torch.uint8)
    p[0] = 1
    marks[0, 0], marks[4, 4], marks[8, 8] = values
    result = gpuseg.segsalsa(p, scribbles=marks)
    assert torch.equal(result.labels, marks.long().where(marks > 0, values[0]))
    assert result.field.isfinite().all()


def test_pixels_where_all_are_0_take_after_their_neighbours(backend):
    p = torch.stack([~disc(), disc()]).float()
    p[:, 18:22, 22:26] = 0
    p[:, :3, :3] = 0
    labels = gpuseg.segsalsa(p).labels
    assert labels[18:22, 22:26].all()
    assert not labels[:3, :3].any()


def test_a_plain_map_is_the_probability_of_class_1():
    assert agreement(gpuseg.segsalsa(0.2 + 0.6 * disc()).labels, disc()) > 0.99


def test_gradients_reach_probabilities_weight_and_guide():
    def run(p, weight, guide):
        return gpuseg.segsalsa(p, weight=weight, guide=guide, tol=0, max_iter=3).field

    inputs = [rand(2, 3, 4) + 0.1, torch.tensor(0.4), rand(3, 4, seed=1)]
    assert torch.autograd.gradcheck(
        run, [x.double().requires_grad_() for x in inputs], fast_mode=True
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"probabilities": randn(2, 8, 8)}, "logits"),
        ({"probabilities": rand(1, 8, 8)}, "one channel"),
        ({"weight": -1}, "weight"),
        ({"guide": rand(8, 9)}, "guide has size"),
        ({"scribbles": np.zeros((9, 8), int)}, r"scribbles has shape \(9, 8\)"),
        ({"scribbles": np.full((8, 8), 7)}, "values 1 to 2"),
        ({"scribbles": np.full((8, 8), -1)}, "negative"),
        ({"scribbles": np.full((8, 8), 0.5)}, "fraction"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        gpuseg.segsalsa(**{"probabilities": rand(2, 8, 8), **options})


@pytest.mark.parametrize("size", [(96, 130), (101, 97)])
def test_a_high_weight_reaches_the_same_labels_sooner_from_a_coarse_start(size, monkeypatch):
    truth = disc(*size).float()
    noise = torch.randn(size, generator=torch.Generator().manual_seed(0))
    chance = (6 * (truth - 0.5) + 2 * noise).sigmoid()
    batch = torch.stack([1 - chance, chance]).expand(2, -1, -1, -1)
    weight = torch.tensor([10.0, 1.0])
    found = gpuseg.segsalsa(batch, weight=weight)
    monkeypatch.setattr("gpuseg.methods.segsalsa.defaults.COARSE_START_WEIGHT", 99)
    direct = gpuseg.segsalsa(batch, weight=weight)
    assert (found.labels[0] == direct.labels[0]).float().mean() > 0.995
    assert found.iterations[0] < direct.iterations[0]
    assert torch.equal(found.field[1], direct.field[1])
