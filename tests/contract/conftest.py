import pytest

from tests.contract.methods import METHODS


@pytest.fixture(params=METHODS, ids=lambda method: method.name)
def method(request):
    return request.param
