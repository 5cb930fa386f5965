import contextlib
import http.client
import json
import threading
import urllib.parse
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch

from gpuseg import io
from gpuseg.cli.paint import _sources
from gpuseg.paint import server
from gpuseg.paint.workspace import Workspace
from tests.scenes import photo

TOKEN = "token"


class Client:
    """Speaks to a server in this process as the browser does."""

    def __init__(self, port):
        self.port, self.count = port, 0
        self.sheet = {"picture": 0, "time": 0, "mode": "object"}

    def raw(self, path, body=None, **headers):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port)) as link:
            link.request("GET" if body is None else "POST", path, body, headers)
            response = link.getresponse()
            return response.status, response.read()

    def ask(self, route, body=None, **query):
        text = urllib.parse.urlencode(self.sheet | {"z": 0, "soft": "false"} | query)
        return self.raw(f"/{TOKEN}/{route}?{text}", None if body is None else json.dumps(body))

    def facts(self, route, body=None, **query):
        status, content = self.ask(route, body, **query)
        assert status == 200, content
        return json.loads(content)

    def edit(self, kind, **rest):
        self.count += 1
        return self.facts("edit", {"kind": kind, "id": self.count, **rest})

    def stroke(self, value, *points, z=0, radius=1.5):
        return self.edit("stroke", value=value, points=points, radius=radius, z=z)

    def layer(self, route="result", exact="false", **query):
        status, content = self.ask(route, exact=exact, **query)
        assert status == 200, content
        line, _, planes = zlib.decompress(content).partition(b"\n")
        facts = json.loads(line)
        return facts, np.frombuffer(planes, np.uint8).reshape(
            -1, *facts["size"]
        ) if planes else None


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a picture of a disc at `in/a.png`."""
    monkeypatch.chdir(tmp_path)
    io.write_image("in/a.png", photo())
    return tmp_path


@pytest.fixture
def serve(folder):
    @contextlib.contextmanager
    def start(inputs="in", output="out", backbone=None):
        sources = _sources([Path(x) for x in inputs.split()], Path(output))
        workspace = Workspace(sources, Path(output), torch.device("cpu"), backbone)
        with contextlib.closing(workspace), server.listen(0) as listener:
            assert listener.getsockname()[0] == "127.0.0.1"
            running = server.server_for(server.application(workspace, TOKEN))
            thread = threading.Thread(target=running.run, args=([listener],))
            thread.start()
            try:
                yield Client(listener.getsockname()[1])
            finally:
                running.should_exit = True
                thread.join()

    return start
