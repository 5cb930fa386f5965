import pytest
import torch

import gpuseg
from benchmarks.relocation import relocate
from gpuseg.image import inputs
from tests.contract.methods import assert_alike, strokes, tensors
from tests.scenes import photo

BATCH = torch.stack([photo(12, 14, noise=0.04 * n, seed=n) for n in (1, 2, 3)])


@pytest.fixture
def room_for(monkeypatch):
    """Makes the device hold at most so many samples."""
    real = inputs.as_float

    def limit(samples):
        def as_float(tensor):
            if len(tensor) > samples:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return real(tensor)

        monkeypatch.setattr(inputs, "as_float", as_float)

    return limit


@pytest.mark.parametrize(
    "call",
    [
        lambda: gpuseg.sat(
            BATCH, 2, fidelity=torch.tensor([3.0, 9.0, 27.0]), blur=torch.ones(3, 3)
        ),
        lambda: gpuseg.segsalsa(BATCH, guide=BATCH),
        lambda: gpuseg.segsalsa(BATCH, guide=BATCH[0], weight=torch.tensor([0.5])),
        lambda: gpuseg.dncut(BATCH, torch.from_numpy(strokes(BATCH)).expand(3, -1, -1)),
        lambda: gpuseg.foreground(BATCH),
    ],
)
def test_a_batch_that_does_not_fit_is_split(call, room_for):
    whole = tensors(call())
    room_for(1)
    for name, value in tensors(call()).items():
        assert value.shape == whole[name].shape
        if value.numel():
            assert_alike(value, whole[name])


def test_one_picture_that_does_not_fit_is_told_the_way_out(room_for):
    room_for(0)
    with pytest.raises(torch.OutOfMemoryError, match=r"sat does not fit.*tile=1024.*CUDA out of"):
        gpuseg.sat(BATCH, 2)


def test_the_device_flag_sends_methods_and_layers_to_the_device(monkeypatch):
    seen = []
    monkeypatch.setattr(
        gpuseg, "smooth", lambda image: seen.append((image.device.type, image.shape))
    )
    monkeypatch.setattr(
        gpuseg.nn.Smooth, "_in_units", lambda _, x, __: torch.tensor(float(x.is_meta))
    )
    relocate("meta", monkeypatch.setattr)
    gpuseg.smooth(photo().permute(1, 2, 0).numpy())
    assert seen == [("meta", (3, 40, 48))]
    assert gpuseg.nn.Smooth()(BATCH) == 1
