"""Numba kernels take any arguments as far as mypy can see, so their signatures are checked here."""

import importlib
import inspect
import pkgutil
import typing

import pytest

import gpuseg_kernels
from gpuseg_kernels.interface import Operator
from gpuseg_kernels.launch.cpu import kernel

PACKAGES = [
    importlib.import_module(f"gpuseg_kernels.{found.name}")
    for found in pkgutil.iter_modules(gpuseg_kernels.__path__)
]
OPERATORS = {
    name: value
    for package in PACKAGES
    for name, value in vars(package).items()
    if isinstance(value, Operator) and value.cpu
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_numba_kernels_take_the_arguments_of_their_interface(name):
    load = OPERATORS[name].cpu
    methods = inspect.getmembers(typing.get_type_hints(load)["return"], inspect.isfunction)
    stated = {
        function: list(inspect.signature(method).parameters)[1:]
        for function, method in methods
        if not function.startswith("_")
    }
    assert stated
    for function, arguments in stated.items():
        written = getattr(load(), function)
        written = written.function if isinstance(written, kernel) else written
        assert [x for x in inspect.signature(written).parameters if x != "thread"] == arguments
