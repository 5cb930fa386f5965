"""The routes of the page, and the server on 127.0.0.1."""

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
from gpuseg.paint.guard import Guard
from gpuseg.paint.marks import within
from gpuseg.paint.picture import Array
from gpuseg.paint.sheet import Sheet
from gpuseg.paint.solving import SupersededError
from gpuseg.paint.workspace import Workspace

Query: TypeAlias = dict[str, str]
Handler: TypeAlias = Callable[[Query, Any], Response]

# The same port each time lets a browser find the strokes that it could not send.
USUAL_PORT = 8642
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}


def application(workspace: Workspace, token: str) -> Guard:
    """Each route but `workspace` names a sheet by `picture`, `time` and `mode`."""

    def sheet(query: Query) -> Sheet:
        return workspace.sheet(int(query["picture"]), int(query["time"]), query["mode"])

    def describe(query: Query, _: Any) -> Response:
        found = sheet(query)
        return _json(
            found.picture.facts() | found.facts() | {"classes": workspace.facts()["classes"]}
        )

    def settle(_: Query, body: Any) -> Response:
        workspace.change(body["classes"], body["mode"])
        return _json({})

    def image(query: Query, _: Any) -> Response:
        picture, channels = sheet(query).picture, [int(x) for x in query["channels"].split(",")]
        z = within("the slice", int(query["z"]), picture.shape[0])
        content, kind = picture.drawn(z, channels, float(query["low"]), float(query["high"]))
        return Response(content, media_type=kind)

    def edit(query: Query, body: Any) -> Response:
        (found := sheet(query)).edit(body)
        return _json(found.facts())

    def write(query: Query, _: Any) -> Response:
        (found := sheet(query)).write()
        return _json(found.facts())

    def result(query: Query, _: Any) -> Response:
        is_exact, is_soft = (query[name] == "true" for name in ("exact", "soft"))
        return _layer(*sheet(query).result(int(query["z"]), is_exact=is_exact, is_soft=is_soft))

    handlers: dict[str, Handler] = {
        "GET workspace": lambda *_: _json(workspace.facts()),
        "POST settings": settle,
        "GET sheet": describe,
        "GET image": image,
        "GET marks": lambda query, _: _layer(*sheet(query).shown_marks(int(query["z"]))),
        "GET result": result,
        "POST edit": edit,
        "POST write": write,
        "POST save": lambda query, _: _json(sheet(query).save(is_soft=query["soft"] == "true")),
    }
    for file in (resources.files("gpuseg.paint") / "page").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            handlers["GET " + file.name.removesuffix("index.html")] = _fixed(
                file.read_bytes(), kind
            )
    routes = [
        Route(f"/{path}", _endpoint(handler), methods=[method])
        for (method, _, path), handler in ((x.partition(" "), y) for x, y in handlers.items())
    ]
    return Guard(Starlette(routes=[Mount(f"/{token}", routes=routes)]), token)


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


def _layer(facts: dict[str, object], planes: list[Array]) -> Response:
    """A line of JSON, and then the planes' bytes."""
    line = json.dumps(facts | {"size": planes[0].shape if planes else (0, 0)}).encode()
    content = zlib.compress(b"".join([line, b"\n", *(plane.tobytes() for plane in planes)]), 1)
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
        app, log_level="warning", access_log=False, lifespan="off", ws="none",
        proxy_headers=False, server_header=False, timeout_keep_alive=600,
    )  # fmt: skip
    return uvicorn.Server(config)
