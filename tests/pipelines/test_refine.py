import numpy as np
import pytest
import torch
from torch.nn import functional

import gpuseg
from gpuseg.metrics import iou
from gpuseg.ops import mean_field
from gpuseg.ops.mean_field import messages
from tests.scenes import agreement, disc, photo, rand, randn

IMAGE, TRUTH = photo(96, 120, noise=0.02), disc(96, 120)
# As a network would give them: coarse, and a little off.
ODDS = 3 * (2 * functional.avg_pool2d(TRUTH.roll(3, 1)[None].float(), 8) - 1)
LOGITS = torch.cat([-ODDS, ODDS]) / 2


def test_a_border_moves_to_the_pictures_edge(backend):
    plain = functional.interpolate(ODDS[None], TRUTH.shape, mode="bilinear")[0, 0] > 0
    result = gpuseg.refine(LOGITS, IMAGE)
    assert iou(plain, TRUTH) < 0.9
    assert iou(result.labels, TRUTH) > 0.98
    torch.testing.assert_close(result.probabilities.sum(0), torch.ones(96, 120))


def test_the_back_ends_the_layer_and_every_form_of_logits_agree():
    expected = gpuseg.refine(LOGITS, IMAGE)
    with gpuseg.use_backend("torch"):
        torch.testing.assert_close(
            gpuseg.refine(LOGITS, IMAGE).probabilities, expected.probabilities, atol=1e-3, rtol=0
        )
    absent = torch.cat([LOGITS, torch.full((148, 12, 15), -torch.inf)])
    for logits in (ODDS, ODDS[0].half(), LOGITS.numpy(), LOGITS.permute(1, 2, 0).numpy(), absent):
        assert agreement(gpuseg.refine(logits, IMAGE).labels, expected.labels) > 0.999
    assert (
        agreement(gpuseg.nn.Refine()(LOGITS[None], IMAGE[None])[0].argmax(0), expected.labels)
        > 0.998
    )


def test_minus_infinity_rules_a_class_out():
    logits = functional.interpolate(LOGITS[None], TRUTH.shape, mode="bilinear")[0]
    logits[1, 40:44] = -torch.inf
    assert not gpuseg.refine(logits, IMAGE).labels[40:44].any()


def test_volumes_missing_data_and_segsalsa():
    logits, volume = (x[None, :, None].repeat(1, 1, n, 1, 1) for x, n in ((LOGITS, 1), (IMAGE, 8)))
    assert iou(gpuseg.refine(logits, volume, reach=9).labels[0, 4], TRUTH) > 0.93
    valid = rand(96, 120) > 0.1
    first, second = (
        gpuseg.refine(LOGITS, gpuseg.Raster(IMAGE.where(valid, x), valid=valid), weight=2).labels
        for x in (torch.nan, 9)
    )
    assert torch.equal(first, second)
    assert torch.equal(first < 0, ~valid)
    assert iou(first > 0, TRUTH & valid) > 0.97


def test_wrong_logits_are_named():
    with pytest.warns(UserWarning, match="look like probabilities"):
        gpuseg.refine(LOGITS.softmax(0), IMAGE)
    for logits, cause in (
        (LOGITS / 0 * 0, "NaN"),
        (LOGITS[:, :6], "aspect"),
        (LOGITS.expand(2, -1, -1, -1), "batch"),
    ):
        with pytest.raises(gpuseg.InputError, match=cause):
            gpuseg.refine(logits, IMAGE)


def test_messages_equal_a_brute_force_sum():
    values, features, offsets = rand(1, 2, 5, 6), randn(1, 3, 5, 6), mean_field.spiral(8, (4, 4))
    expected = torch.zeros(2, 5, 6)
    for y, x in np.ndindex(5, 6):
        for _, dy, dx in offsets:
            if 0 <= y + dy < 5 and 0 <= x + dx < 6:
                difference = features[0, :, y, x] - features[0, :, y + dy, x + dx]
                expected[:, y, x] += (
                    values[0, :, y + dy, x + dx] / (1 + difference @ difference / 8) ** 4
                )
    torch.testing.assert_close(messages(values, features, offsets)[0], expected)


@pytest.mark.parametrize("name", ["numba", "triton"])
def test_fused_messages_have_the_gradients_of_the_plain_ones(name, device):
    place = device if name == "triton" else torch.device("cpu")
    assert gpuseg.runtime.backend.disagreement("mean_field", name, place) is None


def test_fused_messages_have_second_derivatives():
    inputs = [randn(1, n, 4, 5, dtype=torch.float64).requires_grad_() for n in (2, 3)]
    assert torch.autograd.gradgradcheck(
        lambda *x: messages(*x, mean_field.spiral(4, (3, 3))), inputs
    )
