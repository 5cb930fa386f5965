"""The losses for training from scribbles."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn import functional

import gpuseg
from gpuseg.nn import NormalizedCutLoss, PottsLoss, ScribbleLoss
from gpuseg.ops.mean_field import spiral
from tests.scenes import disc, photo, rand, randn
from tests.watching import HostTraffic

IMAGE = photo()[None]
SCRIBBLES = torch.zeros(1, 40, 48, dtype=torch.int64)
SCRIBBLES[0, 20, 21:27], SCRIBBLES[0, 2, 4:40] = 2, 1


def logits_of(mask, size=8.0):
    return size * torch.stack([~mask, mask])[None].float()


def loss(logits, image=IMAGE, scribbles=SCRIBBLES, **options):
    return ScribbleLoss()(logits, image, scribbles, **options)


def colors_of(image):
    centered = image[0].flatten(1) - image[0].flatten(1).mean(1, keepdim=True)
    return (centered / centered.square().sum(0).mean().sqrt()).T


def test_the_potts_term_equals_a_sum_over_pairs():
    logits, image = randn(1, 3, 7, 9), rand(1, 2, 7, 9)
    beliefs, colors = logits[0].softmax(0), colors_of(image).view(7, 9, 2) / 0.5
    offsets, total = spiral(32, (3, 3)), 0
    for y, x in np.ndindex(7, 9):
        for _, down, across in offsets:
            if 0 <= y + down < 7 and 0 <= x + across < 9:
                square = (colors[y, x] - colors[y + down, x + across]).square().sum()
                disagreement = 1 - beliefs[:, y, x] @ beliefs[:, y + down, x + across]
                total += disagreement / (1 + square / 8) ** 4
    found = PottsLoss(radius=3, spread=0.5)(logits, image)
    torch.testing.assert_close(found, total / 63 / len(offsets))


@pytest.mark.parametrize("shift", [0, 3, 8])
def test_the_cut_is_near_that_of_the_dense_gaussian_graph(shift):
    places = torch.cartesian_prod(torch.arange(40.0), torch.arange(48.0)) / (0.25 * 1920**0.5)
    points = torch.cat([colors_of(IMAGE) / 0.5, places], 1)
    affinities = (-torch.cdist(points, points).square() / 2).exp()
    logits = logits_of(disc().roll(shift, 1))
    beliefs = logits[0].softmax(0).flatten(1)
    cuts = 1 - (beliefs @ affinities * beliefs).sum(1) / (beliefs @ affinities).sum(1)
    assert abs(NormalizedCutLoss(spread=0.5)(logits, IMAGE) - cuts.mean()) < 0.04


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("size", [(6, 7), (3, 4, 5)])
def test_gradients_agree_with_differences(backend, size):
    logits = randn(2, 3, *size, dtype=torch.float64).requires_grad_()
    image = rand(2, 2, *size, dtype=torch.float64)
    for term in PottsLoss(radius=2), NormalizedCutLoss():
        with gpuseg.use_backend(backend):
            check = torch.autograd.gradcheck
            assert check(lambda x, term=term: term(x, image), logits, fast_mode=True)


def test_it_is_zero_until_the_scribbles_are_learned_and_then_least_on_the_edge():
    assert loss(torch.zeros(1, 2, 40, 48)) == loss(logits_of(~disc())) == 0
    assert 0 < 5 * loss(logits_of(disc())) < loss(logits_of(disc().roll(4, 1)))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(gain=st.floats(1e-4, 1e4), offset=st.floats(-5, 5))
def test_the_units_of_the_picture_do_not_matter(gain, offset):
    logits = logits_of(disc().roll(3, 1))
    torch.testing.assert_close(
        loss(logits, gain * (IMAGE + offset)), loss(logits), atol=1e-3, rtol=0
    )


def test_padding_has_no_effect_and_gets_no_gradient():
    logits = logits_of(disc().roll(3, 1))
    valid = functional.pad(torch.ones(1, 40, 48, dtype=torch.bool), (0, 16))
    found = []
    for fill in (0, torch.nan):
        wide = functional.pad(logits, (0, 16)).requires_grad_()
        image, marks = (
            functional.pad(IMAGE, (0, 16), value=fill),
            functional.pad(SCRIBBLES, (0, 16)),
        )
        found.append(loss(wide, image, marks, valid=valid))
        found[-1].backward()
        assert wide.grad[..., :48].any()
        assert not wide.grad[..., 48:].any()
    assert found[0] == found[1]
    torch.testing.assert_close(found[0], loss(logits), atol=0, rtol=0.1)


def test_coarse_logits_one_channel_a_void_value_and_autocast():
    coarse = functional.avg_pool2d(logits_of(disc()), 4)
    wanted = loss(functional.interpolate(coarse, (40, 48), mode="bilinear"))
    torch.testing.assert_close(loss(coarse.diff(dim=1)), wanted)
    assert loss(coarse, scribbles=SCRIBBLES.where(SCRIBBLES > 0, 255).byte()) == wanted
    with torch.autocast("cpu", torch.bfloat16):
        assert loss(coarse.bfloat16()) == wanted


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 5, 1), (0, 3, 4, 4), (1, 1, 2, 3, 4)])
@pytest.mark.parametrize("is_valid", [True, False])
def test_flat_tiny_empty_and_padded_input_is_finite(shape, is_valid):
    logits = (1e3 * randn(shape[0], 2, *shape[2:])).requires_grad_()
    marks = torch.zeros(shape[0], *shape[2:])
    value = loss(logits, torch.ones(shape), marks, valid=marks + is_valid)
    value.backward()
    assert value.isfinite()
    assert logits.grad.isfinite().all()


def test_nothing_passes_between_host_and_device():
    with FakeTensorMode():
        logits, image = torch.empty(2, 2, 3, 12, 14, device="cuda")
        with HostTraffic() as traffic:
            assert loss(logits, image, image.sum(1).long()).is_cuda
    assert not traffic.seen


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ((IMAGE[0], IMAGE, SCRIBBLES), "logits must be"),
        ((IMAGE, IMAGE[0], SCRIBBLES), "image must have"),
        ((IMAGE, IMAGE, SCRIBBLES[:, 1:]), "scribbles must be"),
        ((IMAGE, IMAGE, SCRIBBLES > 0), "class plus 1"),
    ],
)
def test_bad_input_is_named(inputs, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        loss(*inputs)
