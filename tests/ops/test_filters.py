import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gpuseg.ops import filters, resize
from gpuseg.ops.distance import coarse_distances
from tests.scenes import rand


@given(st.lists(st.sampled_from([1, 2, 7, 70]), min_size=2, max_size=3), st.sampled_from([1, 2, 5]))
def test_gaussian_is_scipys(shape, sigma):
    image = rand(*shape)
    expected = ndimage.gaussian_filter(image, sigma, truncate=3)
    np.testing.assert_allclose(
        filters.gaussian(image[None, None], sigma)[0, 0], expected, atol=1e-5
    )


def test_correlate_does_not_flip_its_taps():
    image, taps = rand(9, 80), torch.tensor([1.0, 2, -4])
    for axis in (-1, -2):
        expected = ndimage.correlate1d(image, taps, axis)
        np.testing.assert_allclose(filters.correlate(image, taps, axis), expected, atol=1e-5)


def test_distance_is_exact_when_small_and_near_when_large():
    for side, slack in ((30, 1e-5), (400, 0.015)):
        marked = rand(side, side) < 5 / side**2
        expected = ndimage.distance_transform_edt(~marked) / side
        whole = [slice(0, length) for length in marked.shape]
        found = resize.linear_window(coarse_distances(marked[None, None]), marked.shape, whole)
        np.testing.assert_allclose(found[0, 0], expected, atol=slack)
