"""Keep TF32 out of the solvers' products. Most training scripts turn it on, and it has 10 bits."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_lock = threading.Lock()
# The setting is the process's own, so the first call in changes it, and the last one out puts it back.
_inside, _before = 0, None


def _setting() -> tuple[str, Any]:
    """Its name in this release of PyTorch, and its value for full precision."""
    is_new = hasattr(torch.backends, "fp32_precision")
    return ("fp32_precision", "ieee") if is_new else ("allow_tf32", False)


@contextmanager
def exact_products() -> Iterator[None]:
    global _inside, _before
    products, (name, exact) = torch.backends.cuda.matmul, _setting()
    with _lock:
        if _inside == 0 and (found := getattr(products, name)) in ("tf32", True):
            _before = found
            setattr(products, name, exact)
        _inside += 1
    try:
        yield
    finally:
        with _lock:
            _inside -= 1
            if _inside == 0 and _before is not None:
                setattr(products, name, _before)
                _before = None
