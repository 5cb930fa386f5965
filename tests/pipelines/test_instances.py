"""`instances` on discs and balls whose number and size are known."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuseg
from gpuseg.metrics import object_f1
from tests.scenes import discs


@settings(max_examples=12)
@given(st.integers(5, 22), st.booleans(), st.sampled_from([0, 0.05, 0.25]), st.integers(0, 99))
def test_discs_are_counted_and_sized_also_where_they_touch(radius, is_dark, noise, seed):
    image, truth = discs(radius, noise, seed)
    result = gpuseg.instances(1 - image if is_dark else image)
    assert (int(result.count), object_f1(result.labels, truth)) == (truth.max(), 1)
    assert result.labels.unique().tolist() == list(range(truth.max() + 1))
    assert float(result.diameter) == pytest.approx(2 * radius, rel=0.3)
    assert [note.kind for note in result.notes] == ["dark_objects"] * is_dark


@pytest.mark.parametrize("change", ["ramp", "white frame", "black frame", "speck", "16 bits"])
def test_light_surroundings_and_encoding_change_little(change):
    image, truth = discs(9, 0.03)
    if change == "ramp":
        image = image + np.linspace(0, 1, image.shape[1], dtype=np.float32)
    elif change == "speck":
        image[33:36, 35:38] = 30
    elif change == "16 bits":
        image = (2000 + 900 * image).astype(np.uint16)
    else:
        image, truth = np.pad(image, 30, constant_values=change == "white frame"), np.pad(truth, 30)
    assert object_f1(gpuseg.instances(image).labels, truth) > 0.9


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (5, 4), (200, 150)])
def test_a_flat_picture_and_pure_noise_hold_nothing(size):
    noise = np.random.default_rng(0).normal(100, 9, size)
    for image in (np.full(size, 7.0), noise):
        assert gpuseg.instances(image).count == 0


def test_a_stated_shade_and_diameter_are_obeyed():
    image, truth = discs(9, 0.03)
    result = gpuseg.instances(1 - image, objects="dark", diameter=18)
    assert (result.notes, float(result.diameter), int(result.count)) == ((), 18, truth.max())
    assert object_f1(gpuseg.instances(1 - image, objects="bright").labels, truth) < 0.2
    assert gpuseg.instances(image, min_size=400).count == 0


def test_a_given_mask_is_split_and_keeps_every_pixel():
    image, truth = discs(9, 0.03)
    mask = truth > 0
    mask[0, 0] = True
    for picture in (image, 1 - image, np.zeros_like(image)):
        result = gpuseg.instances(picture, mask)
        assert np.array_equal(result.labels > 0, mask)
        assert (int(result.count), result.notes) == (truth.max() + 1, ())
    assert gpuseg.instances(image, 255 * mask.astype(np.uint8), min_size=5).count == truth.max()
    assert gpuseg.instances(image, np.zeros_like(mask)).count == 0
    assert gpuseg.instances(image, np.ones_like(mask)).labels.min() == 1


def test_balls_that_touch_across_thick_slices_are_told_apart():
    z, y, x = np.mgrid[:72:3, :48, :80]
    centers = (24, 24, 20), (41, 24, 20), (36, 24, 58)
    distances = np.stack([np.hypot(np.hypot(z - a, y - b), x - c) for a, b, c in centers])
    truth = np.where(distances.min(0) < 10, 1 + distances.argmin(0), 0)
    volume = (truth > 0) + np.random.default_rng(0).normal(0, 0.05, truth.shape)
    result = gpuseg.instances(gpuseg.Raster(volume, "ZYX", spacing=(3, 1, 1)))
    assert (result.labels.shape, object_f1(result.labels, truth)) == (truth.shape, 1)


def test_missing_data_is_marked_and_its_values_do_not_matter():
    image, truth = discs(9, 0.03)
    valid = np.ones(image.shape, bool)
    valid[:, -40:] = False
    results = [
        gpuseg.instances(gpuseg.Raster(np.where(valid, image, fill), valid=valid))
        for fill in (0, 99)
    ]
    assert torch.equal(results[0].labels, results[1].labels)
    assert np.array_equal(results[0].labels == -1, ~valid)
    assert object_f1(results[0].labels, truth) > 0.9


def test_a_batch_gives_each_picture_what_it_gets_alone():
    image = torch.from_numpy(discs(9, 0.03)[0])
    batch = torch.stack([image, 1 - image.flip(0), 0 * image])[:, None]
    together = gpuseg.instances(batch)
    for index, sample in enumerate(batch):
        assert torch.equal(together.labels[index], gpuseg.instances(sample).labels)
    assert together.count.shape == together.diameter.shape == (3,)
    assert gpuseg.instances(batch[:0]).labels.shape == (0, *image.shape)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"diameter": 0}, "diameter"),
        ({"objects": "white"}, "objects"),
        ({"min_size": -1}, "min_size"),
        ({"mask": np.ones((3, 3))}, "mask has shape"),
        ({"mask": np.full((8, 8), 0.4)}, "threshold it"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        gpuseg.instances(np.eye(8), **options)
