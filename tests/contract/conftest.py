import pytest

from tests.contract.methods import METHODS


@pytest.fixture(params=METHODS, ids=lambda method: method.name)
def method(request, monkeypatch):
    monkeypatch.setattr("gpuseg.pipelines.hierarchy.defaults.EMBEDDING_PIXELS", 120)
    return request.param
