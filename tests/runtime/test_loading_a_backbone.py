"""Loading a network leaves the caller's process as it was."""

import pytest
import torch

import gpuseg


def test_the_random_state_and_the_hubs_progress_bars_are_kept(tmp_path):
    transformers = pytest.importorskip("transformers")
    from huggingface_hub import utils as hub

    config = transformers.ViTConfig(
        hidden_size=8, num_hidden_layers=1, num_attention_heads=1, intermediate_size=8
    )
    # Without the pooling layer, whose weights the loader then draws.
    transformers.ViTModel(config, add_pooling_layer=False).save_pretrained(tmp_path)
    before = torch.get_rng_state()
    hub.disable_progress_bars()
    try:
        gpuseg.Backbone(tmp_path)
        assert hub.are_progress_bars_disabled()
    finally:
        hub.enable_progress_bars()
    assert torch.equal(torch.get_rng_state(), before)
