"""A real training step after other libraries' networks."""

import pytest
import torch
from torch.nn import functional

import gpuseg
from tests.scenes import disc, photo

pytestmark = pytest.mark.filterwarnings("ignore")
IMAGES = torch.stack([photo(64, 64, seed=seed) for seed in (0, 1)])
SCRIBBLES = ((1 + disc(64, 64)) * (torch.arange(64) % 16 == 0)).expand(2, -1, -1)


def objective(logits, refine):
    logs = refine(logits, IMAGES)
    on_scribbles = functional.nll_loss(logs, SCRIBBLES - 1, ignore_index=-1)
    return on_scribbles + gpuseg.nn.ScribbleLoss()(logits, IMAGES, SCRIBBLES)


def segformer():
    transformers = pytest.importorskip("transformers")
    config = transformers.SegformerConfig(
        depths=[1] * 4, hidden_sizes=[8] * 4, num_attention_heads=[1] * 4, decoder_hidden_size=8
    )
    model = transformers.SegformerForSemanticSegmentation(config)
    return model, lambda: model(IMAGES).logits


def unet():
    smp = pytest.importorskip("segmentation_models_pytorch")
    model = smp.Unet(
        "mobilenet_v2", encoder_depth=3, encoder_weights=None, decoder_channels=(8, 8, 8), classes=2
    )
    return model, lambda: model(IMAGES)


@pytest.mark.parametrize("build", [segformer, unet])
def test_a_network_learns_through_a_layer_and_the_loss(build):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        (model, logits), refine = build(), gpuseg.nn.Refine(1)
        optimizer = torch.optim.Adam([*model.parameters(), *refine.parameters()], 0.01)
        losses = []
        for _ in range(25):
            optimizer.zero_grad()
            losses.append(objective(logits(), refine))
            losses[-1].backward()
            optimizer.step()
    assert losses[-1] < losses[0] / 2


def test_lightning_trains_in_mixed_precision_and_restores_a_checkpoint(tmp_path):
    lightning = pytest.importorskip("lightning")

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network, self.refine = torch.nn.Conv2d(3, 2, 4, 4), gpuseg.nn.Refine(1)

        def training_step(self, batch, index):
            return objective(self.network(batch), self.refine)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    model = Model()
    trainer = lightning.Trainer(
        accelerator="cpu", precision="bf16-mixed", max_epochs=1, logger=False,
        enable_progress_bar=False, enable_model_summary=False, default_root_dir=tmp_path,
    )  # fmt: skip
    trainer.fit(model, torch.utils.data.DataLoader([IMAGES] * 3, batch_size=None))
    restored = Model.load_from_checkpoint(next(tmp_path.rglob("*.ckpt")))
    assert restored.refine.strength().equal(model.refine.strength())
    assert model.refine.strength() != gpuseg.nn.Refine(1).strength()
