"""The mounts and attached folders that `brainfs up` starts, in a file that people may edit.

An entry means the same in any folder and any shell, and holds no secret. A mistake in one entry
leaves the others in use.
"""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import platformdirs

from brainfs.daemon import attached, mounts
from brainfs.daemon.client import Client
from brainfs.daemon.failure import Failure
from brainfs.stores.errors import Invalid
from brainfs.system.editing import editing
from brainfs.text.toml import Mistake, TomlTable, TomlText

if TYPE_CHECKING:
    from brainfs.daemon.repository import Repository

FORMAT = 1
KINDS = ("mount", "attach")
_NEW_FILE = b"# What 'brainfs up' starts. See 'man brainfs' for the keys.\n"
_FLAGS = ("url", "token_file", "region", "subdir", "state_dir")
_VARIABLES = {"home": "JB_HOME", "state_home": "XDG_STATE_HOME", "ca_file": "SSL_CERT_FILE"}
_PATHS = ("path", "token_file", "state_dir", *_VARIABLES)


def _is_text(value: object) -> bool:
    return isinstance(value, str) and value != "" and "\0" not in value


def _is_path(value: Any) -> bool:
    return _is_text(value) and os.path.isabs(os.path.expanduser(value))


def _repository(brain: str) -> "Repository | None":
    if ":" not in brain:
        return None
    from brainfs.daemon.repository import Repository  # It is slow to load.

    return Repository.named(brain)


def _is_folder(brain: str) -> bool:
    return brain in (".", "..") or ("/" in brain and "://" not in brain and not _repository(brain))


def _is_brain(value: Any) -> bool:
    try:
        if _is_text(value) and (repository := _repository(value)):
            return not repository.has_password
    except (Failure, Invalid):
        return False
    return _is_text(value) and (_is_path(value) or not _is_folder(value))


def _is_address(value: Any) -> bool:
    """It has no password, and no query, which might be a token."""
    return _is_text(value) and not re.search(r"^(\w+://)?[^/]*@|[?#]", value)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _can_encode(value: object) -> bool:
    """Whether it can stand both in the file and in a command's arguments."""
    try:
        "".join(map(str, _listed(value))).encode(sys.getfilesystemencoding())
    except UnicodeError:
        return False
    return True


_KEYS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "brain": (
        _is_brain,
        "a brain's name in quotes, or a path that starts with / or ~/, "
        "or a git URL with no password",
    ),
    "url": (
        lambda value: all(map(_is_address, _listed(value))),
        "a URL in quotes, with no password and no query",
    ),
    "proxy": (_is_address, "a URL in quotes, with no password"),
    "region": (_is_text, "a name in quotes"),
    "subdir": (_is_text, "a path in the brain, in quotes"),
    "read_only": (lambda value: isinstance(value, bool), "true or false, without quotes"),
    "options": (
        lambda value: all(map(_is_text, _listed(value))),
        'a list such as ["cache_size=2G", "noshare"]',
    ),
} | dict.fromkeys(_PATHS, (_is_path, "a path in quotes that starts with / or ~/"))


def file() -> Path:
    return platformdirs.user_config_path("brainfs") / "mounts.toml"


class RememberedEntry(NamedTuple):
    """One checked entry of the file."""

    # The command that starts it, which is also the name of its table.
    kind: str
    path: str
    table: TomlTable

    def where(self, key: str = "") -> str:
        return f"{file()}, line {self.table.line_of(key) if key else self.table.line}"

    def _each(self, key: str) -> list[str]:
        values = _listed(self.table.values.get(key, []))
        return [os.path.expanduser(v) if _is_path_of(key, v) else v for v in values]

    @property
    def options(self) -> list[str]:
        return self._each("options")

    @property
    def not_running(self) -> str:
        brain = self.table.values["brain"]
        return f"{self.path}: {brain} is remembered but not running; 'brainfs up' starts it"

    def arguments(self) -> list[str]:
        """Those of the `brainfs` command that starts it."""
        flags = [f"--{key.replace('_', '-')}={v}" for key in _FLAGS for v in self._each(key)]
        flags += ["--read-only"] * self.table.values.get("read_only", False)
        flags += [f"-o{option}" for option in self.options]
        return [self.kind, *flags, "--", *self._each("brain"), self.path]

    def environment(self) -> dict[str, str]:
        """Ours, except that the shell's server and token are not this entry's."""
        variables = {name: v for name, v in os.environ.items() if not name.startswith("JB_")}
        variables |= {name: v for key, name in _VARIABLES.items() for v in self._each(key)}
        for proxy in self._each("proxy"):
            variables |= {"http_proxy": proxy, "https_proxy": proxy, "no_proxy": ""}
        return variables

    def is_running(self) -> bool:
        """The mount itself is not touched, since it may be hung."""
        with contextlib.suppress(Failure), Client(self.path):
            return True
        return attached.is_listed(self.path) and attached.is_running(self.path)


