import itertools

import numpy as np
import pytest
import torch

import gpuseg
from gpuseg.methods.matting.laplacian import Laplacian
from gpuseg.ops.filters import gaussian
from tests.scenes import disc, rand

ALPHA = gaussian(disc(60, 70)[None, None].float(), 2)[0, 0]
FRONT, BACK = torch.tensor([[0.9, 0.6, 0.1], [0.1, 0.2, 0.7]])[..., None, None]
IMAGE = (BACK + 0.2 * torch.linspace(0, 1, 70)).lerp(FRONT, ALPHA)
TRIMAP = (128 + 127 * (ALPHA > 0.999) - 128 * (ALPHA < 0.001)).byte()


def test_the_product_is_that_of_the_papers_matrix():
    colors, alpha = rand(1, 3, 5, 6, dtype=torch.float64), rand(1, 1, 5, 6, dtype=torch.float64)
    matrix, index = np.zeros((30, 30)), np.arange(30).reshape(5, 6)
    for y, x in itertools.product(range(3), range(4)):
        at = index[y : y + 3, x : x + 3].ravel()
        points = colors[0].flatten(1).numpy().T[at]
        points = points - points.mean(0)
        inverse = np.linalg.inv(
            points.T @ points / 9 + (1e-4 + 1e-5 * points.var(0).sum()) * np.eye(3)
        )
        matrix[np.ix_(at, at)] += np.eye(9) - (1 + points @ inverse @ points.T) / 9
    found = Laplacian(colors, alpha > -1, 1e-4)(alpha)
    np.testing.assert_allclose(found.flatten(), matrix @ alpha.flatten().numpy(), atol=1e-9)


@pytest.mark.parametrize(
    "given", [TRIMAP, TRIMAP / 255, ALPHA > 0.5], ids=["bytes", "floats", "mask"]
)
def test_a_known_blend_is_undone(given, backend):
    result = gpuseg.matte(IMAGE, given, **({"band": 5} if given.dtype == torch.bool else {}))
    assert (result.alpha - ALPHA).abs().mean() < 0.01
    edge = (ALPHA > 0.3) & (ALPHA < 0.9)
    assert (result.foreground - FRONT)[:, edge].abs().mean() < 0.25 * (IMAGE - FRONT)[
        :, edge
    ].abs().mean()


def test_a_batch_of_large_pictures_with_missing_data(backend):
    image, trimap, alpha = (
        x.repeat_interleave(4, -1).repeat_interleave(4, -2) for x in (IMAGE, TRIMAP, ALPHA)
    )
    valid = torch.arange(280).expand(240, 280) > 9
    batch = gpuseg.Raster(torch.stack([image, 1 - image]).where(valid, torch.nan), valid=valid)
    assert (gpuseg.matte(batch, trimap).alpha - alpha).abs().mean() < 0.01


def test_trimaps_with_one_side_or_none():
    assert not gpuseg.matte(IMAGE, TRIMAP.clamp(max=128)).alpha.any()
    assert gpuseg.matte(IMAGE, TRIMAP.clamp(min=128)).alpha.min() > 0.99
    for trimap, cause in ((TRIMAP.clamp(128, 128), "all unknown"), (TRIMAP.T, "has shape")):
        with pytest.raises(gpuseg.InputError, match=cause):
            gpuseg.matte(IMAGE, trimap)


def test_a_trimap_may_be_stored_column_by_column():
    ramp = torch.linspace(0, 1, 9).repeat(7, 1)
    trimap = torch.tensor([0, 0, 0.5, 0.5, 0.5, 0.5, 0.5, 1, 1]).repeat(7, 1)
    by_columns = gpuseg.matte(ramp, trimap.T.contiguous().T).alpha
    assert torch.equal(by_columns, gpuseg.matte(ramp, trimap).alpha)


def test_a_mask_in_any_encoding_gives_one_matte():
    mask = ALPHA > 0.5
    wanted = gpuseg.matte(IMAGE, mask).alpha
    for given in mask.long(), 255 * mask.byte(), mask.float().numpy():
        assert gpuseg.matte(IMAGE, given).alpha.equal(wanted)


def test_a_soft_mask_of_another_size_is_matted():
    result = gpuseg.matte(IMAGE, torch.nn.functional.adaptive_avg_pool2d(ALPHA[None], 24)[0])
    assert [note.kind for note in result.notes] == ["soft_mask"]
    assert (result.alpha - ALPHA).abs().mean() < 0.015


def test_the_band_is_wide_on_a_soft_edge_and_narrow_on_a_hard_one():
    x = torch.arange(400.0).expand(400, -1)
    alpha = ((x - 92) / 16).clamp(0, 1) * (x < 300)
    image = BACK.lerp(FRONT, alpha)
    image[:, :, 306:] = FRONT.lerp(BACK, 0.5)  # A wide band would take this for half of the object.
    found = gpuseg.matte(image, alpha > 0.5).alpha
    assert (found - alpha).abs().max() < 0.15
