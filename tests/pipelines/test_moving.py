"""`masked_rpca` and `motion_segmentation`."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

import gpuseg
from gpuseg.metrics import iou
from gpuseg.ops.lowrank import shrink_singular_values
from tests.scenes import disc, passing_box, photo, rand, randn

CAMERA = torch.tensor([[1.02, 0.01, 2.0], [-0.015, 0.99, -1.5], [2e-4, -1e-4, 1.0]])


def flow_of(homography, height=40, width=48):
    y, x = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    points = torch.stack([x, y, torch.ones_like(x)]).float()
    moved = torch.einsum("ij,jhw->ihw", homography, points)
    return moved[:2] / moved[2] - points[:2]


@given(st.integers(1, 6), st.integers(1, 9), st.floats(0.05, 3))
def test_thresholding_through_the_gram_matrix_is_that_of_the_svd(rows, columns, beta):
    matrix = randn(rows, columns, dtype=torch.float64)
    u, s, vh = torch.linalg.svd(matrix, full_matrices=False)
    expected = u * (s - beta).clamp(min=0) @ vh
    torch.testing.assert_close(shrink_singular_values(matrix, beta), expected)


@pytest.mark.parametrize("matrix", [randn(3, 5), 2 * torch.eye(3, 5), torch.zeros(3, 5)])
def test_its_gradient_is_exact_at_tied_values_too(matrix):
    assert torch.autograd.gradcheck(shrink_singular_values, (matrix.double().requires_grad_(), 1.1))


@pytest.mark.parametrize("method", ["masked", "plain"])
def test_a_box_is_found_while_the_light_changes(method, backend):
    frames, truth = passing_box()
    light = torch.linspace(0.55, 1, 12).view(-1, 1, 1, 1)
    result = gpuseg.masked_rpca(frames * light * 255, method=method)
    assert iou(result.mask, truth) > 0.97
    scene = (0.2 + 0.3 * rand(3, 32, 64)) * light * 255
    assert (result.background - scene).abs().mean() < 3
    torch.testing.assert_close(result.foreground, frames * light * 255 * result.mask[:, None])


def test_min_size_drops_only_smaller_objects():
    frames, truth = passing_box()
    frames[3, :, :2, :2] = 1
    assert gpuseg.masked_rpca(frames, smoothness=0).mask[3, 0, 0]
    assert torch.equal(gpuseg.masked_rpca(frames, smoothness=0, min_size=5).mask, truth)
    flow, area = 4.0 * disc().expand(2, -1, -1), int(disc().sum())
    assert gpuseg.motion_segmentation(flow, min_size=area // 2).mask.any()
    assert not gpuseg.motion_segmentation(flow, min_size=2 * area).mask.any()


def test_the_spatial_prior_removes_small_objects():
    frames, truth = passing_box()
    frames = frames + 0.25 * (rand(12, 1, 32, 64, seed=3) < 0.03)
    assert iou(gpuseg.masked_rpca(frames, smoothness=0).mask, truth) < 0.8
    assert iou(gpuseg.masked_rpca(frames).mask, truth) > 0.95


@pytest.mark.parametrize("shape", [(1, 3, 5, 7), (4, 1, 1, 1), (3, 2, 1, 9)])
@pytest.mark.parametrize(
    "fill", [torch.zeros, lambda *shape: rand(*shape[1:]).repeat(shape[0], 1, 1, 1)]
)
def test_in_a_still_clip_nothing_moves_and_gradients_are_finite(shape, fill):
    frames = fill(*shape).requires_grad_()
    result = gpuseg.masked_rpca(frames)
    assert not result.mask.any()
    torch.testing.assert_close(result.background, frames)
    assert torch.autograd.grad(result.background.square().sum(), frames)[0].isfinite().all()
    assert result._repr_png_()


@pytest.mark.parametrize("image", [None, photo()])
def test_the_camera_and_the_object_are_recovered(image, backend):
    flow = (
        flow_of(CAMERA) + disc() * torch.tensor([3.0, 2.0]).view(2, 1, 1) + 0.05 * randn(2, 40, 48)
    )
    result = gpuseg.motion_segmentation(flow.permute(1, 2, 0).numpy(), image=image)
    assert iou(result.mask, disc()) > 0.95
    assert (flow_of(result.homography) - flow_of(CAMERA)).abs().max() < 0.05


def test_the_picture_sharpens_a_mask_that_the_flow_blurs():
    from gpuseg.ops.morphology import dilated

    truth = disc(80, 96) & disc(80, 96).roll(12, 1)
    flow = 4.0 * dilated(truth, 2).expand(2, -1, -1)
    image = 0.2 + 0.6 * truth + 0.02 * randn(80, 96)
    assert iou(gpuseg.motion_segmentation(flow).mask, truth) < 0.85
    assert iou(gpuseg.motion_segmentation(flow, image=image).mask, truth) > 0.95


def test_frames_solved_together_carry_a_mask_over_a_pause_and_others_do_not():
    flow = (4.0 * disc()).expand(5, 2, -1, -1).clone()
    flow[2] *= 0.2
    together = gpuseg.motion_segmentation(flow, temporal=True, threshold=1.5, model="affine")
    assert iou(together.mask[2], disc()) > 0.8
    assert together.homography[:, 2].tolist() == [[0, 0, 1]] * 5
    assert not gpuseg.motion_segmentation(flow, threshold=1.5).mask[2].any()


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (13, 31), (200, 210)])
def test_a_camera_alone_leaves_an_empty_mask(size):
    flow = (flow_of(CAMERA, *size) + 0.02 * randn(2, *size)).requires_grad_()
    result = gpuseg.motion_segmentation(flow, image=rand(3, *size))
    assert not result.mask.any()
    assert torch.autograd.grad(result.homography.sum(), flow)[0].isfinite().all()


def test_an_empty_batch_of_flow():
    result = gpuseg.motion_segmentation(torch.zeros(0, 2, 8, 9))
    assert (result.mask.shape, result.homography.shape) == ((0, 8, 9), (0, 3, 3))


def test_both_run_on_fake_cuda_tensors():
    with FakeTensorMode(allow_non_fake_inputs=True):
        clip, options = torch.empty(3, 2, 12, 14, device="cuda"), {"tol": 0, "max_iter": 1}
        assert gpuseg.masked_rpca(clip, **options).mask.is_cuda
        assert gpuseg.motion_segmentation(clip, **options).homography.is_cuda


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gpuseg.masked_rpca(photo()), r"\(T,C,H,W\)"),
        (lambda: gpuseg.masked_rpca(photo()[None] / 0), "NaN or infinity"),
        (lambda: gpuseg.motion_segmentation(photo()), "two channels"),
        (lambda: gpuseg.motion_segmentation(photo()[:2], image=photo(9, 9)), "size"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(gpuseg.InputError, match=cause):
        call()