def _is_path_of(key: str, value: object) -> bool:
    return isinstance(value, str) and (key in _PATHS or (key == "brain" and _is_folder(value)))


def _path_in(table: TomlTable) -> str | None:
    path = table.values.get("path", "")
    is_usable = _is_path(path) and _can_encode(path)
    return mounts.resolve(os.path.expanduser(path)) if is_usable else None


def _checked(table: TomlTable) -> RememberedEntry:
    """No message repeats a value, since that may be a secret."""
    kind = next((kind for kind in KINDS if table.header == {kind: [{}]}), None)
    if kind is None:
        raise Mistake(table.line, "each entry starts with [[mount]] or [[attach]]")
    for key, value in table.values.items():
        if key not in _KEYS:
            raise Mistake(table.line_of(key), f"the key {key!r} is unknown; {_instead_of(key)}")
        is_right, expected = _KEYS[key]
        if not is_right(value):
            raise Mistake(table.line_of(key), f"{key} must be {expected}")
        if not _can_encode(value):
            cause = f"{key} is not in UTF-8; the file and the locale must use that"
            raise Mistake(table.line_of(key), cause)
    for key in ("brain", "path"):
        if key not in table.values:
            raise Mistake(table.line, f"this entry has no {key}")
    return RememberedEntry(kind, _path_in(table) or "", table)


def _instead_of(key: str) -> str:
    import difflib

    if key.lower() == "token":
        return "put the token in a file of its own, and name that as token_file"
    near = difflib.get_close_matches(key.lower(), _KEYS, n=1)
    return f"did you mean {near[0]}?" if near else f"the keys are {', '.join(sorted(_KEYS))}"


def _read() -> TomlText:
    try:
        data = file().read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        data = _NEW_FILE + b"format = %d\n" % FORMAT
    try:
        text = TomlText(data)
        _check_top(text.tables[0])
    except Mistake as mistake:
        raise Failure(f"{file()}, {mistake}") from None
    return text


def _check_top(top: TomlTable) -> None:
    found = top.values.get("format", FORMAT)
    if type(found) is not int or found < 1:
        raise Mistake(top.line_of("format"), f"format must be {FORMAT}, without quotes")
    if found > FORMAT:
        cause = f"it has format {found}, from a newer brainfs; upgrade brainfs"
        raise Mistake(top.line_of("format"), cause)
    for key in top.values:
        if key != "format":
            cause = f"{key!r} is outside any entry; each starts with [[mount]] or [[attach]]"
            raise Mistake(top.line_of(key), cause)


def load() -> tuple[list[RememberedEntry], list[str]]:
    """The entries that can be used, and a message for each mistake."""
    try:
        tables = _read().tables[1:]
    except Failure as failure:
        return [], [str(failure)]
    except OSError as error:
        return [], [f"cannot read {file()}: {error.strerror}"]
    entries: dict[str, RememberedEntry] = {}
    mistakes = []
    for table in tables:
        try:
            entry = _checked(table)
            if (first := entries.setdefault(entry.path, entry)) is not entry:
                cause = f"the entry at line {first.table.line} has this path too"
                raise Mistake(table.line_of("path"), cause)
        except Mistake as mistake:
            mistakes.append(f"{file()}, {mistake}")
    return list(entries.values()), mistakes


def _tables_at(text: TomlText, path: str) -> Iterator[TomlTable]:
    return (table for table in text.tables[1:] if _path_in(table) == path)


def _shortened(path: str) -> str:
    home = os.path.realpath(Path.home())
    return "~" + path.removeprefix(home) if path.startswith(f"{home}/") else path


def _with_entry(kind: str, values: Mapping[str, Any]) -> bytes:
    text, path = _read(), values["path"]
    values = {key: _shortened(v) if _is_path_of(key, v) else v for key, v in values.items()}
    if not all(map(_can_encode, values.values())):
        raise Failure("a name that is not in UTF-8 cannot be remembered; rename it")
    text.tables[0].update({"format": FORMAT})
    while (old := next(_tables_at(text, path), None)) and old.header != {kind: [{}]}:
        old.remove()
    old.update(values) if old else text.append(kind, values)
    return bytes(text)


def check(kind: str, values: Mapping[str, Any]) -> None:
    """Raise the `Failure` that `add` would raise for these values, or for a mistake in the file."""
    _with_entry(kind, values)


def add(kind: str, values: Mapping[str, Any]) -> None:
    """It takes the place of an entry with the same path. Paths must be absolute."""
    file().parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with editing(file()) as save:
        save(_with_entry(kind, values))


def drop(path: str) -> None:
    if not any(_tables_at(_read(), path)):
        raise Failure(f"{path} is not remembered in {file()}")
    with editing(file()) as save:
        text = _read()
        for table in _tables_at(text, path):
            table.remove()
        save(bytes(text))
