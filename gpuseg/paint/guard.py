"""Access control: a request needs the token, a loopback host name and our own origin."""

import re
import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_BYTES = 1 << 20
# Any port, since a forwarded one may differ from ours. Any other name may be DNS rebinding.
_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?")
_HEADERS = {
    "content-security-policy": (
        "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'"
    ),
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-store",
}


class Guard:
    """The token is the first part of every path."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        respond = self._refusal(scope) or self._app
        await respond(scope, receive, with_headers)

    def _refusal(self, scope: Scope) -> PlainTextResponse | None:
        headers = Headers(scope=scope)
        if not _is_same_origin(headers):
            message = "This server answers only its own page, at 127.0.0.1 or localhost."
            return PlainTextResponse(message, 403)
        if not self._has_token(scope["path"]):
            return PlainTextResponse("Open the whole address that gpuseg paint printed.", 403)
        if "transfer-encoding" in headers:
            return PlainTextResponse("A request must state its length.", 411)
        if int(headers.get("content-length", 0)) > MOST_BYTES:
            return PlainTextResponse("The request is too large.", 413)
        return None

    def _has_token(self, path: str) -> bool:
        _, _, below_root = path.partition("/")
        first_part, _, _ = below_root.partition("/")
        return secrets.compare_digest(first_part.encode(errors="replace"), self._token)


def _is_same_origin(headers: Headers) -> bool:
    """A browser sends no origin when it loads the tool itself."""
    host = headers.get("host", "")
    if not _HOST.fullmatch(host):
        return False
    return headers.get("origin") in (None, f"http://{host}")
