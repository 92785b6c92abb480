"""The paths that stay on their own side: `.git`, scratch files, and what `.brainfsignore` names."""

import os
import re
from collections.abc import Callable

from brainfs.engine.data.agreed import DiskStamp, PathState
from brainfs.engine.data.settings import Settings
from brainfs.folder.disk import FolderDisk, folded, stamp_of
from brainfs.folder.troubles import Halted, NotYet
from brainfs.stores.base import MIB
from brainfs.stores.paths import OWN_FOLDER, is_reserved, is_server_index, split
from brainfs.text.editors import is_scratch

IGNORE_FILE = ".brainfsignore"
SQLITE_MAGIC = b"SQLite format 3\0"
_DATABASE_LOG = re.compile(r"(.+)-(wal|shm|journal)", re.DOTALL)


class Ignored:
    """An ignored path is never sent, fetched or deleted. As in git, nor is anything below it."""

    def __init__(self, disk: FolderDisk, settings: Settings) -> None:
        self._disk = disk
        self._settings = settings
        self._text = b""
        self._matches: Callable[[str], bool] = lambda path: False
        self._folders = {"": False}

    def reload(self, known: PathState | None) -> bool:
        """Whether the patterns have changed. While the disk has no file, those of `known` count.

        An editor moves or empties the file before it writes it, and nothing may slip out then.
        """
        try:
            if (before := self._stamp()) is None:
                text = known.blob.read(0, MIB) if known and known.blob else b""
            elif self._text and self._disk.has_writers(IGNORE_FILE):
                return False
            else:
                text = self._disk.head(IGNORE_FILE, MIB)
            if text == self._text or self._stamp() != before:
                return False
        except NotYet:
            return False
        except OSError as error:
            raise Halted(f"{IGNORE_FILE} cannot be read: {error.strerror}") from None
        self._text, self._matches, self._folders = text, _matcher(text), {"": False}
        return True

    def _stamp(self) -> DiskStamp | None:
        info = self._disk.root.file(IGNORE_FILE)
        return stamp_of(info) if info else None

    def has(self, path: str, *, is_folder: bool) -> bool:
        if is_folder and path in self._folders:
            return self._folders[path]
        above, name = split(path)
        verdict = (
            self.has(above, is_folder=True)
            or folded(name) in (OWN_FOLDER, ".git")
            or is_reserved(name)
            or self._matches(path + "/" * is_folder)
            or (not is_folder and self._is_scratch(path))
        )
        if is_folder:
            self._folders[path] = verdict
        return verdict

    def _is_scratch(self, path: str) -> bool:
        if is_scratch(path) or is_server_index(path) or self._settings.has_local_name(path):
            return True
        log = _DATABASE_LOG.fullmatch(path) if path.endswith(("wal", "shm", "journal")) else None
        if log is None:
            return False
        return "." in split(log[1])[1] or self._disk.head(log[1], 16) == SQLITE_MAGIC


def _matcher(text: bytes) -> Callable[[str], bool]:
    from pathspec import GitIgnoreSpec  # Most folders have no patterns, and need not load it.

    lines = []
    for line in os.fsdecode(text).removeprefix("\ufeff").replace("\r\n", "\n").split("\n"):
        try:
            GitIgnoreSpec.from_lines([line])
            lines.append(line)
        except (ValueError, re.error):  # To git, such a pattern matches nothing.
            continue
    return GitIgnoreSpec.from_lines(lines).match_file
