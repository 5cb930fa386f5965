import numpy as np
import pytest
import torch
from scipy.special import log_softmax
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

import gpuseg
from gpuseg.storage import serialization

WINE, KINDS = datasets.load_wine(return_X_y=True)


@pytest.mark.parametrize("l1", [0.3, 3.0])
def test_the_objective_and_the_zeros_are_scikit_learns(l1):
    features = scale(WINE) + 1

    def objective(model):
        weights = np.asarray(model.coef_)
        logs = log_softmax(features @ weights.T + np.asarray(model.intercept_), 1)
        return l1 * np.abs(weights).sum() - logs[np.arange(len(KINDS)), KINDS].sum()

    peer = LogisticRegression(C=1 / l1, l1_ratio=1, solver="saga", tol=1e-8, max_iter=50_000)
    ours = gpuseg.Lorsal(l1=l1, kernel="linear", standardize=False).fit(features, KINDS)
    assert objective(ours) == pytest.approx(objective(peer.fit(features, KINDS)), rel=1e-3)
    assert abs(int((ours.coef_ == 0).sum()) - (peer.coef_ == 0).sum()) <= 1


def test_it_serves_in_scikit_learns_tools_and_rbf_bends():
    rings = datasets.make_circles(200, noise=0.08, factor=0.5, random_state=0)
    linear, rbf = (
        cross_val_score(
            make_pipeline(StandardScaler(), gpuseg.Lorsal(kernel=kernel)), *rings, cv=2
        ).mean()
        for kernel in ("linear", "rbf")
    )
    assert linear < 0.7 < 0.97 < rbf


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_names_survive_saving_and_chunks_change_nothing(tmp_path, monkeypatch, kernel):
    names = np.array(["barolo", "grignolino", "barbera"])[KINDS]
    model = gpuseg.Lorsal(kernel=kernel).fit(WINE, names)
    expected = model.predict_proba(WINE)
    model.save(tmp_path / "wine.safetensors")
    monkeypatch.setattr("gpuseg.methods.lorsal.model._BLOCK_VALUES", 100)
    loaded = gpuseg.Lorsal.load(tmp_path / "wine.safetensors")
    np.testing.assert_allclose(loaded.predict_proba(torch.tensor(WINE)), expected, atol=1e-9)
    assert loaded.score(WINE, names) > 0.99


def test_one_class_and_constant_features():
    assert gpuseg.Lorsal().fit(np.ones((4, 2)), [5] * 4).predict(np.zeros((2, 2))).tolist() == [
        5,
        5,
    ]
    found = gpuseg.Lorsal().fit(np.ones((4, 2)), [0, 1, 1, 1]).predict_proba(np.ones((1, 2)))
    np.testing.assert_allclose(found, [[0.25, 0.75]], atol=1e-3)


def test_misuse_is_named(tmp_path):
    with pytest.raises(gpuseg.InputError, match="not been fitted"):
        gpuseg.Lorsal().predict(WINE)
    with pytest.raises(gpuseg.InputError, match="178 rows"):
        gpuseg.Lorsal().fit(WINE, KINDS[1:])
    with pytest.raises(gpuseg.InputError, match="12 columns"):
        gpuseg.Lorsal(kernel="linear").fit(WINE, KINDS).predict(WINE[:, 1:])
    serialization.save(tmp_path / "new", "a Lorsal model", 99, {}, {})
    with pytest.raises(gpuseg.InputError, match="version 99"):
        gpuseg.Lorsal.load(tmp_path / "new")
    with pytest.raises(gpuseg.InputError, match="holds a Lorsal model, not a pixel classifier"):
        gpuseg.PixelClassifier.load(tmp_path / "new")
