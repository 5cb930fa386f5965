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

_TIMED_STEPS = 10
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
    _print_installation()
    names = [device] if device else _device_names()
    devices = [options.open_device(name) for name in names]
    passed = [_examine(each) for each in devices]
    if benchmark:
        passed += [_benchmark(each) for each in _accelerators(devices) or devices]
    if not all(passed):
        raise typer.Exit(1)


def _print_installation() -> None:
    import torch

    print(f"gpuseg {gpuseg.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {_version(name)}" for name in _PACKAGES))
    for extra, modules in _EXTRAS.items():
        missing = [name for name in modules if importlib.util.find_spec(name) is None]
        state = f"lacks {', '.join(missing)}" if missing else "installed"
        print(f"extra {extra}: {state}")
    if not torch.cuda.is_available():
        print("cuda: no device, so its checks are skipped")


def _device_names() -> list[str]:
    import torch

    names = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    if torch.backends.mps.is_available():
        names.append("mps")
    return names


def _accelerators(devices: "list[torch.device]") -> "list[torch.device]":
    return [device for device in devices if device.type != "cpu"]


def probes() -> list[str]:
    """The kernel modules that have a check. Importing a method or layer names those of its kernels."""
    from gpuseg.runtime import backend

    for name in dir(gpuseg):
        getattr(gpuseg, name)
    return sorted(backend.PROBES)


def _version(package: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "is not installed"


def _examine(device: "torch.device") -> bool:
    """Whether every kernel on the device agrees with plain PyTorch."""
    from gpuseg.core import execution
    from gpuseg.runtime import backend

    print(f"\n{device}: {_description(device)}", flush=True)
    name = "numba" if device.type == "cpu" and execution.backend_name() != "triton" else "triton"
    if reason := backend.unavailable_reason(name, device):
        print(f"  back end: torch, since {name} {reason}")
        return True
    print(f"  back end: {name}")
    faults = {module: backend.disagreement(module, name, device) for module in probes()}
    for module, fault in faults.items():
        verdict = f"FAILED, {fault}" if fault else "agrees with plain PyTorch"
        print(f"  {module}: {verdict}")
    if any(faults.values()):
        return False
    is_interpreted = name == "triton" and device.type == "cpu"
    if not is_interpreted:
        _print_timings(device, name)
    return True


def _description(device: "torch.device") -> str:
    import torch

    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type == "cpu":
        return f"{platform.machine()}, {torch.get_num_threads()} threads"
    return platform.machine()


def _print_timings(device: "torch.device", backend: str) -> None:
    import torch

    side = 256 if device.type == "cpu" else 1024
    image = torch.rand(3, side, side, generator=torch.Generator().manual_seed(0)).to(device)
    for method in (gpuseg.smooth, gpuseg.segsalsa):
        fused = _time(method, image, backend)
        plain = _time(method, image, "torch")
        work = f"{_TIMED_STEPS} steps on 3×{side}×{side}"
        print(f"  {method.__name__}, {work}: {fused} fused, {plain} plain")


def _time(method: "Callable[..., gpuseg.Result]", image: "torch.Tensor", backend: str) -> str:
    from gpuseg.cli.device_benchmark import timed

    with gpuseg.use_backend(backend):
        return timed(lambda: method(image, tol=0, max_iter=_TIMED_STEPS).iterations)


def _benchmark(device: "torch.device") -> bool:
    """Print the table of `--benchmark`. Returns whether every check passed."""
    import torch

    from gpuseg.cli import device_benchmark, workloads

    height, width = workloads.SIZE
    print(f"\nDefault calls on {device} at {width}×{height}, and layers with their backward pass.")
    print("A number is a relative error, or the share of labels that differ.\n")
    on_device = workloads.workloads(1, (height, width), device)
    on_cpu = workloads.workloads(1, (height, width), "cpu")
    is_sound = True
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        for row in device_benchmark.rows(on_device, on_cpu, device):
            print(row, flush=True)
            is_sound &= row.is_sound
    return is_sound
