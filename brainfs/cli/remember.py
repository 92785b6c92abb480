"""`--remember`, which turns a command line and its environment into an entry for `brainfs up`."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from brainfs.cli.options import Options
from brainfs.cli.shared import is_folder, say, warn
from brainfs.daemon import remembered
from brainfs.daemon.failure import Failure
from brainfs.daemon.places import Place, jb_home
from brainfs.stores.http import parse_url, proxy_for

if TYPE_CHECKING:
    from brainfs.daemon.run import Launch


def prepare(plan: "Launch", given: Options, place: Place, brain: str) -> Callable[[], None]:
    """Check that the start can be remembered. The result saves it, once it has worked."""
    kind, values = "attach" if plan.is_attached else "mount", _values(plan, given, place, brain)
    remembered.check(kind, values)

    def save() -> None:
        try:
            remembered.add(kind, values)
        except OSError as error:
            cause = f"cannot write {remembered.file()}: {error.strerror}"
            raise Failure(f"{plan.mountpoint} is not remembered: {cause}") from None
        say(f"remembered in {remembered.file()}")
        variables = remembered.file().with_name("up.env")
        if place.bucket is not None:
            warn(f"Garage's key is not remembered; for login, set the AWS_* names in {variables}")
        if place.repository and place.repository.has_password:
            warn("the URL's name and password are not remembered; use a credential helper of git's")
        if "@" in _proxy(place):
            warn(f"a proxy with a password is not remembered; for login, set it in {variables}")

    return save


def _values(plan: "Launch", given: Options, place: Place, brain: str) -> dict[str, Any]:
    name, state_dir = plan.name, plan.state_dir
    is_path = not place.repository and is_folder(name)
    if is_path and (name := os.path.realpath(os.path.expanduser(name))) != plan.name:
        # The usual state folder is named for the brain as it was typed.
        state_dir = plan.state_folder(plan.identity(place, brain))
    is_in_home = not (place.urls or place.repository or is_path) and os.environ.get("JB_HOME")
    uses_tls = any(url.lower().startswith("https:") for url in place.urls)
    region = place.region or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    values = {
        "brain": name,
        "path": plan.mountpoint,
        "url": place.urls[0] if len(place.urls) == 1 else list(place.urls),
        "token_file": _token_file(place),
        "region": place.bucket and region,
        "subdir": plan.settings.subdir,
        "read_only": plan.settings.read_only,
        "options": given.remembered,
        "state_dir": state_dir and str(state_dir),
        "home": is_in_home and str(jb_home()),
        "state_home": _path_variable("XDG_STATE_HOME"),
        "ca_file": uses_tls and _path_variable("SSL_CERT_FILE"),
        "proxy": "" if "@" in (proxy := _proxy(place)) else proxy,
    }
    return {key: value for key, value in values.items() if value}


def _path_variable(name: str) -> str:
    return os.path.abspath(value) if (value := os.environ.get(name, "").strip()) else ""


def _token_file(place: Place) -> str | None:
    if place.token is None:
        return None
    if place.token.file is None:
        raise Failure(
            "--remember never saves a token, and this one is only in JB_TOKEN; "
            "put it in a file that only you can read, and give that as --token-file"
        )
    file = place.token.file
    if not file.is_file() or any(map(file.is_relative_to, ("/dev/fd", "/dev/stdin"))):
        raise Failure(f"--remember needs a --token-file that is there next time, unlike {file}")
    return str(file)


def _proxy(place: Place) -> str:
    return next(filter(None, (proxy_for(parse_url(url)) for url in place.urls)), "")
