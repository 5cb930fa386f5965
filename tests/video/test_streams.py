import itertools
import weakref

import pytest
import torch

import gpuseg
from gpuseg import video
from gpuseg.metrics import iou
from gpuseg.ops.filters import gaussian
from tests.scenes import agreement, as_bytes, disc, passing_box, photo, rand, randn

STREAMS = {
    "segment": lambda frames: video.segment(frames, 2),
    "static": lambda frames: video.moving_objects(frames, window=30),
    "moving": lambda frames: video.moving_objects(frames, camera="moving"),
    "foreground": video.foreground,
}


@pytest.fixture(params=STREAMS)
def stream(request):
    return STREAMS[request.param]


def answer(result):
    return result.labels if hasattr(result, "labels") else result.mask


@pytest.mark.parametrize("sizes", [[], [(1, 1)], [(13, 17)] * 3 + [(9, 8)] * 2])
def test_each_frame_gets_one_result_of_its_size(stream, sizes):
    frames = (photo(*size)[0] for size in sizes)
    assert [answer(result).shape for result in stream(frames)] == sizes


def test_an_endless_source_is_read_lazily_and_let_go_of(stream, monkeypatch):
    alive, real = weakref.WeakSet(), video.frames.Frame
    monkeypatch.setattr(video.frames, "Frame", lambda x, layout: alive.add(x) or real(x, layout))
    results = stream(itertools.repeat(photo(16, 16)))
    assert max(len(alive) for _ in itertools.islice(results, 150)) < 90
    assert torch.is_grad_enabled()


def test_the_frames_before_a_bad_one_get_their_results(stream):
    results = stream([photo(), photo(), photo(), photo() / 0, photo()])
    assert len(list(itertools.islice(results, 3))) == 3
    with pytest.raises(gpuseg.InputError, match="frame 3 has NaN"):
        next(results)


def test_a_wrong_call_fails_before_the_first_frame():
    for call in (
        lambda: video.segment([], 0),
        lambda: video.segment(5, 2),
        lambda: video.segment("missing.mp4", 2),
        lambda: video.moving_objects([], camera="shaky"),
        lambda: video.foreground([], presets="screen"),
    ):
        with pytest.raises(gpuseg.InputError):
            call()


def test_a_region_keeps_its_number_as_it_passes_another_in_brightness(backend):
    colors = [torch.tensor([0.7, level, 0.1]).view(3, 1, 1) for level in torch.linspace(0, 1, 30)]
    background = torch.tensor([0.2, 0.6, 0.9]).view(3, 1, 1)
    frames = [
        torch.where(disc().roll(t // 3, 1), color, background) for t, color in enumerate(colors)
    ]
    results = list(video.segment(frames, 2))
    assert gpuseg.sat(frames[-1], 2).labels[20, 30] == 1
    for t, result in enumerate(results):
        assert agreement(result.labels, ~disc().roll(t // 3, 1)) > 0.99
    assert (results[-1].piecewise - frames[-1]).abs().mean() < 0.03


def test_a_cut_starts_afresh_and_an_entering_object_takes_a_free_number():
    entered = torch.where(disc(), 0.9, 0.4)
    entered[:6, :8] = 0.1
    frames = (
        [torch.where(disc(), 0.9, 0.4)] * 4 + [entered] * 3 + [torch.where(disc(), 0.0, 1.0)] * 2
    )
    results = list(video.segment(frames, 3))
    assert [index for index, result in enumerate(results) if result.new_scene] == [0, 7]
    assert [index for index, result in enumerate(results) if result.notes] == [7]
    assert sum(result.new_scene for result in video.segment(frames, 3, no_guess="scene_cut")) == 1
    picked = [result.labels[[2, -1, 20], [2, -1, 24]].tolist() for result in results]
    assert picked == [[0, 0, 1]] * 4 + [[2, 0, 1]] * 3 + [[1, 1, 0]] * 2


@pytest.mark.parametrize("temporal", [0, 0.7])
def test_a_still_ramp_under_fresh_noise_does_not_flicker(temporal):
    frames = torch.linspace(0, 1, 64).expand(3, 48, -1) + 0.05 * randn(8, 3, 48, 64)
    labels = torch.stack([result.labels for result in video.segment(frames, 4, temporal=temporal)])
    assert (labels.diff(dim=0) != 0).float().mean() < 0.005


def test_smoothing_across_time_removes_more_noise():
    frames = [photo(noise=0.1, seed=seed) for seed in range(10)]
    alone, across = (list(video.segment(frames, 2, temporal=t))[-1].smoothed for t in (0, 0.8))
    assert (across - photo(noise=0)).std() < 0.9 * (alone - photo(noise=0)).std()


@pytest.mark.parametrize(("source", "pixels"), [(list, 10**6), (iter, 10**6), (list, 600)])
def test_a_fixed_camera_over_several_windows_and_slow_light(source, pixels, monkeypatch):
    monkeypatch.setattr("gpuseg.video.defaults.WORKING_PIXELS", pixels)
    frames, truth = passing_box(70)
    frames = as_bytes(frames * torch.linspace(1, 0.5, 70).view(-1, 1, 1, 1))
    masks = [result.mask for result in video.moving_objects(source(frames), window=30)]
    assert iou(torch.stack(masks), truth) > 0.93


def test_a_moving_camera_from_frames_alone():
    scene, thing = (gaussian(rand(1, 3, 130, 200, seed=seed), 1.5)[0] * 3 - 1 for seed in (0, 1))
    truth = disc(130, 150) & disc(130, 150).roll(20, 0)
    frames = [
        torch.where(truth, thing[..., :150] + 0.2, scene[..., 3 * t : 3 * t + 150])
        for t in range(3)
    ]
    for result in video.moving_objects(frames, camera="moving"):
        assert iou(result.mask, truth) > 0.85
        assert (result.homography[:2, 2] - torch.tensor([-3.0, 0])).abs().max() < 0.3


def test_flow_from_torchvisions_raft_has_the_frames_size():
    from torchvision.models.optical_flow import raft_small

    with torch.no_grad():
        flow = video.optical_flow(photo(21, 30)[0], photo(21, 30)[1], method=raft_small().eval())
    assert flow.shape == (2, 21, 30)


def test_text_is_found_again_only_where_the_frame_changed(monkeypatch):
    from gpuseg.pipelines.text.finder import Finder

    page = torch.linspace(0.6, 0.9, 640).repeat(200, 1)
    page[20:23, 30:80] = 0
    edited = page.clone()
    edited[100:103, 500:560] = 0
    expected = [gpuseg.foreground(frame).mask for frame in (page, page, edited)]
    widths, real = [], Finder._part
    monkeypatch.setattr(Finder, "_part", lambda *x: widths.append(x[2].shape[-1]) or real(*x))
    masks = [result.mask for result in video.foreground([page, page, edited])]
    assert all(map(torch.equal, masks, expected))
    assert widths == [640, 320]


def test_large_frames_are_solved_small_and_keep_their_borders():
    frames = as_bytes(torch.stack([photo(120, 144, seed=t) for t in range(3)]))
    for result in video.segment(frames, 2, working_pixels=1500):
        assert result.smoothed.shape == (3, 120, 144)
        assert agreement(result.labels, disc(120, 144)) > 0.997
