"""16- and 32-bit pictures meet no operator that the oldest PyTorch that we allow lacks for them."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpuseg
from gpuseg import video
from gpuseg.ops.indexing import indexed
from tests.contract.methods import METHODS, strokes
from tests.scenes import photo, rand

WIDE = (torch.uint16, torch.uint32, torch.uint64)
# As tried on PyTorch 2.5.0.
LACKING = ("index", "gather", "where")


class OldOperators(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in LACKING:
            assert not any(getattr(x, "dtype", None) in WIDE for x in tree_leaves(args)), function
        return function(*args, **(kwargs or {}))


@pytest.fixture(autouse=True)
def _old_operators():
    with gpuseg.use_backend("torch"), OldOperators():
        yield


pytestmark = pytest.mark.filterwarnings("ignore::gpuseg.ConvergenceWarning")


def picture(dtype=torch.uint16, channels=3):
    """With values past the signed range, and a corner missing."""
    values = photo(24, 28).clamp(0, 1).repeat(3, 1, 1)[:channels]
    valid = torch.ones(24, 28, dtype=torch.bool)
    valid[-3:, -3:] = False
    return gpuseg.Raster((values * 65535).to(dtype), "CYX", valid=valid)


@pytest.mark.parametrize("dtype", [np.uint16, np.uint32, np.uint64])
def test_indexed_is_numpys_indexing(dtype):
    values = ~np.arange(12, dtype=dtype).reshape(3, 4)
    rows, columns = torch.tensor([2, 0]), torch.tensor([1, 3])
    found = indexed(torch.from_numpy(values).T, columns, rows)
    assert found.tolist() == values[[2, 0], [1, 3]].tolist()


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_every_method_takes_16_bits(method, monkeypatch):
    monkeypatch.setattr("gpuseg.pipelines.hierarchy.defaults.EMBEDDING_PIXELS", 120)
    method.run(picture(), max_iter=2)


@pytest.mark.parametrize("dtype", [torch.uint16, torch.uint32])
def test_many_bands_are_classified_as_their_signed_values_are(dtype):
    ours, signed = (picture(kind, channels=7) for kind in (dtype, torch.int32))
    labels = [gpuseg.classify(x, strokes(x), max_iter=2).labels for x in (ours, signed)]
    assert torch.equal(*labels)


@pytest.mark.parametrize(
    "call",
    [
        lambda image: gpuseg.sat(image, 2, tile=16, max_iter=2),
        lambda image: gpuseg.matte(image, torch.as_tensor(strokes(image) == 1)),
        lambda image: gpuseg.refine(rand(2, 24, 28), image),
        lambda image: list(video.segment([image] * 3, 2)),
        lambda image: list(video.moving_objects([image] * 3)),
        lambda image: list(video.foreground([image] * 2)),
    ],
    ids=["tiles", "matte", "refine", "regions", "moving", "text"],
)
def test_the_other_pipelines_take_16_bits(call):
    call(picture())


def test_patches_with_missing_data_are_left_out():
    patches = (rand(9, 4, 4) * 65535).numpy().astype(np.uint16)
    missing = np.zeros(patches.shape, bool)
    missing[0, 0, 0] = True
    given = np.ma.array(patches, mask=missing), patches[1:]
    assert torch.equal(*(gpuseg.learn_subspace(x, 2, max_iter=2).atoms for x in given))
