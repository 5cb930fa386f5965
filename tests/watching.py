"""See what would stall a GPU, without one."""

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
