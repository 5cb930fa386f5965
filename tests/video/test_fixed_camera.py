import os
import pickle
import threading

import pytest
import torch

import gpuseg
from gpuseg import jobs, video
from gpuseg.metrics import iou
from gpuseg.ops.filters import gaussian
from gpuseg.pipelines.background import evidence
from gpuseg.pipelines.background.defaults import EVIDENCE
from tests.scenes import as_bytes, passing_box, rand, randn, write_clip

SCENE = 0.5 + gaussian(rand(1, 3, 48, 80) - 0.5, 1.2)[0]
RED = torch.tensor([0.9, 0.1, 0.1]).view(3, 1, 1)
sources = pytest.mark.parametrize("source", [list, iter])


def clip(lefts, scene=SCENE):
    """A red box at each of these columns, or at none."""
    truth = torch.zeros(len(lefts), 48, 80, dtype=torch.bool)
    for mask, left in zip(truth, lefts, strict=True):
        mask[10:36, left or 0 : 0 if left is None else left + 14] = True
    return torch.where(truth[:, None], RED, scene) + 0.004 * randn(len(lefts), 3, 48, 80), truth


def masks(frames, **options):
    return torch.stack([result.mask for result in video.moving_objects(frames, **options)])


def test_someone_who_stands_for_most_of_a_file_is_not_its_background(backend):
    frames, truth = clip([8] * 70 + list(range(8, 66, 2)))
    results = list(video.moving_objects(frames))
    assert iou(torch.stack([x.mask for x in results]), truth) > 0.97
    assert (results[0].background - SCENE).abs().max() < 0.1
    torch.testing.assert_close(results[0].foreground, frames[0] * results[0].mask)
    assert iou(gpuseg.masked_rpca(frames).mask, truth) > 0.97


def test_background_that_is_covered_most_of_the_time_is_found():
    stripes = (torch.arange(80) + 4 * torch.arange(60).view(-1, 1, 1)) % 80 < 56
    truth = stripes.expand(60, 48, 80)
    leaves = torch.tensor([0.1, 0.4, 0.05]).view(3, 1, 1) + 0.1 * randn(60, 1, 48, 80)
    assert iou(masks(torch.where(truth[:, None], leaves, SCENE)), truth) > 0.95


def test_a_live_source_leaves_no_ghost():
    frames, truth = clip([8] * 40 + list(range(8, 66, 3)) + [None] * 40)
    found = masks(iter(frames), look_ahead=10)
    assert iou(found[52:58, :, 30:], truth[52:58, :, 30:]) > 0.95
    assert not found[-20:].any()


@sources
def test_what_stops_stays_for_as_long_as_it_is_told_to(source):
    frames, truth = clip([None] * 40 + list(range(0, 30, 3)) + [30] * 150)
    assert iou(masks(source(frames))[-10:], truth[-10:]) > 0.97
    short = masks(source(frames), hold=40)
    assert iou(short[50:85], truth[50:85]) > 0.97
    assert not short[110:].any()


@sources
def test_a_lamp_and_a_soft_shadow_are_no_objects(source):
    frames, truth = clip([abs(3 * t % 108 - 54) for t in range(90)])
    frames[45:] *= torch.linspace(1.6, 1.1, 80)
    shade = gaussian(truth[:, None].roll(12, -1).float(), 5) * ~truth[:, None]
    assert iou(masks(source(frames * 0.6 * (1 - 0.3 * shade))), truth) > 0.93


@sources
def test_one_frame_a_still_clip_and_a_cut(source):
    assert not masks(source([SCENE])).any()
    assert not masks(source(clip([None] * 40)[0])).any()
    lefts = list(range(0, 66, 3))
    frames, truth = map(
        torch.cat, zip(clip(lefts), clip(lefts, 1 - SCENE.flip(2) / 1.5), strict=True)
    )
    assert iou(masks(source(frames)), truth) > 0.97


def guesses(frames, **options):
    results = video.moving_objects(frames, **options)
    return {note.kind for result in results for note in result.notes}


@sources
def test_a_dark_animal_is_no_shadow_whatever_else_is_in_view(source):
    _, truth = clip(range(0, 66, 3))
    spark = torch.zeros_like(truth)
    for time, mask in enumerate(spark):
        mask[41:46, 70 - 3 * time : 75 - 3 * time] = True
    frames = 0.24 - 0.06 * truth + 0.7 * spark
    frames[:, :4] = 1
    found = masks(source(frames + 0.008 * randn(22, 48, 80)))
    assert iou(found, truth | spark) > 0.93


def test_a_faint_thing_that_keeps_moving_outlasts_hold():
    _, truth = clip([None] * 40 + [abs(3 * t % 108 - 54) for t in range(60)])
    frames = 0.3 + 0.03 * truth + 0.006 * randn(100, 48, 80)
    frames[:, :4] = 1
    assert iou(masks(frames, hold=24), truth) > 0.9


