import numpy as np
import pytest
import torch
from torch.nn import functional

import gpuseg
from gpuseg.metrics import iou
from gpuseg.ops import mean_field
from gpuseg.ops.mean_field import messages
from gpuseg.pipelines.refine.denoising import white_noise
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


def _thin_things(side, contrast):
    """Lines of one to three pixels, and dots, on a plain sky with a black and a white patch."""
    y, x = torch.meshgrid(torch.arange(side), torch.arange(side), indexing="ij")
    dots = (y % 97 < 3) & (x % 89 < 3) & (y > 9)
    truth = (x == side // 3) | ((y - 0.4 * x - 50).abs() < 1) | ((x + y - side).abs() < 2) | dots
    image = torch.tensor([0.6, 0.7, 0.9]).view(3, 1, 1) - contrast * truth
    image[:, 0, :9], image[:, 1, :9] = 0, 1
    return image + 0.01 * randn(3, side, side), truth


@pytest.mark.parametrize(
    ("side", "contrast", "odds"), [(128, 0.5, 2), (640, 0.15, 3), (640, 0, 10)]
)
def test_thin_things_that_the_logits_have_are_kept(side, contrast, odds, backend):
    image, truth = _thin_things(side, contrast)
    logits = odds * (2.0 * truth - 1)
    assert iou(gpuseg.refine(logits, image).labels, truth) > 0.98


def test_the_layer_keeps_thin_things_unless_it_has_format_1():
    image, truth = _thin_things(512, 0.3)
    inputs = (20.0 * truth - 10)[None, None], image[None]
    layer = gpuseg.nn.Refine()
    with torch.no_grad():
        assert iou(layer(*inputs)[0, 0].exp() > 0.5, truth) > 0.98
        layer.load_state_dict(layer.state_dict() | {"format_version": torch.tensor(1)})
        assert iou(layer(*inputs)[0, 0].exp() > 0.5, truth) < 0.6
    with pytest.raises(gpuseg.InputError, match="version 3; upgrade"):
        layer.load_state_dict(layer.state_dict() | {"format_version": torch.tensor(3)})


def test_the_picture_restores_a_wire_that_is_thinner_than_a_cell():
    truth = torch.zeros(512, 512, dtype=torch.bool)
    truth[:, 201:204] = True
    logits = 8 * functional.avg_pool2d(truth[None].float(), 4) - 4
    assert (
        iou(gpuseg.refine(logits, 0.8 - 0.6 * truth + 0.01 * randn(512, 512)).labels, truth) > 0.98
    )


def test_an_array_that_fits_with_its_classes_first_or_last_gets_a_note():
    logits, image = randn(8, 8, 8).numpy(), photo(32, 32)
    assert [note.kind for note in gpuseg.refine(logits, image).notes] == ["logit_axes"]
    assert gpuseg.refine(logits[:3], image).notes == ()
    assert gpuseg.refine(gpuseg.Raster(logits, "YXC"), image).notes == ()


@pytest.mark.parametrize("size", [(16, 16), (300, 200), (12, 400)])
@pytest.mark.parametrize("form", ["tensor", "first", "last"])
def test_logits_of_any_size_cover_the_picture(size, form):
    odds = 8 * functional.interpolate(TRUTH[None, None].float(), size, mode="area")[0] - 4
    logits = torch.cat([0 * odds, odds])
    given = {"tensor": logits, "first": logits.numpy(), "last": logits.permute(1, 2, 0).numpy()}
    result = gpuseg.refine(given[form], IMAGE)
    assert iou(result.labels == 1, TRUTH) > 0.95
    assert "logit_aspect" in [note.kind for note in result.notes]


def test_probabilities_and_masks_with_a_void_border():
    soft = functional.avg_pool2d(TRUTH[None].float(), 7, 1, 3)[0]
    for given in soft, (255 * soft).byte(), torch.stack([1 - soft, soft]):
        assert iou(gpuseg.refine(given, IMAGE, kind="probabilities").labels == 1, TRUTH) > 0.98
    mask = torch.where((soft > 0) & (soft < 1), 255, 3 + 4 * TRUTH)
    labels = gpuseg.refine(mask, IMAGE, kind="labels", void=255).labels
    assert labels.unique().tolist() == [3, 7]
    assert iou(labels == 7, TRUTH) > 0.98
    with pytest.raises(gpuseg.InputError, match="outside 0–1"):
        gpuseg.refine(3 * soft, IMAGE, kind="probabilities")


def test_the_share_of_white_noise_is_that_of_the_variogram():
    noise = randn(1, 2, 100, 100)
    walk = noise.cumsum(3)
    found, _ = white_noise(torch.cat([noise, walk, walk + randn(1, 2, 100, 100, seed=1)]) / 10)
    torch.testing.assert_close(found, torch.tensor([1, 0, 2 / 3]), atol=0.15, rtol=0)
