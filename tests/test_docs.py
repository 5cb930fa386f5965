import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from benchmarks import page as benchmark_page

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), {})


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_the_notebooks_run(notebook):
    cells = json.loads(notebook.read_text("utf-8"))["cells"]
    with torch.random.fork_rng([]):
        exec("\n".join("".join(x["source"]) for x in cells if x["cell_type"] == "code"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\(([\w/.]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_the_reference_builds_from_the_docstrings(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "-q", "-d", tmp_path], cwd=ROOT, check=True
    )
    built = (tmp_path / "reference.html").read_text("utf-8")
    assert all(f'id="gpuseg.{name}"' in built for name in ("sat", "nn.SegSALSA", "jobs.run"))


def test_a_benchmark_replaces_its_table_and_keeps_the_words(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "Hardware: old\n\n### Old\n\n`a.b`. Words,\nand more.\n\n| 1 |\n| 2 |\n\n## Next\n"
    )
    benchmark_page.write("a.b", "New", "| 3 |", "Hardware: new", page)
    assert (
        page.read_text()
        == "Hardware: new\n\n### New\n\n`a.b`. Words,\nand more.\n\n| 3 |\n\n## Next\n"
    )
