"""One classifier from the marks on several pictures."""

import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuseg
from gpuseg import PixelClassifier
from tests.scenes import agreement, disc, photo, randn


def truth(height=40, width=48):
    return 2 - disc(height, width).long()


def rows_of(labels):
    marks = torch.zeros_like(labels)
    marks[..., ::5, :] = labels[..., ::5, :]
    return marks


def cell(gain=1.0, offset=0.0, seed=0):
    return offset + gain * (1 + 0.5 * disc() + 0.02 * randn(40, 48, seed=seed))


def labels(image, model):
    return gpuseg.classify(image, model=model).labels


def test_pictures_of_any_sizes_and_types_may_each_lack_a_class():
    pictures = [photo(), (255 * photo(30, 64, seed=1)).byte(), photo(seed=2)]
    marks = [rows_of(truth()) % 2, rows_of(truth(30, 64)) // 2 * 7, None]
    model = PixelClassifier.fit(pictures, marks)
    assert model.classes == (1, 7)
    assert agreement(labels(photo(50, 50, seed=3), model) == 1, disc(50, 50)) > 0.97


@pytest.mark.parametrize(
    ("changes", "kinds"),
    [
        ([(1, 0)] * 3, {"none"}),
        ([(1, 0), (1.5, 0), (2.3, 0)], {"exposure", "stain"}),
        ([(1, 0), (3, -2.5), (0.5, 1.5)], {"stain"}),
    ],
)
def test_held_out_pictures_choose_the_normalization(changes, kinds):
    pictures = [cell(*change, seed=seed) for seed, change in enumerate(changes)]
    assert PixelClassifier.fit(pictures, [rows_of(truth())] * 3).normalization in kinds


@settings(max_examples=8, deadline=None, derandomize=True)
@given(gain=st.floats(0.6, 20), offset=st.floats(-3, 3))
def test_a_stain_model_does_not_see_gain_or_offset(gain, offset):
    model = PixelClassifier.fit([cell()], [rows_of(truth())], normalize="stain")
    found = gpuseg.classify(cell(gain, offset, seed=1), model=model, value_scale=1)
    assert agreement(found.labels, labels(cell(seed=1), model)) > 0.998


@pytest.mark.parametrize("kind", ["none", "exposure", "stain"])
def test_an_empty_field_stays_empty_and_a_saved_model_answers_alike(kind, tmp_path):
    pictures = [cell(), cell(1.1, seed=1)]
    model = PixelClassifier.fit(pictures, [rows_of(truth())] * 2, normalize=kind)
    assert (labels(1 + 0.02 * randn(40, 48, seed=5), model) == 2).all()
    model.save(tmp_path / "model")
    for copy in PixelClassifier.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert copy.normalization == kind
        assert labels(cell(1.3), copy).equal(labels(cell(1.3), model))


def test_a_time_lapse_learns_from_its_marked_frames():
    frames = torch.stack([photo(seed=seed).roll(4 * seed, 2) for seed in range(3)])
    marks = torch.zeros(3, 40, 48, dtype=torch.int64)
    marks[1] = rows_of(truth().roll(4, 1))
    model = PixelClassifier.fit(gpuseg.Raster(frames, "TCYX"), marks)
    assert agreement(labels(frames, model)[2], truth().roll(8, 1)) > 0.97


def test_volumes_of_many_channels_with_missing_data():
    def volume(depth, seed):
        values = disc() + 0.1 * randn(5, depth, 40, 48, seed=seed)
        values[..., :3] = torch.nan
        return gpuseg.Raster(values, "CZYX", valid=values[0].isfinite(), spacing=(2, 1, 1))

    marks = [rows_of(truth().expand(depth, -1, -1)) for depth in (3, 5)]
    found = labels(volume(4, 2), PixelClassifier.fit([volume(3, 0), volume(5, 1)], marks))
    assert agreement(found[..., 3:], truth()[:, 3:]) > 0.97
    assert (found[..., :3] == -1).all()


def test_a_backbone_is_kept_with_the_model():
    backbone = gpuseg.Backbone(torch.nn.Conv2d(3, 8, 16, 16), tokens=30)
    model = PixelClassifier.fit([photo(), photo(seed=1)], [rows_of(truth())] * 2, backbone=backbone)
    found = gpuseg.classify(photo(seed=2), model=model, backbone=backbone)
    assert agreement(found.labels, truth()) > 0.97
    with pytest.raises(gpuseg.InputError, match="needs backbone"):
        labels(photo(), model)


def test_only_a_picture_of_other_colours_is_called_unfamiliar():
    marks = rows_of(truth())
    for model in PixelClassifier.fit([photo()], [marks]), gpuseg.classify(photo(), marks).model:
        batch = torch.stack(
            [photo(seed=1), photo().flip(0), photo(seed=2)[:, :1].expand(-1, 40, -1)]
        )
        (note,) = gpuseg.classify(batch, model=model).notes
        assert (note.kind, note.message[:9]) == ("unfamiliar", "picture 1")


@pytest.mark.parametrize(
    ("pictures", "marks", "cause"),
    [
        ([photo()], [], "a list of as many"),
        ([], [], "no marks"),
        ([photo()], [0 * truth()], "no marks"),
        ([photo()], [truth() % 2], "only the class 1"),
        ([photo(), photo()[0]], [truth()] * 2, r"pictures\[1\] has 1"),
        ([photo(), photo()], [truth(), truth()[1:]], r"scribbles\[1\] has shape"),
    ],
)
def test_bad_input_is_named(pictures, marks, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        PixelClassifier.fit(pictures, marks)
