import numpy as np
import pytest
import torch

import gpuseg
from gpuseg.metrics import iou
from tests.contract.methods import strokes
from tests.scenes import disc, photo


@pytest.mark.parametrize("size", [(40, 48), (301, 403)])
def test_from_strokes_from_a_box_and_from_an_object_stroke_alone(size):
    image, truth = photo(*size, noise=0.12), disc(*size)
    marks, (y, x) = strokes(image), np.nonzero(truth.numpy())
    marks[size[0] // 2 :, : size[1] // 3] = marks[size[0] // 2 :, 2 * size[1] // 3 :] = 0
    box = (x.min() - 4, y.min() - 4, x.max() + 4, y.max() + 4)
    for options in ({"scribbles": marks}, {"box": box}, {"scribbles": marks == 1}):
        assert iou(gpuseg.cutout(image, **options).mask, truth) > 0.97


def test_a_twin_is_left_out_until_it_is_marked():
    image, marks = photo().repeat(1, 1, 2), np.tile(strokes(photo()), 2)
    one = marks.copy()
    one[2:, 48:] = 0
    first = gpuseg.cutout(image, one)
    assert not first.mask[:, 48:].any()
    assert iou(gpuseg.cutout(image, marks, start=first).mask, disc().repeat(1, 2)) > 0.97


def test_marks_win_over_colour_and_over_the_box():
    marks = 1 + (torch.arange(48) >= 10).long().expand(40, 48)
    assert torch.equal(gpuseg.cutout(photo(), marks, box=(20, 0, 40, 40)).mask, marks == 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "scribbles or a box"),
        ({"scribbles": 2 * disc()}, "no object stroke"),
        ({"scribbles": 7 * disc()}, "1 for the object"),
        ({"box": (30, 5, 10, 20)}, "x0 < x1"),
        ({"box": (1, 2, 3)}, "four numbers"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        gpuseg.cutout(photo(), **options)
