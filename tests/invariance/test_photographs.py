"""What lies round an object, or beside it, must not change how `sat`, `cutout` and `matte` see it."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

import gpuseg
from gpuseg.metrics import iou
from tests.contract.methods import strokes
from tests.scenes import disc, photo, rand, randn

few = settings(max_examples=8)
seeds = st.integers(0, 99)
shades = st.sampled_from([0.0, 1.0]) | st.integers(0, 255).map(lambda level: level / 255)
ENCODINGS = {
    "uint8": lambda image: (255 * image).round().byte(),
    "16 bits": lambda image: 257 * (255 * image).round().int(),
    "float": lambda image: image,
    "−1 to 1": lambda image: 2 * image - 1,
}
encodings = st.sampled_from(sorted(ENCODINGS))


def product(shade, channels, seed):
    """A textured ring that fills most of a plain frame, and that differs from the frame's shade."""
    y, x = torch.meshgrid(torch.arange(64) - 32, torch.arange(64) - 32, indexing="ij")
    ring = (torch.hypot(y * 1.0, x * 1.0) < 29) & (torch.hypot(y * 1.0, x * 1.0) > 9)
    texture = functional.interpolate(rand(1, channels, 8, 8, seed=seed), (64, 64), mode="bilinear")[
        0
    ]
    tones = (
        0.15 * texture + 0.01 * randn(channels, 64, 64, seed=seed) + (0.55 if shade < 0.4 else 0.1)
    )
    return (255 * torch.where(ring, tones, shade)).round() / 255, ring


@few
@given(shade=shades, channels=st.sampled_from([1, 3]), encoding=encodings, seed=seeds)
def test_a_plain_surround_is_background_and_not_missing_data(shade, channels, encoding, seed):
    image, ring = product(shade, channels, seed)
    image = ENCODINGS[encoding](image)
    regions, cut = gpuseg.sat(image, 2), gpuseg.cutout(image, box=(1, 1, 63, 63))
    assert regions.notes == cut.notes == ()
    assert iou(regions.labels != regions.labels[0, 0], ring) > 0.97
    assert iou(cut.mask, ring) > 0.97
    assert iou(gpuseg.matte(image, ring).alpha > 0.5, ring) > 0.97


def test_a_box_tells_a_white_shirt_from_a_white_wall():
    image, ring = product(1.0, 3, 0)
    image[:, 32:] = torch.where(ring[32:], 0.96 + 0.004 * randn(3, 32, 64), 1)
    assert iou(gpuseg.cutout(image, box=(1, 1, 63, 63)).mask, ring) > 0.97


@few
@given(factor=st.floats(3, 30_000), seed=seeds)
@pytest.mark.filterwarnings("ignore:.*does not set the scale")
def test_one_far_brighter_object_hides_nothing(factor, seed):
    image = 100 + 50 * disc(80, 96) + 5 * randn(80, 96, seed=seed)
    image[-9:-4, 4:9] = 100 * factor
    assert iou(gpuseg.sat(image, 3).labels == 1, disc(80, 96)) > 0.95
    assert iou(gpuseg.cutout(image, strokes(image)).mask, disc(80, 96)) > 0.95


@few
@given(shade=shades)
def test_an_empty_field_has_one_region_and_no_object(shade):
    image = torch.full((3, 30, 36), shade)
    assert not gpuseg.sat(image, 3).labels.any()
    assert not gpuseg.cutout(image, box=(5, 5, 30, 25)).mask.any()
    assert not gpuseg.matte(image, torch.zeros(30, 36, dtype=torch.bool)).alpha.any()


@few
@given(factor=st.sampled_from([0.5, 2]), seed=seeds)
def test_half_and_twice_the_size_give_the_same_object(factor, seed):
    image, truth = (
        functional.interpolate(x[None], scale_factor=factor, mode="bilinear", antialias=True)[0]
        for x in (photo(64, 80, seed=seed), disc(64, 80)[None].float())
    )
    truth = truth[0] > 0.5
    assert iou(gpuseg.sat(image, 2).labels == 1, truth) > 0.93
    assert iou(gpuseg.cutout(image, strokes(image)).mask, truth) > 0.9
    assert iou(gpuseg.matte(image, truth).alpha > 0.5, truth) > 0.93
