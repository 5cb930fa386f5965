import pytest
import torch

import gpuseg
from tests.contract.methods import strokes, trained
from tests.scenes import agreement, disc, net, photo, rand, randn

TRUTH = 2 - disc().long()


@pytest.mark.parametrize("em_steps", [0, 1])
def test_a_cube_of_many_bands_from_five_pixels_a_class(em_steps):
    truth = torch.tensor([[3, 7], [255, 9]]).repeat_interleave(24, 0).repeat_interleave(24, 1)
    cube = rand(256, 120)[truth].permute(2, 0, 1) + 1.2 * randn(120, 48, 48)
    marks = truth * (rand(48, 48) < 0.01)
    result = gpuseg.classify(cube, marks, em_steps=em_steps)
    assert result.classes == (3, 7, 9, 255)
    assert agreement(result.labels, truth) > 0.97
    assert torch.equal(result.labels[marks > 0], marks[marks > 0])


def test_unmarked_objects_that_look_like_the_marked_one_are_found():
    marks = torch.zeros(80, 144, dtype=torch.int64)
    marks[:40, :48] = torch.from_numpy(strokes(photo()))
    labels = gpuseg.classify(photo().repeat(1, 2, 3), marks).labels
    assert agreement(labels, TRUTH.repeat(2, 3)) > 0.97


def test_texture_alone_tells_classes_apart():
    image, marks = 0.5 + 0.15 * randn(80, 96) * disc(80, 96), strokes(rand(80, 96))
    assert agreement(gpuseg.classify(image, marks, locality=0).labels == 1, disc(80, 96)) > 0.93


def test_own_features_replace_the_pictures():
    own = torch.stack([1000 * disc() + 100 * randn(40, 48), torch.ones(40, 48)])
    result = gpuseg.classify(torch.zeros(40, 48), strokes(own), features=own)
    assert agreement(result.labels, TRUTH) > 0.98
    with pytest.raises(gpuseg.InputError, match="2 of features"):
        gpuseg.classify(torch.zeros(40, 48), model=result.model)


@pytest.mark.parametrize("unit", [1, 255, 65535])
def test_a_saved_model_serves_another_picture_at_any_bit_depth(tmp_path, unit):
    trained().save(tmp_path / "model.safetensors")
    model = gpuseg.PixelClassifier.load(tmp_path / "model.safetensors")
    other = photo(seed=5).roll(15, 2) * unit
    assert agreement(gpuseg.classify(other, model=model).labels, TRUTH.roll(15, 1)) > 0.98
    # A picture of the background alone must not be stretched until it looks like both classes.
    assert (gpuseg.classify(other[:, :6], model=model).labels == 2).all()


def test_one_class_every_pixel_marked_and_classes_that_differ_by_sample():
    marks = torch.stack([9 * (TRUTH == 1), TRUTH])
    labels = gpuseg.classify(photo().expand(2, -1, -1, -1), marks).labels
    assert (labels[0] == 9).all()
    assert torch.equal(labels[1], TRUTH)


@pytest.mark.parametrize(
    ("marks", "cause"),
    [(None, "needs scribbles"), (0 * TRUTH, "no marks"), (TRUTH.T, "scribbles has shape"),
     (torch.arange(1920).view(40, 48), "looks like a picture")],
)  # fmt: skip
def test_bad_scribbles_are_named(marks, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        gpuseg.classify(photo(), marks)


@pytest.mark.parametrize("shape", [(144, 144), (6, 144, 144)])
def test_thin_scattered_things_survive_and_the_model_serves_a_neighbour(shape, tmp_path):
    (image, truth), axes = net(shape), "ZYX"[-len(shape) :]
    marks = torch.zeros_like(truth)
    for y, x in ((0, 0), (24, 48), (48, 0), (72, 48)):
        marks[..., y + 1, x : x + 14] = marks[..., y + 8 : y + 20, x + 25] = 1
        marks[..., y + 13, x + 5 : x + 18] = 2
    result = gpuseg.classify(gpuseg.Raster(image, axes), marks)
    assert gpuseg.metrics.iou(result.labels == 1, truth == 1) > 0.85
    result.model.save(tmp_path / "model")
    model = gpuseg.PixelClassifier.load(tmp_path / "model")
    again = gpuseg.classify(gpuseg.Raster(net(shape, 1)[0], axes), model=model)
    assert agreement(again.labels, result.labels) > 0.97


@pytest.mark.parametrize(("method", "name"), [(gpuseg.classify, "labels"), (gpuseg.cutout, "mask")])
def test_a_chain_of_starts_ends_as_a_cold_call_does_and_notices_another_picture(method, name):
    image, marks, last = photo(), torch.from_numpy(strokes(photo())), None
    for row in (30, 34, 38):
        marks[row, :4] = 2
        last = method(image, marks, start=last)
    cold = method(image, marks)
    assert agreement(getattr(last, name), getattr(cold, name)) > 0.99
    assert method(image, marks, start=last).iterations <= cold.iterations
    image[:, 8:14, 18:30] = image[:, :1, :1]
    changed = method(image, marks, start=last)
    assert agreement(getattr(changed, name), getattr(method(image, marks), name)) > 0.99
    assert agreement(getattr(changed, name), getattr(cold, name)) < 0.99


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"classifier": "x"}, "Lorsal; got str"), ({"value_scale": 2}, "needs model")],
)
def test_options_that_cannot_apply_are_refused(options, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        gpuseg.classify(photo(), strokes(photo()), **options)
