"""Put a table in its place in docs/benchmarks.md, and leave the words round it."""

import os
import platform
import re
from pathlib import Path

import torch

PAGE = Path(__file__).parents[1] / "docs/benchmarks.md"


def hardware(device: str) -> str:
    facts = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", facts)
    gpu = f", and {torch.cuda.get_device_name()}" if device == "cuda" else ", no GPU"
    return (
        f"Hardware: {os.cpu_count()} cores of {model[1] if model else platform.machine()}{gpu}; "
        f"PyTorch {torch.__version__.partition('+')[0]}."
    )


def write(name: str, title: str, table: str, machine: str, page: Path = PAGE) -> None:
    """A table's place is its heading, then a paragraph that starts with its name, then its rows."""
    place = re.compile(rf"^### .*\n\n(`{re.escape(name)}`.*\n(?:[^|\n].*\n)*)\n(?:\|.*\n)*", re.M)
    text, count = place.subn(
        lambda old: f"### {title}\n\n{old[1]}\n{table}\n", page.read_text("utf-8")
    )
    if count != 1:
        raise LookupError(f"{page} needs one heading with a paragraph that starts with `{name}`")
    page.write_text(re.sub(r"^Hardware: .*", lambda _: machine, text, flags=re.M), "utf-8")
