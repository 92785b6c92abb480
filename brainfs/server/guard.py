"""Who may talk to the server: holders of the token or, without one, programs on this machine."""

import hmac
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from brainfs.server.problems import problem
from brainfs.stores.http import is_loopback
from brainfs.stores.token import Token


class Guard:
    def __init__(self, app: ASGIApp, token: Token | None) -> None:
        self._app = app
        self._token = token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None
        if scope["type"] == "http":
            headers = Headers(scope=scope)
            if self._token is None:
                refusal = _refuse_forgery(headers)
            elif scope["path"] != "/healthz":
                refusal = _refuse_stranger(headers, self._token)
        await (refusal or self._app)(scope, receive, send)


def _refuse_stranger(headers: Headers, token: Token) -> Response | None:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer" and hmac.compare_digest(
        given.strip().encode(), token.value.encode()
    ):
        return None
    return problem(401, "a valid bearer token is required", {"www-authenticate": "Bearer"})


def _refuse_forgery(headers: Headers) -> Response | None:
    """A web page can reach loopback, but not without giving its own name as Host or Origin."""
    host = headers.get("host", "")
    try:
        local = "@" not in host and is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        local = False
    if not local:
        return problem(403, "without a token, the Host must be a loopback address")
    same_site = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
    if not same_site or headers.get("origin", f"http://{host}") != f"http://{host}":
        return problem(403, "without a token, requests from web pages are refused")
    return None
