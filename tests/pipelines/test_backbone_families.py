"""Small, untrained networks of each family, saved and loaded as a user's would be."""

import json

import pytest
import torch
from safetensors.torch import load_file, save_file

import gpuseg
from gpuseg.backbones.identity import Identity, weights_digest
from tests.contract.methods import strokes
from tests.scenes import photo

transformers = pytest.importorskip("transformers")
timm = pytest.importorskip("timm")

SMALL = {
    "hidden_size": 32,
    "num_hidden_layers": 4,
    "num_attention_heads": 2,
    "intermediate_size": 32,
}
TOWERS = {"text_config": SMALL, "vision_config": SMALL}
STAGES = {"hidden_sizes": [4, 8, 16, 32], "depths": [1] * 4}
FAMILIES = {
    "ViT": SMALL,
    "DeiT": SMALL,
    "Beit": SMALL,
    "Dinov2": SMALL,
    "Dinov2WithRegisters": SMALL,
    "CLIP": TOWERS,
    "Siglip": TOWERS,
    "Swin": {"embed_dim": 4, "depths": [1] * 4, "num_heads": [1] * 4},
    "ConvNext": STAGES,
    "ResNet": STAGES,
}


def build(family):
    config = getattr(transformers, f"{family}Config")(**FAMILIES[family])
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return transformers.AutoModel.from_config(config)


def check_layout(backbone, width):
    """A stripe changes the features of the columns under it, in every row."""
    plain = photo(120, 240, noise=0).mean((1, 2), keepdim=True).expand(3, 120, 240)
    striped = plain.clone()
    striped[:, :, 160:200] = torch.tensor([1.0, 0, 0])[:, None, None]
    first, second = backbone.embed(torch.stack([plain, striped]))
    assert first.shape == (width, 12, 24)
    assert 14 <= (first - second).norm(dim=0).mean(0).argmax() <= 21


@pytest.mark.parametrize("family", FAMILIES)
def test_a_hugging_face_model_gives_features_in_their_places(family, tmp_path):
    build(family).save_pretrained(tmp_path)
    check_layout(gpuseg.Backbone(tmp_path, tokens=288), 32)


@pytest.mark.parametrize(
    ("name", "width"), [("vit_tiny_patch16_224", 192), ("swin_tiny_patch4_window7_224", 768)]
)
def test_a_timm_model_of_a_fixed_size_does_too(name, width, tmp_path):
    model = timm.create_model(name)
    save_file(model.state_dict(), tmp_path / "model.safetensors")
    config = {"architecture": name, "num_classes": 1000, "pretrained_cfg": model.pretrained_cfg}
    (tmp_path / "config.json").write_text(json.dumps(config))
    for source in model, tmp_path:
        check_layout(gpuseg.Backbone(source, tokens=288), width)


def test_maps_with_their_channels_last_are_turned():
    class Last(torch.nn.Conv2d):
        def forward(self, image):
            return super().forward(image).permute(0, 2, 3, 1)

    check_layout(gpuseg.Backbone(Last(3, 40, 16, 16), tokens=288), 40)


def test_it_stops_at_a_block():
    network, later = build("Dinov2").eval(), []
    backbone, crops = gpuseg.Backbone(network), photo(28, 42)[None]
    network.encoder.layer[2].register_forward_hook(lambda *_: later.append(1))
    found = backbone.embed(crops, tokens=6, blocks=2)
    assert (backbone.blocks, later) == (4, [])
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    wanted = network((crops - mean) / deviation, output_hidden_states=True).hidden_states[2][:, 1:]
    torch.testing.assert_close(found.flatten(2).mT, torch.nn.functional.normalize(wanted, dim=2))
    with pytest.raises(gpuseg.InputError, match="plain transformer"):
        gpuseg.Backbone(build("Swin")).embed(crops, blocks=1)


@pytest.mark.parametrize("fault", ["prefix", "one missing", "cut short"])
def test_weights_that_do_not_fit_are_refused(fault, tmp_path):
    build("Dinov2").save_pretrained(tmp_path)
    path = tmp_path / "model.safetensors"
    weights = {name: value.clone() for name, value in load_file(path).items()}
    if fault == "prefix":
        weights = {f"teacher.{name}": value for name, value in weights.items()}
    if fault == "one missing":
        del weights["embeddings.position_embeddings"]
    save_file(weights, path, {"format": "pt"})
    if fault == "cut short":
        path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(gpuseg.InputError, match="cannot load the backbone"):
        gpuseg.Backbone(tmp_path)


def test_a_classifier_without_a_pooler_has_one_digest(tmp_path):
    transformers.ViTForImageClassification(transformers.ViTConfig(**SMALL)).save_pretrained(
        tmp_path
    )
    first = repr(gpuseg.Backbone(tmp_path))
    torch.rand(1)
    assert repr(gpuseg.Backbone(tmp_path)) == first


def test_a_stated_normalisation_is_used_but_not_for_a_model_that_learned_without(tmp_path):
    build("ViT").save_pretrained(tmp_path)
    earlier = gpuseg.Backbone(tmp_path, tokens=20)
    assert Identity.parse(repr(earlier)).digest == weights_digest(earlier._network)
    result = gpuseg.classify(photo(), strokes(photo()), backbone=earlier)
    stated = {"image_mean": [0.5] * 3, "image_std": [0.5] * 3}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(stated))

    backbone, seen = gpuseg.Backbone(tmp_path, tokens=20), []
    backbone._network.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    backbone.embed(torch.ones(1, 3, 8, 8))
    torch.testing.assert_close(seen[0], torch.ones_like(seen[0]))
    again = gpuseg.classify(photo(), model=result.model, backbone=backbone)
    torch.testing.assert_close(again.probabilities, result.probabilities, atol=1e-4, rtol=0)
