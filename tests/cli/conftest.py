import shlex

import pytest

from gpuseg import io
from gpuseg.cli.main import run
from tests.scenes import photo


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds `a.png`; gives the exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gpuseg_kernels.launch.library._was_announced", True)
    io.write_image("a.png", photo())
    return lambda line: (run(shlex.split(line)), *capsys.readouterr())
