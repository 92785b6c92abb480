"""Who may talk to the server: holders of a token or, without one, programs on this machine."""

import functools
import hmac
from collections.abc import Mapping
from urllib.parse import urlsplit

from brainfs.server.grants import Grant
from brainfs.server.problems import Refusal
from brainfs.server.tokens import TokensFile
from brainfs.stores.http import is_loopback
from brainfs.stores.token import Token


class Guard:
    """Tells from a request's headers what it may do. It follows the tokens' files."""

    def __init__(
        self,
        token: Token | None,
        read_token: Token | None = None,
        named: TokensFile | None = None,
    ) -> None:
        self._named = named
        # Beside named tokens, one without a name must not be able to claim theirs.
        author = "" if named else None
        given = (token, Grant(author, is_admin=True)), (read_token, Grant(author, writable=()))
        self._unnamed = [(token, grant) for token, grant in given if token]

    def admit(self, headers: Mapping[str, str]) -> Grant:
        """Raises a `Refusal` unless the sender is known."""
        self.admit_anybody(headers)
        if grant := self.grant_of(headers):
            return grant
        raise Refusal(401, "a valid bearer token is required", {"www-authenticate": "Bearer"})

    def admit_anybody(self, headers: Mapping[str, str]) -> None:
        """For a route that needs no token."""
        if not (self._unnamed or self._named):
            _refuse_forgery(headers)

    def grant_of(self, headers: Mapping[str, str]) -> Grant | None:
        if not (self._unnamed or self._named):
            return Grant(is_admin=True)
        scheme, _, secret = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            return None
        if found := self._named and self._named.find(secret.strip()):
            review = tuple("" if path == "." else path for path in found.review)
            limits = found.brains, found.write, review, found.review_secrets
            return Grant(found.name, *limits, is_admin=found.admin)
        for token, grant in self._unnamed:
            token.refresh()
            if hmac.compare_digest(secret.strip().encode(), token.value.encode()):
                return grant
        return None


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
