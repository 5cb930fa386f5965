"""`gpuseg doctor`."""

import contextlib
import importlib.util
import os
import platform
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

import gpuseg
from gpuseg.cli import options

if TYPE_CHECKING:
    import torch

_PACKAGES = ("torch", "triton", "numba", "numpy", "av")
_EXTRAS = {
    "backbone": ("transformers", "timm"),
    "flow": ("cv2",),
    "formats": ("h5py", "nibabel", "spectral"),
    "dicom": ("pydicom", "nibabel"),
    "heic": ("pillow_heif",),
    "pdf": ("pypdfium2",),
    "paint": ("starlette", "uvicorn"),
    "cluster": ("distributed",),
}


def doctor(
    device: Annotated[str | None, typer.Option(help="Check only this one.  [default: all]")] = None,
    benchmark: Annotated[
        bool,
        typer.Option(
            "--benchmark",
            help="Also try each method and layer: against the CPU, under TF32, in deterministic "
            "mode and in a CUDA graph, and time it. This takes a few minutes.",
        ),
    ] = False,
) -> None:
    """Print versions and devices, check each kernel against plain PyTorch, and time both."""
    if benchmark:  # Older cuBLAS repeats itself only with this, which it reads once.
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    import torch

    print(f"gpuseg {gpuseg.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {_version(name)}" for name in _PACKAGES))
    for extra, modules in _EXTRAS.items():
        missing = [name for name in modules if importlib.util.find_spec(name) is None]
        print(f"extra {extra}: " + (f"lacks {', '.join(missing)}" if missing else "installed"))
    if not torch.cuda.is_available():
        print("cuda: no device, so its checks are skipped")
    names = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    names += ["mps"] * torch.backends.mps.is_available()
    devices = [options.open_device(name) for name in ([device] if device else names)]
    sound = [_examine(one) for one in devices]
    if benchmark:
        sound += [_prove(one) for one in [x for x in devices if x.type != "cpu"] or devices]
    if not all(sound):
        raise typer.Exit(1)


def probes() -> list[str]:
    """The kernel modules that have a check. Importing a method or layer names those of its kernels."""
    from gpuseg.runtime import backend

    _ = [getattr(gpuseg, name) for name in gpuseg.__all__]
    return sorted(backend.PROBES)


def _version(package: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "is not installed"


def _examine(device: "torch.device") -> bool:
    import torch

    from gpuseg.core import execution
    from gpuseg.runtime import backend

    about = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    threads = f", {torch.get_num_threads()} threads" * (device.type == "cpu")
    print(f"\n{device}: {about}{threads}", flush=True)
    name = "numba" if device.type == "cpu" and execution.backend_name() != "triton" else "triton"
    if obstacle := backend.unavailable_reason(name, device):
        print(f"  back end: torch, since {name} {obstacle}")
        return True
    print(f"  back end: {name}")
    faults = {module: backend.disagreement(module, name, device) for module in probes()}
    for module, fault in faults.items():
        print(f"  {module}: " + (f"FAILED, {fault}" if fault else "agrees with plain PyTorch"))
    if not any(faults.values()) and not (name == "triton" and device.type == "cpu"):
        side = 256 if device.type == "cpu" else 1024
        image = torch.rand(3, side, side, generator=torch.Generator().manual_seed(0)).to(device)
        for method in (gpuseg.smooth, gpuseg.segsalsa):
            fused, plain = (_time(method, image, chosen) for chosen in (name, "torch"))
            print(f"  {method.__name__}, 10 steps on 3×{side}×{side}: {fused} fused, {plain} plain")
    return not any(faults.values())


def _prove(device: "torch.device") -> bool:
    import torch

    from gpuseg.cli import device_benchmark, workloads

    height, width = workloads.SIZE
    print(f"\nDefault calls on {device} at {width}×{height}, and layers with their backward pass.")
    print("A number is a relative error, or the share of labels that differ.\n")
    there, here = (workloads.workloads(1, (height, width), x) for x in (device, "cpu"))
    is_sound = True
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        for row in device_benchmark.rows(there, here, device):
            print(row, flush=True)
            is_sound &= row.is_sound
    return is_sound


def _time(method: "Callable[..., gpuseg.Result]", image: "torch.Tensor", backend: str) -> str:
    from gpuseg.cli import device_benchmark

    with gpuseg.use_backend(backend):
        return device_benchmark.timed(lambda: method(image, tol=0, max_iter=10).iterations)
