"""What `refine` makes of an object must not depend on its surround, its neighbours or the picture's size."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

import gpuseg
from gpuseg.metrics import iou
from tests.scenes import disc, photo, randn

# Whatever is guessed of the scale, the answer must hold.
pytestmark = pytest.mark.filterwarnings("ignore:in image")
few = settings(max_examples=5)
seeds = st.integers(0, 99)


def scene(side, seed):
    """A disc and a wire of two pixels. The logits have one cell for 2×2 pixels."""
    truth = disc(side, side)
    truth[:, 8:10] = True
    image = photo(side, side, noise=0.02, seed=seed)
    image[:, :, 8:10] = 0.8
    return 10 * functional.avg_pool2d(truth[None].float(), 2) - 5, image, truth


def assert_found(labels, truth):
    assert iou(labels > 0, truth) > 0.99
    assert (labels[:, 8:10] == 1).all()


@few
@given(side=st.sampled_from([48, 96, 192, 384]), seed=seeds)
def test_any_size(side, seed):
    logits, image, truth = scene(side, seed)
    assert_found(gpuseg.refine(logits, image).labels, truth)


@few
@given(shade=st.sampled_from([0.0, 0.5, 1.0]), seed=seeds)
def test_a_plain_surround(shade, seed):
    logits, image, truth = scene(64, seed)
    framed = (
        functional.pad(logits, [40] * 4, value=-5),
        functional.pad(image, [80] * 4, value=shade),
    )
    assert_found(gpuseg.refine(*framed).labels[80:-80, 80:-80], truth)


@few
@given(brightness=st.floats(2, 1000), seed=seeds)
def test_one_far_brighter_object(brightness, seed):
    logits, image, truth = scene(64, seed)
    image[:, 30:35, 30:35] = brightness
    assert_found(gpuseg.refine(logits, image).labels, truth)


@few
@given(noise=st.sampled_from([0, 0.05]), seed=seeds)
def test_an_empty_field_stays_empty(noise, seed):
    logits = randn(16, 16, seed=seed).clamp(max=2) - 3
    assert not gpuseg.refine(logits, torch.ones(64, 64) + noise * randn(64, 64)).labels.any()
