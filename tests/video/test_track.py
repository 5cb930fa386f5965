"""Following marked objects."""

import pytest
import torch
from torch.nn import functional

import gpuseg
from gpuseg.metrics import iou
from gpuseg.video import track
from tests.pipelines.test_backbone import network
from tests.scenes import gliding

FRAMES, TRUTH = gliding()
FIRST = TRUTH == 1


def least_iou(results, truth, number=1):
    pairs = zip(results, truth, strict=True)
    return min(iou(result.labels == number, wanted == number) for result, wanted in pairs)


def strokes_on(frame):
    marks = torch.zeros_like(TRUTH[0])
    row, column = FIRST[frame].nonzero().float().mean(0).long()
    marks[row, column - 8 : column + 8], marks[3, 5:120], marks[68, 5:120] = 1, 2, 2
    return marks


def test_two_objects_keep_their_numbers_and_the_marked_frame_is_exact():
    numbers = torch.tensor([0, 7, 300])[TRUTH]
    results = list(track(FRAMES, numbers[0]))
    assert results[0].labels.equal(numbers[0])
    assert min(least_iou(results, numbers, number) for number in (7, 300)) > 0.85
    assert results[-1].objects == (7, 300)
    assert (results[-1].confidence > 0.5).all()


@pytest.mark.parametrize(
    "mark",
    [
        FIRST[4],
        255 * FIRST[4].numpy().astype("u1"),
        (24, 6, 64, 44),
        {1: strokes_on(4)},
        gpuseg.io.Scribbles(strokes_on(4), {}, painted=False),
    ],
)
def test_each_kind_of_mark_on_a_later_frame_is_followed_both_ways(mark):
    assert least_iou(track(FRAMES, {4: mark}), TRUTH) > 0.88


def test_thin_lines_of_1_and_2_are_strokes_unless_that_is_turned_off():
    with pytest.warns(UserWarning, match="read as strokes"):
        first = next(track(FRAMES, strokes_on(0)))
    assert (first.objects, first.notes[0].kind) == ((1,), "strokes")
    assert next(track(FRAMES, strokes_on(0), no_guess="strokes")).objects == (1, 2)


def test_a_source_that_is_read_once_is_empty_before_its_mark():
    results = list(track(iter(FRAMES), {3: FIRST[3]}))
    assert not any(result.mask.any() for result in results[:3])
    assert least_iou(results[3:], TRUTH[3:]) > 0.9


def test_later_marks_correct_one_object_and_add_another():
    off = 2 * (TRUTH[3] == 2) * (torch.arange(128) % 6 == 0)
    results = list(track(FRAMES, {0: TRUTH[0] > 0, 3: {1: off}, 5: {2: TRUTH[5] == 2}}))
    assert least_iou(results[3:], TRUTH[3:]) > 0.9
    assert results[4].confidence[1] == 0
    assert least_iou(results[5:], TRUTH[5:], 2) > 0.9


@pytest.mark.parametrize("key_frames", [None, 1, 2])
def test_an_object_that_is_gone_has_no_mask_and_a_backbone_finds_it_again(key_frames):
    frames, truth = gliding(12, absent=range(4, 7))
    options = key_frames and {"backbone": network(), "key_frames": key_frames}
    results = list(track(frames, truth[0] == 1, **options or {}))
    assert not any(result.mask.any() or result.confidence.any() for result in results[5:7])
    if options:
        assert least_iou(results[9:], truth[9:]) > 0.8


def test_large_deep_grey_frames_with_missing_data():
    large = functional.interpolate(FRAMES[:3, :1], scale_factor=8, mode="bilinear")
    truth = TRUTH[:3].repeat_interleave(8, 1).repeat_interleave(8, 2)
    valid = torch.arange(1024).expand(576, -1) < 1000
    clip = gpuseg.Raster((4000 * large).to(torch.uint16), "TCYX", valid=valid)
    results = list(track(clip, truth[0] == 1))
    assert least_iou(results, truth) > 0.88
    assert (results[-1].labels[:, 1000:] == -1).all()


@pytest.mark.parametrize(
    ("marks", "cause"),
    [
        ({}, "empty"),
        (FIRST[0, 1:], "has the size"),
        ({0: FIRST[0], 5: FIRST[0].T}, r"marks\[5\] has the size"),
        ({8: FIRST[0]}, "has 8 frames"),
        ({-1: FIRST[0]}, "a frame of marks"),
        (0 * TRUTH[0], "no object"),
        (FIRST[0] & False, "no object"),
        ({0: {1: 2 * FIRST[0]}}, "miss it"),
        ((200, 0, 300, 9), "holds no pixel"),
        (0.5 * FIRST[0], "fraction"),
        (FRAMES[0], "must be a map"),
    ],
)
def test_bad_marks_are_named_before_any_work(marks, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        track(FRAMES, marks)


def test_a_tiny_stroke_changes_only_its_surroundings():
    both = TRUTH[0] > 0
    off = torch.zeros_like(TRUTH[0])
    off[25, 38:40] = 2
    plain, corrected = (list(track(FRAMES[:2], {0: both} | x))[1].mask for x in ({}, {1: {1: off}}))
    assert 2 <= (plain != corrected).sum() < 50
