"""The fields of a pydicom dataset, as files really state them: empty, padded or misspelt.

Text is taken from an element's own bytes, since pydicom warns or raises as it converts an odd one.
"""

from typing import Any

import numpy as np

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array


def text(dataset: Any, name: str) -> str:
    """A text field without its padding. It is "" if it is absent, empty or cut short."""
    element = dataset.get_item(name)
    if element is None or element.value is None:
        return ""
    if not isinstance(element.value, bytes):
        values = element.value if element.VM > 1 else [element.value]
        return "\\".join(map(str, values))
    if element.is_raw and len(element.value) < element.length:
        return ""
    return element.value.decode("latin-1").strip("\0 ")


def decimals(dataset: Any, name: str, count: int) -> Array | None:
    """A decimal or integer string as exactly `count` finite numbers, or else None."""
    # Some writers follow their locale, and put a comma for the point.
    entries = text(dataset, name).replace(",", ".").rstrip("\\").split("\\")
    return _finite(entries, count)


def decimal(dataset: Any, name: str) -> float | None:
    numbers = decimals(dataset, name, 1)
    return None if numbers is None else float(numbers[0])


def essential_decimal(dataset: Any, name: str, default: float) -> float:
    """A number that the pixels depend on. It may be left out or empty, but not unreadable."""
    number = decimal(dataset, name)
    if number is not None:
        return number
    if stated := text(dataset, name):
        raise InputError(f"its {name} is {stated[:20]!r}, which is not a number")
    return default


def binary(dataset: Any, name: str, count: int | None = None) -> Array | None:
    """A field of binary numbers, if it has `count` of them or that is None."""
    value = dataset.get(name)
    return None if value is None else _finite(value, count)


def binary_number(dataset: Any, name: str) -> float | None:
    numbers = binary(dataset, name, 1)
    return None if numbers is None else float(numbers[0])


def count(dataset: Any, name: str) -> int:
    """A binary field that the pixels depend on, or 0 if it is absent or empty."""
    value = dataset.get(name) or 0
    if not isinstance(value, int) or value < 0:
        raise InputError(f"its {name} is damaged")
    return value


def _finite(value: object, count: int | None) -> Array | None:
    try:
        numbers = np.array(value, np.float64).ravel()
    except (TypeError, ValueError):
        return None
    if count not in (None, len(numbers)) or not np.isfinite(numbers).all():
        return None
    return numbers


def functional_group(dataset: Any, frame: int, name: str) -> Any:
    """A frame's fields of one kind: in an enhanced file's groups, or else at the top level."""
    for key, index in (
        ("PerFrameFunctionalGroupsSequence", frame),
        ("SharedFunctionalGroupsSequence", 0),
    ):
        groups = dataset.get(key) or ()
        if index < len(groups) and groups[index].get(name):
            return groups[index].get(name)[0]
    return dataset
