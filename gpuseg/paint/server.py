"""The annotation tool's routes, and the server on 127.0.0.1."""

import base64
import json
import socket
import zlib
from collections.abc import Awaitable, Callable
from importlib import resources
from typing import Any, TypeAlias

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route

import gpuseg
from gpuseg.paint import all_pictures, saving
from gpuseg.paint.guard import Guard
from gpuseg.paint.marks import checked_index
from gpuseg.paint.sheet import Layer, Sheet
from gpuseg.paint.solving import SupersededError
from gpuseg.paint.tracking import Tracks
from gpuseg.paint.workspace import Workspace

Query: TypeAlias = dict[str, str]
Handler: TypeAlias = Callable[[Query, Any], Response]

# The same port each time lets a browser find the strokes that it could not send.
USUAL_PORT = 8642
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}


def application(workspace: Workspace, token: str) -> Guard:
    api = _Api(workspace)
    reading: dict[str, Handler] = {
        "workspace": api.workspace,
        "sheet": api.sheet,
        "image": api.image,
        "marks": api.marks,
        "result": api.result,
        "progress": api.progress,
        **_static_files(),
    }
    changing: dict[str, Handler] = {
        "settings": api.settings,
        "edit": api.edit,
        "write": api.write,
        "save": api.save,
        "model": api.model,
        "apply": api.apply,
        "survey": api.survey,
        "track": api.track,
        "stop": api.stop,
    }
    routes = [
        Route(f"/{path}", _endpoint(handler), methods=[method])
        for method, handlers in (("GET", reading), ("POST", changing))
        for path, handler in handlers.items()
    ]
    return Guard(Starlette(routes=[Mount(f"/{token}", routes=routes)]), token)


class _Api:
    """One method a route. A query names its sheet by `picture`, `time` and `mode`."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._tracks = Tracks(workspace)

    def _sheet(self, query: Query) -> Sheet:
        return self._workspace.sheet(*_moment(query), query["mode"])

    def workspace(self, query: Query, body: object) -> Response:
        return _json(self._workspace.facts())

    def settings(self, query: Query, body: dict[str, Any]) -> Response:
        return _json(self._workspace.change(body))

    def model(self, query: Query, body: dict[str, Any]) -> Response:
        self._workspace.load_model(base64.b64decode(body["content"]))
        return _json(self._workspace.facts())

    def apply(self, query: Query, body: object) -> Response:
        all_pictures.start_applying(self._workspace, self._sheet(query), _counted(query))
        return self.progress(query, body)

    def survey(self, query: Query, body: object) -> Response:
        all_pictures.start_survey(self._workspace, self._sheet(query))
        return self.progress(query, body)

    def track(self, query: Query, body: object) -> Response:
        self._tracks.start(int(query["picture"]), self._sheet(query))
        return self.progress(query, body)

    def progress(self, query: Query, body: object) -> Response:
        return _json(self._workspace.worker.facts())

    def stop(self, query: Query, body: object) -> Response:
        self._workspace.worker.stop()
        return self.progress(query, body)

    def sheet(self, query: Query, body: object) -> Response:
        sheet = self._sheet(query)
        if query["mode"] == "classes":  # Another picture's marks may have more classes.
            self._workspace.marked_sheets()
        classes = self._workspace.facts()["classes"]
        return _json(sheet.picture.facts() | sheet.facts() | {"classes": classes})

    def image(self, query: Query, body: object) -> Response:
        picture = self._sheet(query).picture
        channels = [int(channel) for channel in query["channels"].split(",")]
        z = checked_index("the slice", int(query["z"]), picture.shape[0])
        content, media_type = picture.drawn(z, channels, float(query["low"]), float(query["high"]))
        return Response(content, media_type=media_type)

    def marks(self, query: Query, body: object) -> Response:
        return _layer(self._sheet(query).shown_marks(int(query["z"])))

    def result(self, query: Query, body: object) -> Response:
        is_exact = query["exact"] == "true"
        is_soft = query["soft"] == "true"
        sheet = self._sheet(query)
        if query["mode"] == "object" and (tracked := self._tracks.layer(*_moment(query))):
            return _layer(tracked)
        z = int(query["z"])
        return _layer(sheet.result(z, is_exact=is_exact, is_soft=is_soft, counted=_counted(query)))

    def edit(self, query: Query, body: dict[str, Any]) -> Response:
        sheet = self._sheet(query)
        sheet.edit(body)
        if query["mode"] == "object":
            self._tracks.note_edit(*_moment(query))
        return _json(sheet.facts())

    def write(self, query: Query, body: object) -> Response:
        sheet = self._sheet(query)
        sheet.write()
        return _json(sheet.facts())

    def save(self, query: Query, body: object) -> Response:
        is_soft = query["soft"] == "true"
        sheet = self._sheet(query)
        tracked = query["mode"] == "object" and self._tracks.save(int(query["picture"]), sheet)
        return _json(tracked or saving.save(sheet, self._workspace.shared, is_soft=is_soft))


def _moment(query: Query) -> tuple[int, int]:
    return int(query["picture"]), int(query["time"])


def _counted(query: Query) -> int | None:
    """The class whose objects are to be counted, if any."""
    return int(query["count"]) if query.get("count") else None


def _static_files() -> dict[str, Handler]:
    handlers = {}
    for file in (resources.files("gpuseg.paint") / "page").iterdir():
        _, _, suffix = file.name.rpartition(".")
        if suffix in _MEDIA_TYPES:
            path = file.name.removesuffix("index.html")
            handlers[path] = _fixed(file.read_bytes(), _MEDIA_TYPES[suffix])
    return handlers


def _fixed(content: bytes, kind: str) -> Handler:
    return lambda *_: Response(content, media_type=kind)


def _endpoint(handler: Handler) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        try:
            body = json.loads(await request.body() or b"{}")
            return await run_in_threadpool(handler, dict(request.query_params), body)
        except SupersededError:
            return _json({"error": "A newer request took its place."}, 409)
        except (gpuseg.InputError, ImportError) as error:
            return _json({"error": str(error)}, 422)
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
            return _json({"error": f"The request is malformed ({error!r})."}, 400)
        except (OSError, MemoryError, RuntimeError) as error:
            return _json({"error": f"{type(error).__name__}: {error}"}, 500)

    return endpoint


def _json(facts: object, status: int = 200) -> Response:
    """In ASCII, since a file's name need not be valid UTF-8."""
    return Response(json.dumps(facts), status, media_type="application/json")


def _layer(layer: Layer) -> Response:
    """A line of JSON, and then the planes' bytes."""
    size = layer.planes[0].shape if layer.planes else (0, 0)
    line = json.dumps(layer.facts | {"size": size}).encode()
    planes = [plane.tobytes() for plane in layer.planes]
    content = zlib.compress(b"".join([line, b"\n", *planes]), level=1)
    return Response(content, 200, {"content-encoding": "deflate"}, "application/octet-stream")


def listen(port: int | None) -> socket.socket:
    """None is the usual port, or any other if that is taken."""
    try:
        listener = socket.create_server(("127.0.0.1", USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return listen(0)
        raise gpuseg.InputError(f"cannot listen on port {port}: {error.strerror}") from error
    # Connections inherit this. Without it, each answer may wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def server_for(app: Guard) -> uvicorn.Server:
    """It logs no requests, since their paths hold the token."""
    config = uvicorn.Config(
        app,
        log_level="warning",
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=600,
    )
    return uvicorn.Server(config)
