import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage

import gpuseg
from gpuseg.metrics import dice, psnr
from tests.scenes import difference_matrices, disc, rand, randn

KERNELS = {
    "none": None,
    "even": gpuseg.blur.box(3),
    "lopsided": torch.tensor([[1, 2, 0], [0, 4, 1]]) / 8,
}


def unit(image):
    return (image - image.min()) / (image.max() - image.min())


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize("noise", ["gaussian", "impulse", "poisson"])
@pytest.mark.parametrize("blur", KERNELS)
def test_convex_models_reach_a_general_solvers_minimum(boundary, noise, blur):
    image, kernel, periodic = (
        unit(rand(5, 6, dtype=torch.float64)),
        KERNELS[blur],
        boundary == "periodic",
    )
    f, operator = image.flatten().numpy(), np.eye(30)
    if kernel is not None:
        units, mode = operator.reshape(30, 5, 6), "wrap" if periodic else "reflect"
        operator = ndimage.convolve(units, kernel.double()[None], mode=mode).reshape(30, 30).T
    u = cp.Variable(30)
    edges = cp.vstack([matrix @ u for matrix in difference_matrices((5, 6), periodic, (2, 1))])
    fit = {
        "gaussian": cp.sum_squares(operator @ u - f) / 2,
        "impulse": cp.norm1(operator @ u - f),
        "poisson": cp.sum(operator @ u) - f[f > 0] @ cp.log(operator[f > 0] @ u),
    }[noise]
    objective = 6 * fit + 0.5 / 2 * cp.sum_squares(edges) + cp.sum(cp.norm(edges, axis=0))
    bounds = [operator @ u >= 0] if noise == "poisson" else []
    least = cp.Problem(cp.Minimize(objective), bounds).solve(cp.CLARABEL)

    result = gpuseg.smooth(
        image, fidelity=6, smoothness=0.5, regularizer="tv", noise=noise, blur=kernel,
        boundary=boundary, spacing=(2, 1), penalty=20, growth=1, tol=0, max_iter=400,
    )  # fmt: skip
    u.value = result.image.flatten().numpy()
    assert objective.value == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("shape", [(2, 2, 19, 37), (1, 2, 4, 9, 11)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"regularizer": "tv", "boundary": "periodic"},
        {"regularizer": "tvp"},
        {"regularizer": "tvp", "p": 2 / 3},
        {"noise": "impulse", "blur": KERNELS["even"]},
        {"noise": "poisson"},
        {"blur": KERNELS["lopsided"], "alpha": 0.9},
    ],
    ids=str,
)
def test_the_fused_step_follows_the_plain_one(shape, options):
    image, spacing, found = rand(*shape, dtype=torch.float64), (3, 1, 2)[: len(shape) - 2], []
    for name in ("torch", "numba"):
        with gpuseg.use_backend(name):
            found.append(gpuseg.smooth(image, spacing=spacing, tol=1e-3, **options))
    assert torch.equal(found[0].iterations, found[1].iterations)
    torch.testing.assert_close(found[0].image, found[1].image, atol=1e-8, rtol=0)


@pytest.mark.parametrize("blur", [None, gpuseg.blur.box(5), gpuseg.blur.motion(5, angle=30)])
def test_edges_do_not_wrap_unless_asked(blur):
    image = torch.linspace(0, 1, 40).expand(20, 40).clamp(0.3, 0.7)
    options = {"fidelity": 10, "smoothness": 20, "blur": blur}
    reflected, wrapped = (
        gpuseg.smooth(image, boundary=b, **options).image for b in ("reflect", "periodic")
    )
    assert (reflected - image)[:, 0].abs().max() < 0.01
    assert (wrapped - image)[:, 0].abs().max() > 0.05


def test_aitv_keeps_more_contrast_than_anisotropic_tv():
    clean = disc().float()
    scores = [
        psnr(gpuseg.smooth(clean, fidelity=3, smoothness=0, alpha=a).image, clean) for a in (0, 0.8)
    ]
    assert scores[1] > scores[0] + 3


def test_a_high_fidelity_returns_the_picture():
    torch.testing.assert_close(
        gpuseg.smooth(rand(20, 20), fidelity=1e5, smoothness=0).image,
        rand(20, 20),
        atol=1e-3,
        rtol=0,
    )


def test_a_long_run_stays_where_it_settled(backend):
    image = disc() + 0.2 * randn(40, 48)
    long = gpuseg.smooth(image, tol=0, max_iter=600).image
    assert (long - gpuseg.smooth(image).image).abs().mean() < 5e-3


def test_the_default_fidelity_falls_as_noise_rises():
    batch = disc() + torch.tensor([0.0, 0.3, 0.6])[:, None, None, None] * randn(40, 48)
    in_own_units = gpuseg.smooth(batch).fidelity / (batch.amax((1, 2, 3)) - batch.amin((1, 2, 3)))
    assert (in_own_units.diff() < 0).all()


def test_the_l1_term_undoes_blur_under_heavy_impulses():
    truth, kernel = disc(96, 96) ^ disc(96, 96).roll(18, 1), gpuseg.blur.box(11)
    image = torch.from_numpy(ndimage.convolve(truth.float(), kernel))
    image = torch.where(rand(96, 96) < 0.5, rand(96, 96, seed=1).round(), image)
    assert dice(gpuseg.sat(image, 2, blur=kernel, noise="impulse").labels, truth) > 0.97


def test_poisson_counts_come_back_in_their_own_units():
    rate = 2 + 6 * disc(64, 64).float()
    counts = torch.poisson(rate, torch.Generator().manual_seed(0))
    error = gpuseg.smooth(counts, noise="poisson").image - rate
    assert error.std() < 0.4 * (counts - rate).std()


def test_gradients_reach_the_picture_and_the_parameters():
    def run(image, fidelity, alpha):
        return gpuseg.smooth(
            image, fidelity=fidelity, alpha=alpha, penalty=8, tol=0, max_iter=4
        ).image

    inputs = [rand(4, 5), torch.tensor(9.0), torch.tensor(0.4)]
    assert torch.autograd.gradcheck(run, [x.double().requires_grad_() for x in inputs])


@pytest.mark.parametrize(
    "options",
    [
        {"fidelity": 0},
        {"fidelity": torch.ones(3)},
        {"smoothness": -1},
        {"alpha": 1.5},
        {"alpha": torch.tensor(torch.nan)},
        {"p": 0.3, "regularizer": "tvp"},
        {"regularizer": "l0"},
        {"noise": "pink"},
        {"boundary": "zero"},
        {"blur": torch.zeros(3, 3)},
        {"blur": torch.ones(3)},
        {"spacing": (1, 1, 1)},
        {"spacing": (1, 0)},
        {"growth": 0.9},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(gpuseg.InputError, match=f"^{next(iter(options))} "):
        gpuseg.smooth(rand(8, 8), **options)
