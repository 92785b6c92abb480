"""Finds forgotten texts in the files of a folder that no erasure reaches through the brain."""

import contextlib
import os
import stat
from collections.abc import Iterable, Iterator, Sequence

from brainfs.stores.base import MIB
from brainfs.stores.paths import OWN_FOLDER
from brainfs.text.fingerprint import LONGEST, Fingerprint, holds


def files_below(root: str) -> Iterator[str]:
    for folder, folders, names in os.walk(root):
        folders[:] = (name for name in folders if name != OWN_FOLDER)
        yield from (os.path.relpath(os.path.join(folder, name), root) for name in names)


def holding(root: str, paths: Iterable[str], texts: Sequence[Fingerprint]) -> list[str]:
    """Those that have a text. It blocks."""
    return sorted(path for path in paths if _holds(os.path.join(root, path), texts))


def _holds(path: str, texts: Sequence[Fingerprint]) -> bool:
    with contextlib.suppress(OSError):
        if stat.S_ISREG(os.lstat(path).st_mode):
            with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
                end = b""
                while piece := file.read(MIB):
                    if holds(end + piece, texts):
                        return True
                    end = piece[-LONGEST:]
    return False
