import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data
from skimage.filters import threshold_otsu

from gpuseg.image.arrays import as_tensor
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.ops.threshold import otsu
from tests.scenes import rand


@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 13), st.booleans())
def test_morphology_is_scipys(height, width, radius, binary):
    image = rand(height, width) > 0.9 if binary else rand(height, width)
    np.testing.assert_array_equal(
        dilated(image, radius), ndimage.maximum_filter(image, 2 * radius + 1)
    )
    np.testing.assert_array_equal(
        eroded(image, radius), ndimage.minimum_filter(image, 2 * radius + 1)
    )


def test_otsu_is_scikit_images():
    found = otsu(as_tensor("coins", data.coins()).view(1, -1) / 255)
    assert 255 * float(found) == pytest.approx(threshold_otsu(data.coins()), abs=1)