@pytest.mark.parametrize("pixels", [10**6, 2500])
@pytest.mark.parametrize(("height", "width"), [(3, 3), (60, 1)])
def test_a_speck_and_a_wire_are_kept_at_any_working_size(height, width, pixels, monkeypatch):
    monkeypatch.setattr("gpuseg.video.defaults.WORKING_PIXELS", pixels)
    truth = torch.zeros(12, 160, 240, dtype=torch.bool)
    for time, mask in enumerate(truth):
        mask[50 : 50 + height, 20 + 17 * time : 20 + 17 * time + width] = True
    frames = 0.7 - 0.5 * truth + 0.008 * randn(12, 160, 240)
    assert iou(masks(frames), truth) > 0.8
    assert iou(masks(frames, min_size=height * width), truth) > 0.8
    assert not masks(frames, min_size=2 * height * width).any()


def test_a_hard_shadow_is_told_from_the_object_that_casts_it():
    frames, truth = clip(range(0, 50, 2), (3 * SCENE - 1).clamp(0.1, 0.9))
    shade = (truth.roll(14, -1) & ~truth)[:, None]
    frames = torch.where(shade, 0.45 * frames, frames)
    assert iou(masks(frames), truth) > 0.9
    assert guesses(frames) == {"shadow"}
    assert iou(masks(frames, no_guess="shadow"), truth | shade[:, 0]) > 0.9


def test_each_guess_is_told_of_and_can_be_turned_off():
    frames, _ = clip(range(0, 66, 3))
    assert guesses(frames) == set()
    shaken = frames.clone()
    shaken[::3] = frames[::3].roll(2, -1)
    for kind, changed in {
        "blank_frame": torch.cat([frames, 0 * frames[:2]]),
        "scene_cut": torch.cat([frames, 1 - frames.flip(3) / 1.5]),
        "shake": shaken,
        "ghost": clip([8] * 70 + list(range(8, 66, 2)))[0],
    }.items():
        assert guesses(changed) == {kind}
        assert kind not in guesses(changed, no_guess=kind)


@pytest.mark.parametrize("look_ahead", [0, 5])
def test_a_live_source_is_read_no_further_ahead_than_it_is_told(look_ahead):
    read = []
    frames = (read.append(t) or x for t, x in enumerate(clip(range(40))[0]))
    for count, _ in enumerate(video.moving_objects(frames, look_ahead=look_ahead), 1):
        assert len(read) <= count + look_ahead


def test_missing_data_is_never_masked_and_its_values_never_matter():
    frames, truth = clip(range(0, 66, 3))
    valid = torch.arange(48).view(-1, 1).expand(48, 80) > 14
    first, second = (
        masks(gpuseg.Raster(frames.where(valid, x), "TCYX", valid=valid)) for x in (torch.nan, 99)
    )
    assert torch.equal(first, second)
    assert iou(first, truth & valid) > 0.95


def test_a_result_can_be_stored_and_options_are_checked():
    result = next(video.moving_objects(clip(range(9))[0]))
    assert torch.equal(pickle.loads(pickle.dumps(result)).background, result.background)
    for options in (
        {"hold": 0},
        {"look_ahead": -1},
        {"hold": 5, "camera": "moving"},
        {"threshold": 0},
        {"min_size": 0},
        {"no_guess": "rain"},
        {"no_guess": "shadow", "camera": "moving"},
    ):
        with pytest.raises(gpuseg.InputError, match=next(iter(options))):
            video.moving_objects([], **options)


@pytest.mark.parametrize("shape", [(2, 3, 17, 23), (1, 1, 1, 1), (3, 2, 2, 9), (1, 4, 7, 2)])
def test_the_fused_evidence_is_the_plain_one(shape):
    scene, gain = rand(1, *shape[1:]), 0.8 + 0.4 * rand(*shape[:2], 1, 1)
    frames = scene * gain + 0.1 * randn(*shape) ** 3
    reference = evidence.Reference.of(scene, 1e-4 * rand(1, 1, *shape[2:]), EVIDENCE)
    found = []
    for name in ("torch", "numba"):
        with gpuseg.use_backend(name):
            mask = evidence.trimmed(rand(shape[0], 1, *shape[2:]) > 0.1, frames, scene, gain, 0.8)
            found.append((*evidence.weighed(frames, gain, reference, EVIDENCE, 0.8), mask))
    torch.testing.assert_close(*found, atol=2e-3, rtol=1e-3)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes here")
def test_a_pipe_is_a_live_source_and_the_background_is_written(tmp_path):
    frames, truth = passing_box(20)
    write_clip(tmp_path / "a.mkv", as_bytes(frames), codec="ffv1", form="bgr0")
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(
        target=pipe.write_bytes, args=[(tmp_path / "a.mkv").read_bytes()], daemon=True
    ).start()
    assert (
        jobs.run(jobs.Video("moving", background=True), pipe, tmp_path / "out", preview=True).done
        == 1
    )
    assert iou(gpuseg.io.read_labels(tmp_path / "out/000012.png") > 0, truth[12]) > 0.95
    background = gpuseg.io.read_image(tmp_path / "out/background.png") / 255
    assert (background - 0.2 - 0.3 * rand(3, 32, 64)).abs().mean() < 0.02
