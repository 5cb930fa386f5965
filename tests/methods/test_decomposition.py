"""Learned subspaces and masked decomposition."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.linalg import subspace_angles

import gpuseg
from gpuseg.methods.decomposition import bases
from gpuseg.metrics import f1
from tests.pipelines.test_foreground import COVER
from tests.scenes import agreement, rand, randn

# A constant and three stripes that no smooth basis holds.
PLACES = torch.arange(16.0)
STRIPES = torch.stack(
    [torch.cos(a * PLACES[:, None] + b * PLACES) for a, b in ((0, 0), (1.5, 0), (0, 2), (1, 1))]
)


def striped(count, seed=0):
    loads = torch.tensor([0.5, 0, 0, 0]) + 0.07 * randn(count, 4, seed=seed)
    return (loads @ STRIPES.flatten(1)).view(count, 16, 16)


@pytest.fixture(scope="module")
def spoiled():
    """A tenth of each patch is under a bar, dark or light."""
    patches = striped(300)
    for patch, (y, x, tone) in zip(
        patches, (rand(300, 3) * torch.tensor([4, 15, 2])).long(), strict=True
    ):
        patch[y : y + 13, x : x + 2] = tone
    return patches


@pytest.fixture(scope="module")
def learned(spoiled):
    return gpuseg.learn_subspace(spoiled, 4)


def test_the_subspace_is_far_nearer_the_truth_than_pcas(spoiled, learned):
    ours, pca = (
        np.degrees(subspace_angles(rows.flatten(1).T, STRIPES.flatten(1).T).max())
        for rows in (learned.atoms, torch.linalg.svd(spoiled.flatten(1)).Vh[:4])
    )
    assert ours < min(1, pca / 5)
    torch.testing.assert_close(learned.atoms.flatten(1) @ learned.atoms.flatten(1).T, torch.eye(4))


def test_smoothness_gives_smoother_atoms():
    rough, smooth = (
        gpuseg.learn_subspace(rand(60, 8, 8), 3, smoothness=s, tol=0, max_iter=9) for s in (0, 5)
    )
    assert smooth.atoms.diff().square().sum() < rough.atoms.diff().square().sum() / 3


def test_a_saved_subspace_serves_both_methods_where_the_dct_fails(tmp_path, learned):
    learned.save(tmp_path / "stripes.safetensors")
    basis, truth = gpuseg.Subspace.load(tmp_path / "stripes.safetensors"), COVER[:48, :64] >= 0.5
    image = (
        striped(12, seed=1).view(3, 4, 16, 16).transpose(1, 2).reshape(48, 64).where(~truth, 1.0)
    )
    assert f1(gpuseg.foreground(image, preset="thesis", basis=basis).mask, truth) > 0.9
    assert f1(gpuseg.foreground(image, preset="thesis").mask, truth) < 0.6
    assert f1(gpuseg.masked_decomposition(image, basis=basis).mask, truth) > 0.9


def additive_mask_agreement(signal, first, second, truth):
    """Equation 4.42, with the threshold that suits it best."""
    a, b = cp.Variable(10), cp.Variable(10)
    layer = second.T.numpy() @ b
    misfit = cp.sum_squares(signal.numpy() - first.T.numpy() @ a - layer) / 2
    cp.Problem(cp.Minimize(misfit + 0.3 * cp.norm1(layer) + 10 * cp.tv(layer))).solve()
    return max(np.mean((abs(layer.value) > level) == truth.numpy()) for level in abs(layer.value))


@pytest.mark.parametrize("seed", range(3))
def test_minaees_one_dimensional_example(seed):
    first, second = (bases.rows(name, 10, (1, 256), rand(1)) for name in ("dct", "hadamard"))
    under, over = 160 * randn(10, seed=seed) @ first, 160 * randn(10, seed=seed + 10) @ second
    truth = rand(256, seed=seed) < 0.3
    signal = over.where(truth, under)
    result = gpuseg.masked_decomposition(signal)
    assert agreement(result.mask, truth) > max(
        0.9, additive_mask_agreement(signal, first, second, truth) + 0.1
    )
    assert (result.components[0] - under)[~truth].abs().median() < 0.1 * under.std()


@pytest.mark.parametrize(
    "options", [{}, {"binarize": "each"}, {"keep": (20, 1), "atoms": (40, 4)}], ids=str
)
def test_text_over_texture(options):
    truth, texture = (
        COVER >= 0.5,
        0.35 + 0.15 * torch.sin(torch.arange(150) / 4) + 0.04 * randn(3, 100, 150),
    )
    assert f1(gpuseg.masked_decomposition(texture.where(~truth, 0.9), **options).mask, truth) > 0.95


@pytest.mark.parametrize("init", ["zeros", "half", "gaussian", "uniform", "lsf"])
def test_minaees_initializations_run(init):
    result = gpuseg.masked_decomposition(COVER, init=init, tol=0, max_iter=3)
    assert result.components.shape == (2, 100, 150)
    assert 0 <= result.coverage.min() <= result.coverage.max() <= 1


def test_bad_input_is_named():
    with pytest.raises(gpuseg.InputError, match="NaN"):
        gpuseg.learn_subspace(torch.full((9, 4, 4), torch.nan), 2)
    with pytest.raises(gpuseg.InputError, match=r"^atoms .* at most 9"):
        gpuseg.learn_subspace(rand(9, 4, 4), 12)
    with pytest.raises(gpuseg.InputError, match="one size"):
        gpuseg.masked_decomposition(rand(50), basis=rand(3, 40))
