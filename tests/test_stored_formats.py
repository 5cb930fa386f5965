"""Files that users have saved must keep opening. Add files to `stored/`; never replace one."""

from pathlib import Path

import numpy as np
import pytest
import torch

import gpuseg
from tests.scenes import agreement, disc, net, photo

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


@pytest.mark.parametrize("version", [1, 2])
def test_a_pixel_classifier_gives_the_answers_that_it_gave(version):
    model = gpuseg.PixelClassifier.load(STORED / f"classifier-{version}.safetensors")
    image = photo(noise=0.2, seed=3) if version == 1 else net((40, 48), 1)[0].expand(3, -1, -1)
    found = gpuseg.classify(image, model=model).field[0, ::4, ::4]
    np.testing.assert_allclose(
        found, np.load(STORED / f"classifier-{version}-field.npy"), atol=2e-3
    )
