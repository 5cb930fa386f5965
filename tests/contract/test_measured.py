"""Pictures as instruments write them: gaps, hot pixels, sentinels, unequal channels, named axes."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

import gpuseg
from gpuseg import Raster
from tests.contract.methods import assert_alike, tensors
from tests.scenes import agreement, disc, photo, rand, randn


def corner(height=40, width=48):
    """Valid but for a triangle at the bottom left."""
    return torch.arange(height)[:, None] - torch.arange(width) < height * 0.6


def same_split(first, second):
    return max(agreement(first, second), agreement(first.bool(), ~second.bool()))


@settings(max_examples=3, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(stored=st.floats(width=32), seed=st.integers(0, 99))
def test_the_value_under_the_mask_never_matters(method, stored, seed):
    valid = corner() & (rand(40, 48, seed=seed) > 0.02)
    with warnings.catch_warnings(action="ignore", category=gpuseg.ConvergenceWarning):
        first, second = (
            tensors(method.run(Raster(photo().where(valid, x), valid=valid)))
            for x in (stored, torch.nan)
        )
    for name, value in first.items():
        assert torch.equal(value, second[name]), name
        assert value.isfinite().all(), name


def test_a_gap_has_no_label_and_leaves_the_rest_as_it_was(method, backend):
    clean, found = method.answer(photo()), method.answer(Raster(photo(), valid=corner()))
    if found.is_floating_point():
        return
    assert (found[~corner()] == (0 if found.dtype == torch.bool else -1)).all()
    assert same_split(found[corner()], clean[corner()]) > 0.93


def test_a_masked_array_is_a_raster_with_valid(method):
    array = photo().permute(1, 2, 0).numpy()
    masked = np.ma.array(array, mask=np.broadcast_to(~corner().numpy()[..., None], array.shape))
    assert_alike(method.answer(masked), method.answer(Raster(photo(), valid=corner())))


def test_each_sample_of_a_batch_has_its_own_gaps(method):
    valid = torch.stack([corner(), torch.ones(40, 48, dtype=torch.bool)])
    together = method.answer(Raster(torch.stack([photo()] * 2), valid=valid))
    assert_alike(together[0], method.answer(Raster(photo(), valid=corner())))
    assert_alike(together[1], method.answer(photo()))


def test_gaps_stay_on_the_device(method):
    run = method.on_device() if method.on_device else method.run
    with FakeTensorMode(allow_non_fake_inputs=True):
        values = torch.empty(2, 3, 12, 14, device="cuda")
        result = run(Raster(values, valid=values[:, 0] > 0), tol=0, max_iter=2)
    assert {value.device.type for value in tensors(result).values()} == {"cuda"}


@pytest.mark.parametrize("flaw", ["hot", "sentinel"])
def test_what_nothing_declares_does_not_set_the_scale_and_is_told_once(method, flaw):
    if not method.takes_any_scale:
        pytest.skip("its values are probabilities")
    dim = (photo() * 900).round() + 100
    spoilt, kept = dim.clone(), corner() | (flaw == "hot")
    if flaw == "hot":
        spoilt[:, [5, 22, 33], [7, 30, 40]] = 65535
    with pytest.warns(UserWarning, match="hot or dead|-9999") as caught:
        found = method.answer(spoilt.where(kept, -9999))
    assert len(caught) == 1
    if not found.is_floating_point():
        assert same_split(found[kept], method.answer(Raster(dim, valid=kept))[kept]) > 0.98


def test_a_small_bright_object_is_found_and_so_is_the_rest():
    image = 100 + 50 * disc(80, 96) + 5 * randn(80, 96)
    image[4:9, 4:9] = 30_000
    with pytest.warns(UserWarning, match="does not set the scale"):
        labels = gpuseg.sat(image, 3).labels
    assert (labels[4:9, 4:9] == 2).all()
    assert agreement(labels == 1, disc(80, 96)) > 0.99


def test_a_dim_channel_counts_and_a_stated_range_stops_the_guess():
    left = torch.arange(48).expand(40, 48) < 24
    image = torch.stack(
        [30_000 * (left + 0.05 * randn(40, 48)), 200 * (disc() + 0.05 * randn(40, 48))]
    )
    with pytest.warns(UserWarning, match="each is scaled by its own"):
        labels = gpuseg.sat(image, 4).labels
    assert gpuseg.metrics.rand_index(labels, 2 * left + disc()) > 0.99
    stated = gpuseg.sat(Raster(image, value_range=(0, 30_000)), 2).labels
    assert same_split(stated, left) == 1


def test_smoothing_does_not_cross_a_gap():
    image, valid = torch.zeros(20, 21), torch.ones(20, 21, dtype=torch.bool)
    image[:, 11:], valid[:, 10] = 1, False
    smoothed = gpuseg.smooth(Raster(image, valid=valid), fidelity=0.05, tol=0).image
    torch.testing.assert_close(smoothed[valid], image[valid], atol=2e-2, rtol=0)


def test_a_gap_that_splits_the_picture_leaves_no_valid_pixel_unlabelled(method):
    valid = (torch.arange(48) - 8).abs().expand(40, 48) > 1
    found = method.answer(Raster(photo(), valid=valid))
    assert found.isfinite().all()
    assert found.is_floating_point() or (found[valid] >= 0).all()


def test_named_axes_make_a_volume_and_any_order_works():
    volume = disc(12, 14).expand(5, 12, 14).numpy() * 1.0
    assert np.array_equal(gpuseg.sat(Raster(volume, "ZYX"), 2).labels, volume)
    assert_alike(
        gpuseg.sat(Raster(photo().permute(1, 0, 2), "YCX"), 2).labels, gpuseg.sat(photo(), 2).labels
    )
    with pytest.warns(UserWarning, match=r"Raster\(array, 'ZYX'\)"):
        gpuseg.sat(rand(20, 30, 40).numpy(), 2)


def test_spacing_is_used_unless_the_call_has_its_own():
    volume = rand(1, 1, 5, 8, 9)
    spaced = Raster(volume, spacing=(4, 1, 1))
    assert torch.equal(gpuseg.smooth(spaced).image, gpuseg.smooth(volume, spacing=(4, 1, 1)).image)
    assert_alike(gpuseg.smooth(spaced, spacing=(1, 1, 1)).image, gpuseg.smooth(volume).image)


def test_a_lazy_array_is_taken(method):
    array = photo().permute(1, 2, 0).numpy()
    lazy = pytest.importorskip("dask.array").from_array(array, chunks=16)
    assert_alike(method.answer(lazy), method.answer(array))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"axes": "ZYXC"}, "names 4 axes"),
        ({"axes": "CCX"}, "none twice"),
        ({"valid": torch.ones(4, 4)}, r"valid has shape \(4, 4\)"),
        ({"valid": torch.zeros(40, 48)}, "no valid pixel"),
        ({"spacing": (1, 1, 1)}, "spacing needs one number"),
        ({"value_range": (1, 0)}, "low below high"),
    ],
)
def test_a_raster_that_does_not_fit_is_refused_by_its_cause(options, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        gpuseg.sat(Raster(photo(), **options), 2)
