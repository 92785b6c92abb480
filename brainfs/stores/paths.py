"""Paths inside a brain, and the names there that are not its user's.

A path is relative, canonical and separated by `/`. The root is the empty string.
"""

from collections.abc import Iterable, Iterator

from brainfs.stores.errors import Invalid, NameTooLong

MAX_NAME = 255
MAX_PATH = 4095
# The file at the root in which mounts share symlinks, executable bits and empty folders.
SIDECAR = "_brainfs.jsonl"
# In an attached folder: brainfs's own folder, which never travels, and the marker in that.
OWN_FOLDER = ".brainfs"
FOLDER_MARKER = f"{OWN_FOLDER}/folder.json"
# Brain servers hide names that start with either of these. Files with the first can still be used
# by name, which is how a large one is uploaded out of sight.
UPLOAD_PREFIX = ".brain-tmp-"
_STAGING = ".brain-staging"
# Where a commit puts the file that it replaces, until it has been looked at.
ASIDE_FOLDER = f"{_STAGING}-aside"
# The same, for a server that lists no hidden name. brainfs hides it itself.
OPEN_ASIDE_FOLDER = "_brainfs.aside"
# Servers cannot delete an empty folder, so one that is in the way of a file is moved here.
REMOVED_FOLDER = f"{_STAGING}-removed"
# In a local brain: where a batch is staged, and where its keys go if there is no room outside.
BATCH_FOLDER = f"{_STAGING}-brainfs"
KEYS_FOLDER = f"{_STAGING}-keys"
# In a brain on the disk of `serve`: what shows that it is back from a backup.
POSITIONS_FOLDER = f"{_STAGING}-positions"
_RESERVED = (UPLOAD_PREFIX, _STAGING, OPEN_ASIDE_FOLDER)
_SERVER_INDEXES = frozenset(
    name + suffix
    for name in (".search.db", "search.sqlite")
    for suffix in ("", "-wal", "-shm", "-journal")
)


def check_path(path: str, longest: int = MAX_PATH) -> None:
    """Raise `Invalid` unless the protocol can carry `path`."""
    try:
        raw = path.encode()
    except UnicodeEncodeError:
        raise Invalid(f"{path!r} is not valid UTF-8") from None
    if b"\\" in raw or b"\0" in raw:
        raise Invalid(f"{path!r} holds a backslash or a NUL")
    if len(raw) > longest:
        raise NameTooLong(f"the path is longer than {longest} bytes")
    for name in raw.split(b"/"):
        if name in (b"", b".", b".."):
            raise Invalid(f"{path!r} is not a canonical relative path")
        if len(name) > MAX_NAME:
            raise NameTooLong(f"a name is longer than {MAX_NAME} bytes")


def check_brain_id(brain: str) -> None:
    """Raise `Invalid` unless `brain` can be a single folder name."""
    if "/" in brain or "\\" in brain or brain in ("", ".", "..") or not brain.isprintable():
        raise Invalid(f"{brain!r} is not a brain id: use one plain name, without slashes")
    check_path(brain)


def is_brain_id(name: str) -> bool:
    try:
        check_brain_id(name)
    except Invalid:
        return False
    return True


def is_upload(path: str) -> bool:
    return path.startswith(UPLOAD_PREFIX) and "/" not in path


def is_reserved(path: str) -> bool:
    return "brain" in path and any(name.startswith(_RESERVED) for name in path.split("/"))


def is_server_index(path: str) -> bool:
    """Whether it is a file of the SQLite index that some servers keep at a brain's root."""
    return path in _SERVER_INDEXES


def is_off_limits(path: str) -> bool:
    folder, name = split(path)
    return is_reserved(folder if name.startswith(UPLOAD_PREFIX) else path)


def split(path: str) -> tuple[str, str]:
    """The folder and the name."""
    folder, _, name = path.rpartition("/")
    return folder, name


def join(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name


def ancestors(path: str) -> Iterator[str]:
    """The folders above `path`, nearest first, without the root."""
    while path := path.rpartition("/")[0]:
        yield path


def folders_above(paths: Iterable[str]) -> set[str]:
    """The `ancestors` of all of them."""
    one_in_each = {path.rpartition("/")[0]: path for path in paths}.values()
    return {folder for path in one_in_each for folder in ancestors(path)}


def is_below(path: str, folder: str) -> bool:
    return path.startswith(folder + "/") if folder else bool(path)


def is_within(path: str, top: str) -> bool:
    """Whether `path` is `top` or lies below it."""
    return path == top or is_below(path, top)
