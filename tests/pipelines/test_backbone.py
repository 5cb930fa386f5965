"""A synthetic network stands in for a backbone, but for the tests that load a real one."""

import pickle
import subprocess
import sys

import pytest
import torch
from skimage import data

import gpuseg
from gpuseg import jobs
from gpuseg.metrics import iou
from tests.contract.methods import strokes
from tests.scenes import agreement, disc, photo, rand, randn


def network(seed=0):
    """Tokens that tell colours apart."""
    layer = torch.nn.Conv2d(3, 32, 8, 8)
    layer.weight.data = randn(32, 3, 1, 1, seed=seed).expand(-1, -1, 8, 8) / 64
    layer.bias.data = randn(32, seed=seed + 1)
    return layer


def loaded(source, **options):
    try:
        return gpuseg.Backbone(source, **options)
    except (ImportError, gpuseg.InputError) as error:
        pytest.skip(f"{source} cannot be loaded here: {error}")


CALLS = {
    "cutout": lambda x, **o: gpuseg.cutout(x, strokes(x), **o).mask,
    "box": lambda x, **o: gpuseg.cutout(x, box=(16, 12, 80, 70), **o).mask,
    "no prompt": lambda x, **o: gpuseg.cutout(x, **o).mask,
    "classify": lambda x, **o: gpuseg.classify(x, strokes(x), **o).labels == 1,
    "dncut": lambda x, **o: gpuseg.dncut(x, strokes(x), **o).labels == 1,
    "ncut": lambda x, **o: gpuseg.ncut(x, 2, **o).labels == 1,
    "pfe_segment": lambda x, **o: gpuseg.pfe_segment(x, 2, working_pixels=900, **o).labels == 1,
    "hierarchy": lambda x, **o: gpuseg.hierarchy(x, **o).cut(regions=2) == 1,
}


@pytest.mark.parametrize("call", CALLS)
def test_each_method_finds_the_disc_in_a_batch_with_missing_data(call):
    valid = torch.arange(96).expand(80, 96) < 90
    batch = torch.stack([photo(80, 96), photo(80, 96, seed=1)]).where(valid, torch.nan)
    found = CALLS[call](
        gpuseg.Raster(batch, valid=valid), backbone=gpuseg.Backbone(network(), tokens=300)
    )
    assert min(iou(x, disc(80, 96)) for x in found) > 0.9


def test_features_are_cached_and_may_be_passed_coarse():
    backbone, calls = gpuseg.Backbone(module := network(), tokens=300), []
    module.register_forward_hook(lambda *_: calls.append(1))
    features = backbone(image := photo(80, 96))
    gpuseg.cutout(image, backbone=backbone)
    assert (len(calls), module.training) == (1, True)
    for name in ("classify", "ncut", "dncut"):
        assert iou(CALLS[name](image, features=features), disc(80, 96)) > 0.78
    with pytest.raises(gpuseg.InputError, match="features has size"):
        gpuseg.ncut(image, 2, features=rand(4, 5, 30))


def test_a_model_and_a_job_know_their_backbone(tmp_path):
    own, other = (gpuseg.Backbone(network(seed), tokens=100) for seed in (0, 5))
    gpuseg.classify(photo(), strokes(photo()), backbone=own).model.save(tmp_path / "model")
    model = gpuseg.PixelClassifier.load(tmp_path / "model")
    again = gpuseg.classify(photo(seed=2), model=model, backbone=pickle.loads(pickle.dumps(own)))
    assert agreement(again.labels == 1, disc()) > 0.97
    for wrong in (None, other):
        with pytest.raises(gpuseg.InputError, match="needs backbone"):
            gpuseg.classify(photo(), model=model, backbone=wrong)
    gpuseg.io.write_image(tmp_path / "a.png", photo())
    tasks = (jobs.Segment(2, method="ncut", backbone=x) for x in (own, own, other))
    assert [jobs.run(x, tmp_path / "a.png", tmp_path / "out").done for x in tasks] == [1, 0, 1]


def test_a_classifier_network_and_any_channels_work():
    from torchvision.models import resnet18

    backbone = gpuseg.Backbone(resnet18(), tokens=30)
    for channels in (1, 2, 7):
        assert backbone((rand(channels, 40, 48) * 60_000).to(torch.uint16)).shape == (512, 5, 6)


def test_transformers_is_not_imported_unless_a_backbone_is_named():
    program = "import sys, gpuseg, torch; gpuseg.ncut(torch.eye(9), 2); print(*sys.modules)"
    assert b"transformers" not in subprocess.check_output([sys.executable, "-c", program]).split()


def test_a_folder_without_weights_is_named(tmp_path):
    pytest.importorskip("transformers")
    with pytest.raises(gpuseg.InputError, match=r"model\.safetensors"):
        gpuseg.Backbone(tmp_path)


@pytest.mark.parametrize("source", ["dinov2", "timm/resnet18.a1_in1k"])
def test_a_real_backbone_finds_the_astronaut(source):
    marks = torch.zeros(256, 256, dtype=torch.int64)
    marks[50:230, 108:112], marks[10:100, 10:14], marks[10:150, 240:244] = 1, 2, 2
    mask = gpuseg.cutout(
        data.astronaut()[::2, ::2], marks, backbone=loaded(source, tokens=400)
    ).mask
    # Her face and her suit; the flag and the shuttle.
    assert mask[[60, 180, 40, 60], [112, 80, 25, 210]].tolist() == [True, True, False, False]


def test_a_real_backbone_keeps_shoulders_that_reach_the_rim_and_doubts_a_texture():
    backbone = loaded("dinov2")
    portrait = gpuseg.cutout(data.astronaut()[:330, 100:360], backbone=backbone)
    assert portrait.mask[[130, 300, 300, 80], [125, 25, 215, 230]].tolist() == [True] * 3 + [False]
    wall = gpuseg.cutout(data.gravel(), backbone=backbone)
    assert wall.confidence < portrait.confidence
    assert [note.kind for note in wall.notes] == ["unsure_subject"]
