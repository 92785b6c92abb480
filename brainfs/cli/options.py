"""`-o` options, as `mount` and fstab give them."""

import grp
import math
import pwd
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click

from brainfs.stores.errors import Invalid
from brainfs.stores.paths import SIDECAR, check_path, is_reserved
from brainfs.text.when import parse_span

# Each of these flags, and the option that takes it back.
_FLAGS = {"noexec": "exec", "noatime": "atime", "sync": "async", "nosymfollow": "symfollow"}
_TAKES_BACK = {opposite: flag for flag, opposite in _FLAGS.items()}
_KERNEL = {*_FLAGS, "allow_other", "allow_root", "nosuid", "nodev"}
_SELINUX = {"context", "fscontext", "defcontext", "rootcontext"}
# They are for mount(8) and systemd, or change nothing here. A brain never gets suid or devices.
_IGNORED = {
    *("defaults", "_netdev", "nofail", "auto", "noauto", "user", "users", "nouser", "owner"),
    *("group", "comment", "suid", "dev", "relatime", "nodiratime", "lazytime", "strictatime"),
    *("norelatime", "diratime", "nolazytime", "nostrictatime", "iversion", "noiversion", "mand"),
    *("nomand", "silent", "loud", "dirsync", "nousers", "noowner", "nogroup", "helper", "uhelper"),
    # The table of mounts shows these, so a remount passes them on.
    *("default_permissions", "user_id", "group_id", "max_read", "seclabel"),
}
_LASTING = {"local_only", "noshare", "noprefetch", "cache_size", "history", "history_size"}
# An entry for `brainfs up` has keys of its own for these, and the last two are for one start only.
_NOT_REMEMBERED = {
    *("ro", "rw", "url", "token_file", "region", "subdir", "state_dir", "home", "create", "adopt")
}
_UNITS = {"": 1, "K": 1024, "M": 1024**2, "G": 1024**3}


def _seconds(text: str) -> float:
    if not 0 <= (seconds := float(text)) < math.inf:
        raise ValueError
    return seconds


def _size(text: str) -> int:
    if not (match := re.fullmatch(r"(\d+)([KMG]?)(?:I?B)?", text.upper())):
        raise ValueError
    return int(match[1]) * _UNITS[match[2]]


def _days(text: str) -> float:
    return parse_span(f"{text}d" if text[-1:].isdigit() else text)


def _umask(text: str) -> int:
    if not 0 <= (mask := int(text, 8)) <= 0o777:
        raise ValueError
    return mask


def _names(text: str) -> tuple[str, ...]:
    return tuple(filter(None, text.split(":")))


def subdir_of(text: str) -> str:
    """The empty string for the whole brain."""
    path = "/".join(name for name in text.split("/") if name not in ("", "."))
    try:
        check_path(path or "root")
    except Invalid:
        raise ValueError from None
    if is_reserved(path) or path.partition("/")[0] == SIDECAR:
        raise ValueError
    return path


def _id(text: str, by_name: Callable[[str], int]) -> int:
    if not 0 <= (number := int(text) if text.isdigit() else by_name(text)) < 2**32 - 1:
        raise ValueError
    return number


_SETTINGS: dict[str, tuple[Callable[[str], object], str]] = {
    "uid": (lambda text: _id(text, lambda name: pwd.getpwnam(name).pw_uid), "a user"),
    "gid": (lambda text: _id(text, lambda name: grp.getgrnam(name).gr_gid), "a group"),
    "umask": (_umask, "an octal mask such as 027"),
    "cache_ttl": (_seconds, "a number of seconds"),
    "cache_size": (_size, "a size such as 512M"),
    "history": (_days, "a number of days, or a span such as 12h"),
    "history_size": (_size, "a size such as 512M"),
    "local_only": (_names, "globs separated by ':'"),
    "subdir": (subdir_of, "a folder's path in the brain"),
    "editors": (_names, "programs' names separated by ':'"),
}


@dataclass
class Options:
    """What `-o` said, checked, and sorted by who uses it."""

    settings: dict[str, Any] = field(default_factory=dict)
    kernel: set[str] = field(default_factory=set)
    flags: set[str] = field(default_factory=set)
    urls: list[str] = field(default_factory=list)
    paths: dict[str, Path] = field(default_factory=dict)
    region: str | None = None
    # Those that a later mount must repeat to send and keep the same, as they were given.
    lasting: list[str] = field(default_factory=list)
    # Those that `--remember` saves as they were given.
    remembered: list[str] = field(default_factory=list)


def items_of(texts: Iterable[str]) -> list[str]:
    """A value in double quotes may have commas, as a context of SELinux does."""
    return [item for text in texts for item in re.findall(r'[^,=]+="[^"]*"(?=,|$)|[^,]+', text)]


def parse(texts: Iterable[str], *, sloppy: bool = False) -> Options:
    options = Options()
    for item in items_of(texts):
        given, has_value, value = item.partition("=")
        name = given.replace("-", "_")
        if given.lower().startswith("x-") or name in _IGNORED:
            continue
        if name in _LASTING:
            options.lasting.append(item)
        if name not in _NOT_REMEMBERED:
            options.remembered.append(item)
        if name in ("ro", "rw") and not has_value:
            options.settings["read_only"] = name == "ro"
        elif name in ("noprefetch", "noshare") and not has_value:
            options.settings[name.removeprefix("no")] = False
        elif name in _KERNEL and not has_value:
            options.kernel.add(name)
        elif name in _TAKES_BACK and not has_value:
            options.kernel.discard(_TAKES_BACK[name])
        elif name in _SELINUX and value:
            options.kernel.add(item.replace("\\", "\\\\").replace(",", "\\,"))  # For libfuse.
        elif name in ("create", "nonempty", "adopt") and not has_value:
            options.flags.add(name)
        elif name in _SETTINGS:
            convert, expected = _SETTINGS[name]
            try:
                options.settings[name] = convert(value)
            except (ValueError, KeyError):
                raise click.UsageError(f"-o {name} takes {expected}, not {value!r}") from None
        elif name == "url" and value:
            options.urls.append(value)
        elif name in ("token_file", "state_dir", "home") and value:
            options.paths[name] = Path(value).expanduser().absolute()
        elif name == "region" and value:
            options.region = value
        elif not sloppy:
            # The value is left out: it may be a token that someone tried to pass.
            raise click.UsageError(
                f"-o {given!r} is unknown or misused; see 'brainfs mount --help'"
            )
    return options
