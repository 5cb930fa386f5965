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
            mask = evidence.trimmed(rand(shape[0], 1, *shape[2:]) > 0.1, frames, scene, gain)
            found.append((*evidence.weighed(frames, gain, reference, EVIDENCE), mask))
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
