"""k-means, colour and the noise estimate."""

import numpy as np
import pytest
import torch
from skimage.color import rgb2hsv, rgb2lab
from sklearn.cluster import KMeans

from gpuseg.ops import color
from gpuseg.ops.kmeans import kmeans
from gpuseg.ops.noise import noise_level
from tests.scenes import rand, randn


@pytest.mark.parametrize("count", [300, 20_000])
def test_kmeans_is_as_tight_as_scikit_learn(backend, count):
    points = randn(4, count) * 0.3 + randn(4, 7, seed=1)[:, torch.arange(count) % 7]
    labels, centers = (part[0] for part in kmeans(points[None], 7))
    assert torch.equal(labels, torch.cdist(points.T.double(), centers.double()).argmin(1))
    inertia = (points.T - centers[labels]).square().sum()
    assert inertia <= 1.001 * KMeans(7, n_init=10, random_state=0).fit(points.T.numpy()).inertia_


def test_kmeans_finds_a_few_distinct_points_among_very_many(backend):
    points = 1e-3 * randn(1, 1, 500_000)
    points[..., 1000:1005] = 1
    assert sorted(kmeans(points, 2)[0][0].bincount().tolist()) == [5, 499_995]


@pytest.mark.parametrize(
    ("space", "reference"), [("lab", lambda x: rgb2lab(x) / 100), ("hsv", rgb2hsv)]
)
def test_colour_spaces_are_scikit_images(space, reference):
    image = rand(1, 3, 300, 300)
    expected = reference(image[0].permute(1, 2, 0).numpy())
    np.testing.assert_allclose(color.convert(image, space)[0].permute(1, 2, 0), expected, atol=1e-3)


def test_colours_are_counted_exactly():
    image = (rand(2, 3, 20, 20) * 6).floor() / 5
    expected = [sample.flatten(1).unique(dim=1).shape[1] for sample in image]
    assert color.count_colors(image, 4096).tolist() == expected


def test_the_noise_level_ignores_ramps():
    sigma = torch.tensor([0.02, 0.3])
    image = torch.linspace(0, 1, 200) + sigma[:, None, None, None] * randn(2, 1, 200, 200)
    torch.testing.assert_close(noise_level(image), sigma, rtol=0.03, atol=0)
