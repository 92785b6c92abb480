"""The addresses of git remotes, and the secrets in them."""

import re
from urllib.parse import unquote

from brainfs.stores.errors import Invalid, printable

_SCHEMES = ("ssh://", "https://", "http://", "file://")
# As in `git@host:me/memory.git`.
_SCP = re.compile(r"\w[\w.+-]*@(\w[\w.-]*|\[[0-9a-fA-F:]+\]):.+")
# People paste passwords without escaping them, so one may hold a slash or an at sign.
_LOGIN = re.compile(r"((?:git\+)?(\w+)://)([^/:\[]*:(?!\d*/).*|[^/:]*)@", re.DOTALL)


def remote_of(text: str) -> str | None:
    """The URL for git, if `text` names a git remote."""
    url = text.removeprefix("git+")
    if not (url.startswith(_SCHEMES) or _SCP.fullmatch(url)):
        if url != text and "://" in url:
            shown = printable(without_password(text))
            raise Invalid(f"{shown} is no git remote: use git+ssh://, git+https:// or git+file://")
        return None
    if re.match(r"(ssh|https?):///", url):  # It is not repeated, as it may hold a password.
        raise Invalid("the brain's URL is mistyped: it takes two slashes before the host")
    is_git = url != text or url.rstrip("/").endswith(".git") or url.startswith("ssh://")
    return url if is_git or "://" not in url else None


def without_password(url: str) -> str:
    """Over HTTP the user's name goes too, since hosts take a token in its place."""
    if not (login := _LOGIN.match(url)):
        return url
    user = "" if login[2] in ("http", "https") else login[3].partition(":")[0] + "@"
    return login[1] + user + url[login.end() :]


def login_of(url: str) -> tuple[str, str]:
    """The name and the password that `without_password` takes out of an HTTP address."""
    login = _LOGIN.match(url) if url.startswith("http") else None
    user, _, password = login[3].partition(":") if login else ("", "", "")
    return unquote(user), unquote(password)
