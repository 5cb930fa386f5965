"""Each layer does its job before any training."""

import pytest
import torch

import gpuseg
from gpuseg import nn
from tests.scenes import agreement, disc, photo, randn


def noisy_logits():
    return 3 * torch.stack([~disc(), disc()])[None].float() + 2 * randn(1, 2, 40, 48)


def test_smooth_removes_noise_in_the_inputs_units_and_nears_the_solver():
    clean, noisy = photo(noise=0)[None], photo(noise=0.1)[None]
    assert (nn.Smooth(5)(noisy) - clean).std() < 0.4 * (noisy - clean).std()
    assert (nn.Smooth(40)(noisy) - gpuseg.smooth(noisy).image).abs().mean() < 0.005
    torch.testing.assert_close((nn.Smooth(5)(noisy * 40 - 7) + 7) / 40, nn.Smooth(5)(noisy))


def test_a_weight_map_turns_smoothing_off_where_it_is_0():
    noisy, weight = photo(noise=0.1)[None], torch.ones(1, 1, 40, 48)
    weight[..., 24:] = 0
    change = (nn.Smooth(20)(noisy, weight=weight) - noisy).abs()
    assert change[..., 26:].mean() < 0.3 * change[..., :22].mean()


def test_sat_gives_memberships_dark_to_bright():
    shares = nn.SaT(2)(photo(noise=0.15)[None])
    torch.testing.assert_close(shares.sum(1), torch.ones(1, 40, 48))
    assert agreement(shares.argmax(1)[0], disc()) > 0.99


@pytest.mark.parametrize("guide", [None, photo()[None]])
def test_segsalsa_mends_noisy_logits(guide):
    logs = nn.SegSALSA()(noisy_logits(), guide)
    torch.testing.assert_close(logs.exp().sum(1), torch.ones(1, 40, 48))
    assert agreement(noisy_logits().argmax(1)[0], disc()) < 0.9
    assert agreement(logs.argmax(1)[0], disc()) > 0.98


def test_segsalsa_takes_volumes_one_channel_and_masked_classes():
    layer, logits = nn.SegSALSA(), noisy_logits()
    volume = layer(logits[:, :, None].repeat(1, 1, 3, 1, 1))
    torch.testing.assert_close(volume[:, :, 1], layer(logits), atol=1e-3, rtol=0)
    torch.testing.assert_close(layer(logits.diff(dim=1)), layer(logits)[:, 1:], atol=1e-3, rtol=0)
    assert layer(torch.cat([logits, logits[:, :1] - torch.inf], 1)).argmax(1).max() == 1


def test_dncut_follows_edges_from_a_prior_or_from_scribbles_alone():
    image, prior = photo()[None], noisy_logits().softmax(1)
    assert agreement(nn.DNCut()(image, prior[:, 1:])[0, 0] > 0.5, disc()) > 0.99
    assert agreement(nn.DNCut(3)(image, prior).argmax(1)[0], disc()) > 0.99
    marks = torch.zeros(1, 40, 48, dtype=torch.int64)
    marks[0, 18:22, 20:28], marks[0, :2] = 1, 2
    mask = nn.DNCut()(image, torch.full((1, 1, 40, 48), 0.5), marks)
    assert agreement(mask[0, 0] > 0.5, disc()) > 0.99


def test_pfe_is_flatter_within_regions_than_its_input():
    def roughness(signal):
        inside, outside = signal[0][:, disc()], signal[0][:, ~disc()]
        return (inside.std(1) + outside.std(1)).norm() / (inside.mean(1) - outside.mean(1)).norm()

    image = photo(noise=0.1)[None]
    assert roughness(nn.PFE(1)(image)) < roughness(image) / 2


def test_a_second_input_of_another_size_is_named():
    with pytest.raises(gpuseg.InputError, match=r"guide must be .*\(1, 3, 9, 9\)"):
        nn.SegSALSA()(noisy_logits(), torch.zeros(1, 3, 9, 9))
