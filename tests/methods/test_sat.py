import pytest
import torch
from scipy import ndimage
from skimage import data, measure

import gpuseg
from gpuseg.methods.aitv.lifting import inhomogeneity_channel
from gpuseg.metrics import dice
from tests.contract.methods import tensors
from tests.scenes import agreement, disc, photo, rand, randn


@pytest.mark.parametrize("channels", [1, 2, 3, 7])
def test_regions_are_found_under_noise_and_numbered_dark_to_bright(channels):
    truth = torch.tensor([2, 0, 3, 1]).repeat_interleave(24).expand(64, 96)
    result = gpuseg.sat(truth / 3 + 0.15 * randn(channels, 64, 96), 4)
    assert agreement(result.labels, truth) > 0.98
    for region in range(4):
        mean = result.smoothed[:, result.labels == region].mean(1)
        torch.testing.assert_close(result.centers[region], mean)
    assert torch.equal(result.piecewise, result.centers[result.labels].permute(2, 0, 1))


def test_pure_colours_are_ordered_by_luma():
    red_green_blue = torch.eye(3).repeat_interleave(8, 1)[:, None].expand(3, 8, 24)
    assert gpuseg.sat(red_green_blue, 3).labels[0, ::8].tolist() == [1, 2, 0]


@pytest.mark.parametrize("lift", ["lab", "hsv", None])
def test_each_lift(lift):
    result = gpuseg.sat(photo(noise=0.2), 2, lift=lift)
    assert len(result.features) == (6 if lift else 3)
    assert dice(result.labels, disc()) > 0.98


def test_fewer_colours_than_k_give_as_many_regions_as_exist(backend):
    result = gpuseg.sat(torch.stack([photo(noise=0), torch.ones(3, 40, 48)]), 5)
    assert torch.equal(result.labels[0], disc().long())
    assert not result.labels[1].any()
    assert torch.equal(result.centers[0, 4], result.centers[0, 1])


def test_grey_stored_as_rgb_gets_no_regions_from_rounding_in_the_chroma():
    grey = disc() * 0.3 + 0.05 * randn(40, 48)
    assert dice(gpuseg.sat(grey.expand(3, -1, -1), 2).labels, disc()) > 0.99


@pytest.mark.parametrize(
    "image", [photo()[0], photo(), photo()[None]], ids=["grey", "rgb", "batch"]
)
def test_recluster_equals_a_new_call_and_does_not_smooth(image, monkeypatch):
    first, expected = gpuseg.sat(image, 2), tensors(gpuseg.sat(image, 4))
    monkeypatch.delattr("gpuseg.methods.aitv.solver.iterate")
    for name, value in tensors(first.recluster(4)).items():
        assert torch.equal(value, expected[name])


def test_the_inhomogeneity_channel_is_the_papers_formula():
    image = rand(9, 11, dtype=torch.float64)
    usual = ndimage.generic_filter(image, lambda patch: patch.var(), 7).mean()
    expected = ndimage.generic_filter(image, lambda p: ((p - p.mean()) ** 2 >= usual).mean(), 7)
    torch.testing.assert_close(
        inhomogeneity_channel(image[None, None])[0, 0], torch.tensor(expected)
    )


def test_inhomogeneity_finds_texture_with_the_backgrounds_brightness():
    truth = disc(80, 80)
    image = 0.5 + 0.3 * randn(80, 80) * truth
    labels = gpuseg.sat(image, 2, inhomogeneity=True, fidelity=1).labels
    assert dice(labels == labels[40, 40], truth) > 0.9


def test_a_clean_photograph_gets_far_fewer_fragments_than_clustering_alone():
    def fragments(**options):
        return measure.label(gpuseg.sat(data.chelsea(), 4, **options).labels.numpy() + 1).max()

    assert fragments() < fragments(fidelity=1e5, smoothness=0, min_size=0) / 5


def test_wide_spacing_keeps_a_thin_slab_that_equal_spacing_smooths_away():
    volume = torch.zeros(1, 1, 7, 12, 12)
    volume[:, :, 3] = 1
    near, far = (gpuseg.sat(volume, 2, fidelity=1, spacing=s).smoothed for s in (None, (10, 1, 1)))
    assert near.max() < 0.6
    assert far.max() > 0.8


@pytest.mark.parametrize(
    "options", [{"k": 0}, {"k": 2.0}, {"lift": "xyz"}, {"seed": -1}, {"restarts": 0}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(gpuseg.InputError, match=f"^{next(iter(options))} "):
        gpuseg.sat(photo(), **{"k": 2, **options})
