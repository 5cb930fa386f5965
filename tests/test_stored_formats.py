"""Files that users have saved must keep opening. Add files to `stored/`; never replace one."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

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


@pytest.mark.parametrize(
    "name", ["Smooth", "SaT", "SegSALSA", "DNCut", "PFE", "Refine", "SparseDecomposition"]
)
def test_a_whole_model_from_torch_save_gives_the_answers_that_it_gave(name):
    model = torch.load(STORED / "model-1.pt", weights_only=False).double()
    answers = load_file(STORED / "model-1-answers.safetensors")
    image = answers["input"]
    arguments = {"DNCut": (image, image[:, :1]), "Refine": (image, image)}.get(name, (image,))
    with torch.no_grad(), gpuseg.use_backend("torch"):
        torch.testing.assert_close(model[name](*arguments), answers[name], rtol=0, atol=1e-5)


def test_pickled_models_bases_and_rasters_give_the_answers_that_they_gave():
    saved = pickle.loads((STORED / "objects-1.pickle").read_bytes())
    image = saved["image"]
    with gpuseg.use_backend("torch"):
        answers = {
            "lorsal": saved["lorsal"].predict_proba(saved["features"]),
            "classifier": gpuseg.classify(image, model=saved["classifier"]).probabilities,
            "subspace": gpuseg.foreground(image, basis=saved["subspace"]).background,
            "raster": gpuseg.smooth(saved["raster"]).image,
        }
    for name, answer in answers.items():
        torch.testing.assert_close(answer, saved[f"{name}_answer"], rtol=0, atol=2e-3)
    assert isinstance(saved["area"], gpuseg.constraints.Area)


def test_weights_of_refine_of_version_2_give_the_answers_that_they_gave():
    stored = load_file(STORED / "refine-2.safetensors")
    logits, image, output = (stored.pop(name) for name in ("logits", "image", "output"))
    layer = gpuseg.nn.Refine(2, reach=0.7)
    layer.load_state_dict(stored)
    torch.testing.assert_close(layer(logits, image).exp(), output.exp(), atol=1e-4, rtol=0)


def test_a_pixel_classifier_of_version_3_gives_the_answers_that_it_gave():
    """It learned from uint16 and has a small class. The picture is uint8."""
    model = gpuseg.PixelClassifier.load(STORED / "classifier-3.safetensors")
    stored = load_file(STORED / "classifier-3-answers.safetensors")
    found = gpuseg.classify(stored["image"], model=model).field[:, ::2, ::2]
    torch.testing.assert_close(found, stored["field"], atol=2e-3, rtol=0)


def test_pickled_results_keep_their_fields_and_their_methods():
    saved = pickle.loads((STORED / "results-1.pickle").read_bytes())
    results = saved["results"]
    results = results.values() if isinstance(results, dict) else results
    by_kind = {type(result).__name__: result for result in results}
    for result in results:
        assert result.notes == ()
        assert all(hasattr(result, field.name) for field in dataclasses.fields(result))
    assert torch.equal(by_kind["HierarchyResult"].cut(regions=2), saved["cut"])
    assert torch.equal(by_kind["SatResult"].recluster(2).labels, saved["reclustered"])


def test_a_pixel_classifier_of_version_4_gives_the_answers_that_it_gave():
    """It evens out the stain."""
    model = gpuseg.PixelClassifier.load(STORED / "classifier-4.safetensors")
    stored = load_file(STORED / "classifier-4-answers.safetensors")
    found = gpuseg.classify(stored["image"], model=model).field[:, ::2, ::2]
    torch.testing.assert_close(found, stored["field"], atol=2e-3, rtol=0)
