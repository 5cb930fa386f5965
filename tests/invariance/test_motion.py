"""What a moving camera's masks must not depend on."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

import gpuseg
from gpuseg.metrics import iou
from tests.scenes import disc, photo, randn

few = settings(max_examples=4)


def flow_of(truth):
    pan = torch.tensor([2.0, -1.0]).view(2, 1, 1)
    return pan + 3 * truth + 0.05 * randn(2, *truth.shape)


@few
@given(st.sampled_from([0, 0.5, 1]), st.integers(2, 16))
def test_a_flat_surround(shade, width):
    truth = functional.pad(disc(), [width] * 4)
    image = functional.pad(photo(), [width] * 4, value=shade)
    assert iou(gpuseg.motion_segmentation(flow_of(truth), image=image).mask, truth) > 0.9


@few
@given(st.sampled_from([0.5, 1, 2]), st.sampled_from([0.0, 1.0]))
def test_a_blank_picture_at_any_size_leaves_the_flow_to_decide(factor, shade):
    truth = disc(int(40 * factor), int(48 * factor))
    image = torch.full((3, *truth.shape), shade)
    assert iou(gpuseg.motion_segmentation(flow_of(truth), image=image).mask, truth) > 0.85
    assert not gpuseg.motion_segmentation(flow_of(truth & False), image=image).mask.any()
