"""Every public method, as a function of one picture. A new method joins the suite here."""

import dataclasses
from collections.abc import Callable

import torch

import gpuseg


@dataclasses.dataclass(frozen=True)
class Method:
    name: str
    run: Callable
    # The field that is continuous in the input, if there is one.
    soft: str | None = None
    # Fields that are pictures in the input's units.
    pictures: tuple[str, ...] = ()
    volumes: bool = False

    def answer(self, image, **options):
        """The field that users look at."""
        result = self.run(image, **options)
        name = next((name for name in ("labels", "mask") if hasattr(result, name)), self.soft)
        return getattr(result, name)


METHODS = [
    Method("smooth", gpuseg.smooth, "image", ("image",), volumes=True),
    Method(
        "sat",
        lambda image, **options: gpuseg.sat(image, 2, **options),
        "smoothed",
        ("smoothed", "piecewise"),
        volumes=True,
    ),
]


def tensors(result):
    values = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return {name: value for name, value in values.items() if isinstance(value, torch.Tensor)}


def assert_alike(first, second):
    """Equal but for rounding, which may move a few edge pixels."""
    assert first.shape == second.shape
    differs = (first - second).abs() > 2e-3 if first.is_floating_point() else first != second
    assert first.isfinite().all()
    assert second.isfinite().all()
    assert differs.float().mean() < 0.003
