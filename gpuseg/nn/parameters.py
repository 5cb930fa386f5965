"""Parameters that know their initial values, however their model was built."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from gpuseg.core.errors import InputError

# A positive parameter stays within this many powers of e from 1, so that no step overflows.
_MAX_LOG = 12.0
# A share is initialised at least this far from 0 and 1, so that its logit is finite.
_SHARE_MARGIN = 1e-4


class _Placeholder(Tensor):
    """A tensor on the meta device that comes out with its initial values when it is given memory.

    `Module.to_empty` and Hugging Face's `from_pretrained` both do that by `torch.empty_like`. The
    latter then initialises only the kinds of module that it knows.
    """

    initial: Tensor | None = None

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **(kwargs or {}))
        if func is torch.empty_like and args[0].initial is not None:
            result.copy_(args[0].initial)
        return result


class _PlaceholderParameter(_Placeholder, nn.Parameter):
    pass


class Resettable(nn.Module):
    """A module whose own tensors are made by `_register`."""

    def _register(self, name: str, initial: Tensor, *, is_learned: bool = True) -> None:
        """On the default device. `initial` is on the CPU, so that it has values."""
        vars(self).setdefault("_initial", {})[name] = initial
        value = initial.to(torch.get_default_device(), copy=True)
        if value.is_meta:
            kind = _PlaceholderParameter if is_learned else _Placeholder
            value = Tensor._make_subclass(kind, value, is_learned)
            value.initial = initial
        elif is_learned:
            value = nn.Parameter(value)
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Give all parameters and buffers the values that they were built with."""
        if "_initial" not in vars(self):
            raise InputError("an earlier release pickled this layer; build a new one instead")
        for name, initial in vars(self)["_initial"].items():
            getattr(self, name).copy_(initial)
        for child in self.children():
            if isinstance(child, Resettable):
                child.reset_parameters()


def _on_host(start: float | list[float]) -> Tensor:
    return torch.tensor(start, dtype=torch.get_default_dtype(), device="cpu")


class Positive(Resettable):
    """Numbers above 0, learned through their logarithm. Call it to get them."""

    log: Tensor

    def __init__(self, start: float | list[float]) -> None:
        super().__init__()
        self._register("log", _on_host(start).log())

    def forward(self, like: Tensor | None = None) -> Tensor:
        log = self.log if like is None else self.log.to(like)
        return log.clamp(-_MAX_LOG, _MAX_LOG).exp()


class Share(Resettable):
    """Numbers between 0 and 1, learned through their logit. Call it to get them."""

    logit: Tensor

    def __init__(self, start: float | list[float]) -> None:
        super().__init__()
        self._register("logit", _on_host(start).logit(_SHARE_MARGIN))

    def forward(self, like: Tensor | None = None) -> Tensor:
        logit = self.logit if like is None else self.logit.to(like)
        return logit.sigmoid()
