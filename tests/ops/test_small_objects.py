import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import binary_propagation
from skimage.measure import label

import gpuseg
from gpuseg.core.random import Generator
from gpuseg.ops import assignment, components, joint_bilateral, mixture, resize, small_objects
from gpuseg_kernels.components import COMPONENTS
from tests.scenes import disc, photo, rand, randn


def sizes(labels):
    pieces = label(labels.numpy(), background=-1, connectivity=1)
    return torch.from_numpy(np.bincount(pieces.ravel())[pieces])


def by_filling(labels, size):
    return small_objects._by_filling(labels, size, COMPONENTS.cpu())


@given(st.sampled_from([(13, 17), (1, 30), (4, 5, 6)]), st.integers(2, 10), st.integers(0, 99))
def test_spreading_finds_the_specks_that_scikit_image_does(shape, size, seed):
    labels = (rand(*shape, seed=seed) * 3.2).long().where(rand(*shape, seed=seed + 1) > 0.1, -1)
    expected = ((sizes(labels) < size) & (labels >= 0)).flatten().repeat(2).nonzero()[:, 0]
    found = [
        find(torch.stack([labels] * 2), size)
        for find in (small_objects._by_spreading, small_objects._on_the_host, by_filling)
    ]
    assert all(torch.equal(places, expected) for places, _ in found)
    together = [pieces[:, None] == pieces for _, pieces in found]
    assert all(torch.equal(each, together[0]) for each in together)
    assert all(((pieces >= 0) & (pieces < len(pieces))).all() for _, pieces in found)


@given(st.sampled_from([(13, 17), (1, 30), (30, 1)]), st.floats(0.2, 0.9), st.integers(0, 99))
def test_reconstruction_keeps_what_scipys_propagation_reaches(shape, density, seed):
    masks, markers = rand(2, *shape, seed=seed) < density, rand(2, *shape, seed=seed + 1) < 0.05
    for name in ("torch", "numba"):
        with gpuseg.use_backend(name):
            found = components.reconstruction(masks, markers)
        for kept, mask, marker in zip(found, masks, markers, strict=True):
            assert np.array_equal(kept, binary_propagation(marker & mask, np.ones((3, 3)), mask))


@pytest.mark.parametrize("count", [1, 50, 40_000])
def test_the_means_of_regions_are_those_of_their_points(count, backend):
    values, labels = rand(2, 3, count), (5 * rand(2, count, seed=1).sort().values).long() - 1
    means, sizes = assignment.region_means(values, labels, 4)
    for sample, region in np.ndindex(2, 4):
        points = values[sample][:, labels[sample] == region]
        assert sizes[sample, region] == points.shape[1]
        torch.testing.assert_close(means[sample, region], points.mean(1).nan_to_num())


def test_sat_leaves_no_faint_specks_and_keeps_a_distinct_dot():
    image = torch.linspace(0, 0.4, 120).repeat(100, 1) + 0.1 * randn(100, 120)
    image[20:22, 20:23] = 2
    plain, tidy, strict = (gpuseg.sat(image, 5, min_size=x).labels for x in (0, None, 30))
    assert (sizes(plain) < 10).sum() > 20
    assert (sizes(tidy) < 10).sum() == 6 == (tidy == 4).sum()
    assert sizes(strict).min() >= 30


def test_the_fused_enlargements_and_mixtures_are_the_plain_ones():
    guide = photo(41, 53)[None]
    small, labels = resize.downscale(guide, (14, 18)), disc(14, 18).long()[None]
    models = [mixture.fit(rand(1, 3, 99, seed=x), 3, Generator(0, guide)) for x in (0, 1)]
    found = []
    for name in ("torch", "numba"):
        with gpuseg.use_backend(name):
            large = joint_bilateral.upsample_labels(labels, small, guide)
            found.append(
                (
                    large,
                    joint_bilateral.upsample(small[:, :2], small, guide),
                    mixture.log_ratio(*models, guide.flatten(2)),
                )
            )
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)
    assert gpuseg.metrics.iou(found[0][0][0], disc(41, 53)) > 0.85
