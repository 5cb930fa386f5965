"""What lies round an object, and the picture's size, must not change the regions of a photograph."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

import gpuseg
from gpuseg.metrics import iou
from tests.scenes import disc, photo

few = settings(max_examples=3)
seeds = st.integers(0, 99)
CALLS = {
    "hierarchy": lambda image, k: gpuseg.hierarchy(image).cut(regions=k),
    "ncut": lambda image, k: gpuseg.ncut(image, k).labels,
    "pfe_segment": lambda image, k: gpuseg.pfe_segment(image, k, working_pixels=900).labels,
}
calls = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def best_iou(labels, mask):
    return max(iou(labels == label, mask) for label in labels.unique())


@calls
@few
@given(shade=st.sampled_from([0.0, 1.0, 0.5]), seed=seeds)
def test_a_plain_surround_is_one_more_region(call, shade, seed):
    labels = call(functional.pad(photo(48, 56, seed=seed), (8, 8, 8, 8), value=shade), 3)
    assert labels.min() == 0
    assert best_iou(labels[8:-8, 8:-8], disc(48, 56)) > 0.85


@pytest.mark.filterwarnings("ignore:in image, .* state their range")
@few
@given(gain=st.floats(2, 20), seed=seeds)
def test_a_far_brighter_object_hides_no_other(gain, seed):
    image = photo(48, 56, seed=seed)
    image[:, 1:8, 1:8] = gain
    assert best_iou(gpuseg.hierarchy(image).cut(regions=3), disc(48, 56)) > 0.85


@calls
@few
@given(shade=st.floats(0, 1))
def test_an_empty_field_is_one_region(call, shade):
    image = torch.full((3, 30, 40), shade)
    labels = gpuseg.hierarchy(image).cut() if call is CALLS["hierarchy"] else call(image, 3)
    assert not labels.any()


@calls
@few
@given(factor=st.sampled_from([0.5, 2]), seed=seeds)
def test_half_and_twice_the_size_give_the_same_regions(call, factor, seed):
    image = functional.interpolate(
        photo(64, 72, seed=seed)[None], scale_factor=factor, mode="bilinear", antialias=True
    )[0]
    assert best_iou(call(image, 2), disc(*image.shape[1:])) > 0.85
