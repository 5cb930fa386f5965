"""What a fixed camera's masks must not depend on."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

import gpuseg
from gpuseg.metrics import iou
from gpuseg.ops.filters import gaussian
from tests.scenes import rand, randn

SCENE = (0.5 + 3 * gaussian(rand(1, 3, 48, 80) - 0.5, 1.5)).clamp(0.1, 0.9)
TRUTH = torch.zeros(20, 1, 48, 80, dtype=torch.bool)
for _time, _mask in enumerate(TRUTH):
    _mask[:, 18:34, 5 + 3 * _time : 17 + 3 * _time] = True
NOISE = randn(20, 3, 48, 80)
CLIP = torch.where(TRUTH, torch.tensor([0.1, 0.2, 0.9]).view(3, 1, 1), SCENE) + 0.006 * NOISE
few = settings(max_examples=4)


@pytest.fixture(params=["file", "live", "masked_rpca"], scope="module")
def masks(request):
    def streamed(frames):
        source = iter(frames) if request.param == "live" else frames
        return torch.stack([result.mask for result in gpuseg.video.moving_objects(source)])

    if request.param == "masked_rpca":
        return lambda frames: gpuseg.masked_rpca(frames).mask[:, None]
    return lambda frames: streamed(frames)[:, None]


@few
@given(
    st.sampled_from([(0, 0, 0), (1, 1, 1), (0, 0, 1)]),
    st.sampled_from([0, 9, 20]),
    st.integers(1, 24),
)
def test_blank_frames(masks, color, start, count):
    blank = torch.tensor(color).view(3, 1, 1).expand(count, 3, 48, 80)
    found = masks(torch.cat([CLIP[:start], blank, CLIP[start:]]))
    assert not found[start : start + count].any()
    assert iou(torch.cat([found[:start], found[start + count :]]), TRUTH) > 0.95


@pytest.mark.parametrize("start", [0, 9, 20])
def test_black_frames_with_a_little_noise(masks, start):
    noise = torch.randn(8, 3, 48, 80, generator=torch.Generator().manual_seed(0))
    found = masks(torch.cat([CLIP[:start], (0.004 * noise).clamp(min=0), CLIP[start:]]))
    assert not found[start : start + 8].any()
    assert iou(torch.cat([found[:start], found[start + 8 :]]), TRUTH) > 0.95


@few
@given(st.sampled_from([0, 0.5, 1]), st.integers(2, 24))
def test_a_flat_surround(masks, shade, width):
    found = masks(functional.pad(CLIP, [width] * 4, value=shade))
    assert iou(found, functional.pad(TRUTH, [width] * 4)) > 0.95


@few
@given(st.sampled_from([-150, 100, 400]), st.integers(9_000, 60_000))
@pytest.mark.filterwarnings("ignore:in (the )?frames")
def test_a_fixed_hot_pipe_beside_a_faint_body(masks, contrast, pipe):
    frames = 8000 + 200 * SCENE[:, :1] + contrast * TRUTH
    frames[..., :5, :] = pipe
    assert iou(masks(frames + 8 * NOISE[:, :1]), TRUTH) > 0.9


@few
@given(st.floats(0.002, 0.05), st.booleans())
def test_an_empty_field(masks, noise, is_flat):
    assert not masks((0.3 if is_flat else SCENE) + noise * NOISE).any()


@pytest.mark.parametrize("factor", [0.5, 2])
def test_another_size(masks, factor):
    frames, truth = (
        functional.interpolate(x, scale_factor=factor, mode="area") for x in (CLIP, 1.0 * TRUTH)
    )
    found = masks(frames)
    assert found[truth == 1].float().mean() > 0.95
    assert found[truth == 0].sum() < 0.05 * truth.sum()


@few
@given(st.floats(1.3, 1.8), st.booleans())
def test_an_exposure_that_clips_highlights(masks, peak, falls):
    gain = torch.linspace(-1, 2, 20).clamp(0, 1).view(-1, 1, 1, 1) * (peak - 1) + 1
    assert iou(masks((CLIP * (gain.flip(0) if falls else gain)).clamp(max=1)), TRUTH) > 0.9


@few
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=20, max_size=20))
def test_a_shake_of_two_pixels(masks, corners):
    def shaken(clip):
        pairs = zip(clip, corners, strict=True)
        return torch.stack([frame[:, y : y + 44, x : x + 76] for frame, (y, x) in pairs])

    assert iou(masks(shaken(CLIP)), shaken(TRUTH)) > 0.9
