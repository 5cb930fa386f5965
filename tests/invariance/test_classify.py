"""`classify` keeps small classes at any size, and a model reads each field in the units that it learned."""

import dataclasses
import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import gpuseg
from gpuseg.metrics import iou

few = settings(max_examples=5)
seeds = st.integers(1, 99)
ENCODINGS = {
    "uint16": lambda counts: counts,
    "uint8": lambda counts: (counts / 257).round().astype(np.uint8),
    "0–1": lambda counts: (counts / 65535).astype(np.float32),
    "float counts": lambda counts: counts.astype(np.float32),
}


def field(peaks, seed, ground=600):
    """A 16-bit camera's picture of one cell for each of `peaks`, and where the cells are."""
    y, x = np.mgrid[:64, :64]
    light = np.zeros((64, 64))
    for index, peak in enumerate(peaks):
        light[np.hypot(y - 16 - 32 * (index // 2), x - 16 - 32 * (index % 2)) < 7] = peak
    noise = np.random.default_rng(seed).normal(0, 40, light.shape)
    return (ground + light + noise).clip(0, 65535).astype(np.uint16), light > 0


@functools.cache
def model_of(encoding, version):
    counts, cells = field([3000] * 4, 0)
    marks = np.zeros(cells.shape, np.uint8)
    marks[::8] = 1 + cells[::8]
    model = gpuseg.classify(ENCODINGS[encoding](counts), marks).model
    if version == 3:
        return model
    recipe = model._recipe._replace(bounds=None) if version == 1 else model._recipe
    return dataclasses.replace(model, _recipe=recipe, _added=None)


@pytest.mark.parametrize(
    "peaks", [(), (100, 150), (3000, 3000), (3000, 60000)], ids=["empty", "dim", "usual", "bright"]
)
@settings(max_examples=12)
@given(
    learned=st.sampled_from(sorted(ENCODINGS)),
    applied=st.sampled_from(sorted(ENCODINGS)),
    version=st.integers(1, 3),
    seed=seeds,
)
def test_a_model_serves_any_field_in_any_encoding(peaks, learned, applied, version, seed):
    counts, cells = field(peaks, seed)
    result = gpuseg.classify(ENCODINGS[applied](counts), model=model_of(learned, version))
    found, wanted = result.labels.numpy() == 2, cells & (counts > 2000)
    assert (found != wanted).mean() < 0.015
    if learned == applied:
        assert result.notes == ()


@few
@given(level=st.sampled_from([0, 255, 600]), version=st.integers(2, 3))
def test_a_blank_frame_is_background(level, version):
    blank = np.full((32, 32), level, np.uint16)
    result = gpuseg.classify(blank, model=model_of("uint16", version))
    assert (result.labels == 1).all()


def three_classes(kind, side, seed):
    """Spots or wires over a disc and its background. Few of them are marked."""
    y, x = np.mgrid[:side, :side] * 192 / side
    if kind == "spots":
        distance = np.hypot(y % 32 - 16, x % 32 - 16) - 3
    else:
        distance = abs((y - 0.3 * x) % 70 - 20) - 1.5
    disc = np.hypot(y - 96, x - 96) < 70
    clean = ndimage.gaussian_filter(np.where(distance < 0, 0.8, 0.2 + 0.25 * disc), 0.5)
    marks = np.zeros((side, side), np.uint8)
    marks[(abs(abs(y - 96) - 89) < 2) & (distance > 3)] = 1
    marks[(abs(abs(y - 96) - 30) < 2) & (abs(x - 96) < 45) & (distance > 3)] = 2
    marks[(distance < -0.7) & (y < 64) & (x < 96)] = 3
    image = clean + np.random.default_rng(seed).normal(0, 0.015, clean.shape)
    return image.astype(np.float32), marks, distance < 0


kinds = st.sampled_from(["spots", "wires"])


@few
@given(kind=kinds, side=st.sampled_from([128, 256]), seed=seeds)
def test_a_small_class_is_kept_at_half_and_twice_the_size(kind, side, seed):
    image, marks, things = three_classes(kind, side, seed)
    assert iou(gpuseg.classify(image, marks).labels == 3, things) > 0.8


@few
@given(kind=kinds, shade=st.sampled_from([0.0, 0.3, 1.0]), seed=seeds)
def test_a_small_class_is_kept_in_a_plain_surround(kind, shade, seed):
    image, marks, things = three_classes(kind, 160, seed)
    labels = gpuseg.classify(np.pad(image, 24, constant_values=shade), np.pad(marks, 24)).labels
    inner = slice(4, -4)
    assert iou(labels[28:-28, 28:-28] == 3, things[inner, inner]) > 0.8


def test_tiles_and_a_saved_model_keep_a_small_class_and_a_given_weight_does_not(tmp_path):
    image, marks, things = three_classes("wires", 192, 0)
    result = gpuseg.classify(image, marks, tile=128)
    assert iou(result.labels == 3, things) > 0.8
    result.model.save(tmp_path / "model")
    model = gpuseg.PixelClassifier.load(tmp_path / "model")
    assert iou(gpuseg.classify(image, model=model).labels == 3, things) > 0.8
    assert iou(gpuseg.classify(image, model=model, weight=21).labels == 3, things) < 0.5


def test_more_bits_in_the_same_type_give_a_warning():
    counts, cells = field([3000] * 4, 1)
    twelve_bits = counts.clip(0, 4095).astype("uint16")
    model = gpuseg.classify(twelve_bits, 1 + cells).model
    assert gpuseg.classify(twelve_bits, model=model).notes == ()
    with pytest.warns(UserWarning, match="value_scale"):
        gpuseg.classify(twelve_bits * 16, model=model)
    stated = gpuseg.classify(twelve_bits * 16, model=model, value_scale=1 / 16)
    assert iou(stated.labels == 2, cells) > 0.95


def test_the_caller_states_the_units():
    counts, cells = field([3000] * 4, 1)
    model = model_of("uint16", 3)
    converted = gpuseg.classify(ENCODINGS["uint8"](counts), model=model)
    assert [note.kind for note in converted.notes] == ["encoding"]
    assert "257" in converted.notes[0].message
    stated = gpuseg.classify(counts // 5, model=model, value_scale=5)
    assert (iou(stated.labels == 2, cells) > 0.95, stated.notes) == (True, ())

    ranged = gpuseg.classify(gpuseg.Raster(counts, value_range=(0, 4000)), 1 + cells).model
    shifted = gpuseg.Raster(counts / 10 + 1000, value_range=(1000, 1400))
    assert iou(gpuseg.classify(shifted, model=ranged).labels == 2, cells) > 0.95
