"""What the writer of a save in the folder can have known.

A folder cannot tell who reads. So a version is either unread, and then no save can have started
from it, or it may have been seen.
"""

import contextlib
import os
from collections.abc import Iterator

from cachetools import TTLCache
from msgspec.structs import replace

from brainfs.engine.data.agreed import PathState
from brainfs.engine.data.blobs import EMPTY, Blob
from brainfs.engine.data.version import Knew, Version
from brainfs.engine.ledger import Ledger
from brainfs.folder.disk import FolderDisk, stamp_of
from brainfs.system.watches import ReadWatches
from brainfs.text.merge import MERGE_LIMIT

# Beside the version that was last read, a file keeps this many that were not.
_MOST_UNREAD = 3


class Unread:
    """A watch on each such file tells. Without one its atime does, until the file is replaced."""

    def __init__(self, disk: FolderDisk, ledger: Ledger) -> None:
        self.watches = ReadWatches()
        # The files of which an editor has just begun a backup. Reading for that is not seeing.
        self.backed_up: TTLCache[str, bool] = TTLCache(256, 1)
        self._disk = disk
        self._ledger = ledger

    def resume(self) -> None:
        """After a crash, what was unread counts as unread still: that keeps the most words."""
        states: dict[str, PathState] = {}
        for path, state in self._ledger.agreed.items():
            with contextlib.suppress(OSError):
                info = self._disk.lstat(path) if state.earlier else None
                if info is None or stamp_of(info) != state.stamp:
                    continue
                if self._atime_shows_none(path, state, info):
                    states[path] = replace(state, is_watched=self.watch(path, path))
                elif self._disk.abilities_at(path).shows_reads:
                    states[path] = as_read(state)
                elif state.is_watched:
                    states[path] = replace(state, is_watched=self.watch(path, path))
        self._ledger.agree(states)

    def stop(self) -> None:
        self.catch_up()
        watched = {p: s for p, s in self._ledger.agreed.items() if s.is_watched}
        self._ledger.agree({p: replace(s, is_watched=False) for p, s in watched.items()})

    def watch(self, path: str, file: str) -> bool:
        """`file` is, or is about to become, the file at `path`. False if it cannot be watched."""
        return self.watches.add(path, os.path.join(self._disk.path, file))

    def catch_up(self, but: str | None = None) -> None:
        agreed = self._ledger.agreed
        read = [p for p in self.watches.take() if p != but and p not in self.backed_up]
        for path in read:
            self.watches.remove(path)
        self._ledger.agree({p: as_read(agreed[p]) for p in read if p in agreed})

    @contextlib.contextmanager
    def own_reading(self, path: str) -> Iterator[bool]:
        """Gives whether the agreed version is known to be unread. The block may read the file."""
        if (state := self._ledger.agreed.get(path)) is None or not state.earlier:
            yield False
            return
        self.catch_up()
        state, info = self._ledger.agreed[path], self._disk.lstat(path)
        try:
            yield state.is_watched or bool(
                state.earlier and self._atime_shows_none(path, state, info)
            )
        finally:
            self.catch_up(but=path)
            self.watches.resume(path)

    def _atime_shows_none(self, path: str, state: PathState, info: os.stat_result | None) -> bool:
        """A version arrives with an atime before its mtime, so even `relatime` notes a reading."""
        if not (info and state.stamp and self._disk.abilities_at(path).shows_reads):
            return False
        return info.st_ino == state.stamp.inode and info.st_atime_ns < state.stamp.mtime_ns


def as_read(state: PathState) -> PathState:
    """`state`, once a program may have read its content."""
    seen = (*state.seen[:1], *state.seen[1:][-1:], *filter(None, state.earlier[:1]))
    return replace(state, earlier=(), seen=seen, is_watched=False) if state.earlier else state


def arriving(new: PathState, old: PathState) -> PathState:
    """The state of a version from the brain that takes the place of `old`."""
    new = replace(new, executable=old.executable)
    if not (old.blob and old.blob.size <= MERGE_LIMIT):
        return new
    first, *rest = *filter(None, old.earlier), old.blob
    # An edit of a file that seems never to have been read is merged from its first version.
    seen = (EMPTY,) if None in old.earlier else old.seen
    return replace(new, earlier=(first, *rest[-_MOST_UNREAD:]), seen=seen)


def is_blind_addition(state: PathState, saved: Blob) -> bool:
    """Whether an unread version was only added to, as by `>>`, and so is unread still."""
    if not (state.earlier and state.blob and saved.starts_with(state.blob)):
        return False
    # An older text begins like that too, if the new version has only lost its end.
    before = state.earlier[-1]
    return before is None or not before.starts_with(state.blob) or not saved.starts_with(before)


def knew_of(state: PathState) -> Knew:
    """What a program can have known that changed a file which held `state`."""
    assert state.blob
    if any(blob and blob.is_spoilt for blob in (*state.seen, *state.earlier)):
        state = replace(state, earlier=(), seen=())
    blobs = (*state.seen, *state.earlier, state.blob)
    known = len(state.seen) + 1
    return Knew(
        tuple(Version(blob) for blob in blobs[:known] if blob),
        "anyone",
        unread=tuple(Version(blob) for blob in blobs[known:] if blob),
        is_news=state.is_news,
    )
