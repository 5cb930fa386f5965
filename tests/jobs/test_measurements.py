import numpy as np
import pytest
from skimage.measure import label, regionprops_table

from gpuseg.jobs.measurements import measure_objects


@pytest.mark.parametrize("spacing", [(1, 1), (0.5, 2), (3, 0.7, 0.7)])
def test_the_columns_are_those_of_regionprops(spacing):
    random = np.random.default_rng(0)
    blocks = label(random.random([6] * len(spacing)) > 0.7, connectivity=1)
    labels = np.kron(blocks, np.ones([2] * len(spacing), int))
    image = random.integers(0, 65535, (2, *labels.shape), np.uint16)
    names = [
        "label",
        "centroid",
        "area",
        "num_pixels",
        "equivalent_diameter_area",
        "intensity_mean",
    ]
    names += ["axis_major_length", "axis_minor_length", *["eccentricity"] * (len(spacing) == 2)]
    theirs = regionprops_table(labels, np.moveaxis(image, 0, -1), names, spacing=spacing)
    ours = measure_objects(labels, image, spacing)
    for name, column in theirs.items():
        np.testing.assert_allclose(ours[name], column, atol=1e-6, err_msg=name)

    inner = labels[(slice(1, -1),) * labels.ndim]
    for index, number in enumerate(ours["label"]):
        assert ours["intensity_sum-1"][index] == image[1][labels == number].sum()
        assert ours["touches_border"][index] == ((inner == number).sum() < (labels == number).sum())


def test_an_object_beside_missing_data_touches_the_border():
    labels = np.zeros((5, 9), int)
    labels[2, 2], labels[2, 5] = 1, 2
    valid = np.broadcast_to(np.arange(9) < 6, (5, 9))
    table = measure_objects(labels, labels[None], (1, 1), valid)
    assert table["touches_border"].tolist() == [False, True]
