"""Who may talk to the server: holders of a token or, without one, programs on this machine."""

import functools
import hmac
from collections.abc import Mapping
from urllib.parse import urlsplit

from brainfs.server.problems import Refusal
from brainfs.stores.http import is_loopback
from brainfs.stores.token import Token


class Guard:
    def __init__(self, token: Token | None, read_token: Token | None = None) -> None:
        self._token = token
        self._read_token = read_token

    def admit(self, headers: Mapping[str, str], *, writes: bool, is_public: bool = False) -> None:
        """Raises a `Refusal` unless the request may go ahead."""
        if self._token is None:
            _refuse_forgery(headers)
        elif not is_public and not _bears(headers, self._token):
            if self._read_token is None or not _bears(headers, self._read_token):
                challenge = {"www-authenticate": "Bearer"}
                raise Refusal(401, "a valid bearer token is required", challenge)
            if writes:
                raise Refusal(403, "this token may only read")

    def still_admits(self, headers: Mapping[str, str]) -> bool:
        """Whether a reader's token has not been replaced since."""
        tokens = [token for token in (self._token, self._read_token) if token]
        return self._token is None or any(_bears(headers, token) for token in tokens)


def _bears(headers: Mapping[str, str], token: Token) -> bool:
    token.refresh()
    scheme, _, given = headers.get("authorization", "").partition(" ")
    matches = hmac.compare_digest(given.strip().encode(), token.value.encode())
    return matches and scheme.lower() == "bearer"


@functools.lru_cache(8)
def _is_local(host: str) -> bool:
    try:
        return "@" not in host and is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False


def _refuse_forgery(headers: Mapping[str, str]) -> None:
    """A web page can reach loopback, but not without giving its own name as Host or Origin."""
    host = headers.get("host", "")
    if not _is_local(host):
        raise Refusal(403, "without a token, the Host must be a loopback address")
    same_site = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
    if not same_site or headers.get("origin") not in (None, f"http://{host}", f"https://{host}"):
        raise Refusal(403, "without a token, requests from web pages are refused")
