"""See what would stall a GPU, without one."""

import re

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_READS = ("_local_scalar_dense", "nonzero", "_unique2", "masked_select", "_linalg_check_errors")


class HostTraffic(TorchDispatchMode):
    """Lists the operations that read a value, or that join CPU tensors with CUDA ones."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        result = function(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        mixed = len({x.device.type for x in tensors if x.ndim}) > 1
        made_on_host = name == "lift_fresh" and result.ndim
        if name in _READS or mixed or made_on_host:
            self.seen.append(name)
        return result


class NoFloat64OnDevice(TorchDispatchMode):
    """Fails on the type that Apple's GPUs lack."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            assert tensor.dtype != torch.float64 or tensor.device.type == "cpu", function
        return result


PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


class ReducedProducts(TorchDispatchMode):
    """Lists the products and convolutions that a GPU would take in TF32."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, settings = function.overloadpacket.__name__, None
        # Tensor cores take no vectors.
        if name in PRODUCTS and min(*args[-2].shape[-2:], args[-1].shape[-1]) > 1:
            settings = torch.backends.cuda.matmul
        if name.startswith("convolution"):
            settings = getattr(torch.backends.cudnn, "conv", torch.backends.cudnn)
        if settings and args[0].dtype == torch.float32:
            is_new = hasattr(settings, "fp32_precision")
            if settings.fp32_precision == "tf32" if is_new else settings.allow_tf32:
                self.seen.add(name)
        return function(*args, **(kwargs or {}))


# From the list in `torch.use_deterministic_algorithms`, and those that its older releases refuse.
_REFUSED = re.compile(
    r"(_?adaptive_(avg|max)_pool.d|avg_pool3d|max_pool3d.*|reflection_pad.d|grid_sampler_.d"
    r"|_?upsample_(?!nearest).*)_backward\.|(nan)?median\.dim|kthvalue|histc|put_?\.|nll_loss2d"
)


class Unrepeatable(TorchDispatchMode):
    """Lists the operations that CUDA refuses in deterministic mode."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = str(function).removeprefix("aten.")
        is_weighted = name.startswith("bincount") and len(args) > 1 and args[1] is not None
        is_running = name.startswith("cumsum") and args[0].is_floating_point()
        if _REFUSED.match(name) or is_weighted or is_running:
            self.seen.add(name)
        return function(*args, **(kwargs or {}))
