"""Files that users have saved must keep opening. Add files to `stored/`; never replace one."""

from pathlib import Path

import numpy as np
import torch

import gpuseg
from tests.scenes import agreement, disc, photo

STORED = Path(__file__).parent / "stored"


def test_a_lorsal_model_of_version_1():
    model = gpuseg.Lorsal.load(STORED / "lorsal-1.safetensors")
    assert model.predict(np.array([[0.1], [0.9], [2.1]])).tolist() == ["rim", "core", "rim"]


def test_a_pixel_classifier_of_version_1():
    model = gpuseg.PixelClassifier.load(STORED / "classifier-1.safetensors")
    result = gpuseg.classify(photo(seed=3), model=model)
    assert agreement(result.probabilities.argmax(0) == 0, disc()) > 0.97


def test_a_subspace_of_version_1():
    ramp = torch.linspace(0, 1, 8).expand(8, 8)
    atoms = gpuseg.Subspace.load(STORED / "subspace-1.safetensors").atoms
    torch.testing.assert_close(atoms, (ramp / ramp.norm())[None], atol=1e-3, rtol=0)
