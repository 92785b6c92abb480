"""What the mount shows at a path: the known remote tree with the overlay laid over it."""

import stat
import time
from typing import Literal

import trio

from brainfs.stores.paths import join
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.records import Base, Change, Content
from brainfs.vfs.interface import Settings, Stat
from brainfs.vfs.nodes import Nodes
from brainfs.vfs.replica.blobs import EMPTY, Blob, BlobPool, Body, Draft
from brainfs.vfs.replica.replica import Known
from brainfs.vfs.replica.versions import is_provisional, same_version

Kind = Literal["file", "dir"]


class View:
    def __init__(
        self, settings: Settings, nodes: Nodes, overlay: Overlay, known: Known, pool: BlobPool
    ) -> None:
        self._settings = settings
        self._nodes = nodes
        self._overlay = overlay
        self._tree = known.tree
        self._freshness = known.freshness
        self._cache = known.cache
        self._pool = pool
        self._mounted_ns = time.time_ns()

    def origin(self, path: str) -> str | None:
        """The path on the store that decides what `path` shows, if any does."""
        change = self._overlay.changes.get(path)
        if change is None:
            return path
        return None if path in self._overlay.drafts else change.origin

    def to_check(self, path: str) -> str | None:
        """The path on the store to ask about before `path` is shown, if there is one."""
        if not path or self._overlay.present.count_below(path) or self._overlay.attr(path).folder:
            return None
        return self.origin(path)

    def kind(self, path: str) -> Kind | None:
        overlay = self._overlay
        change = overlay.changes.get(path)
        if change and self._size(change) is not None:
            return "file"
        if not path or overlay.present.count_below(path):
            return "dir"
        if change is None and self._tree.file(path):
            return "file"
        return "dir" if overlay.attr(path).folder or self._has_remote_files(path) else None

    def _has_remote_files(self, path: str) -> bool:
        folder = self._tree.folders.get(path)
        if folder is None:
            return False
        if folder.count > self._overlay.changed.count_below(path):
            return True
        # One that could not be listed is shown: a fault never hides anything.
        if any(below.in_doubt for _, below in self._tree.subtree(path)):
            return True
        return any(
            entry.path not in self._overlay.changes for entry in self._tree.files_below(path)
        )

    def names(self, path: str) -> list[str]:
        folder = self._tree.folders.get(path)
        local = {*self._overlay.present.names_in(path), *self._overlay.changed.names_in(path)}
        names = folder.names() if folder else []
        if local:
            names = sorted(local.union(names))
        plain = folder.files if folder else {}
        return [n for n in names if (n in plain and n not in local) or self.kind(join(path, n))]

    def _size(self, change: Change) -> int | None:
        """None if the change leaves no file."""
        if draft := self._overlay.drafts.get(change.path):
            return draft.size
        head = None
        if change.origin is not None:
            head = self._tree.file(change.origin) or self.moved_bytes(change)
        if head is None and change.data is None:
            return None
        return (head.size if head else 0) + (change.data or EMPTY).size

    def moved_bytes(self, change: Change) -> Blob | None:
        """The bytes that a moved file had when it was moved, if they were here."""
        return None if change.origin == change.path else self._as_moved(change.origin)

    def _as_moved(self, origin: str | None) -> Blob | None:
        source = self._overlay.changes.get(origin or "")
        return source.base.blob if source and source.base else None

    def stat(self, path: str) -> Stat | None:
        kind = self.kind(path)
        if kind is None:
            return None
        node = self._nodes.ensure(path, kind == "dir")
        attr = self._overlay.attr(path)
        settings = self._settings
        origin = self.origin(path) if path else None
        mtime, atime = attr.mtime_ns, attr.atime_ns
        if kind == "dir":
            size, mode = 4096, stat.S_IFDIR
            node.mtime_ns = node.mtime_ns or self._newest(path)
            mtime = node.mtime_ns if mtime is None else mtime
            if attr.folder or self._overlay.present.count_below(path):
                origin = None
        else:
            mode = stat.S_IFLNK if attr.symlink else stat.S_IFREG
            entry = self._tree.file(origin or path)
            if change := self._overlay.changes.get(path):
                size = self._size(change) or 0
                if draft := self._overlay.drafts.get(path):
                    mtime = draft.mtime_ns
            else:
                size = entry.size if entry else 0
                if not same_version(attr.version, entry):
                    mtime = atime = None
            if mtime is None:
                mtime = (entry.mtime_ns if entry else self._mounted_ns) + node.skew
        mode |= settings.default_mode(kind == "dir") if attr.mode is None else attr.mode
        return Stat(
            node,
            mode & ~(settings.umask or 0),
            size,
            mtime,
            mtime if atime is None else atime,
            settings.uid if attr.uid is None else attr.uid,
            settings.gid if attr.gid is None else attr.gid,
            self._freshness.expiry(origin) if origin else trio.current_time() + settings.cache_ttl,
        )

    def _newest(self, path: str) -> int:
        folder = self._tree.folders.get(path)
        times = (entry.mtime_ns for entry in folder.files.values()) if folder else ()
        return max(times, default=0) or self._mounted_ns

    def body(self, path: str) -> Body | Draft | None:
        """The file's content if it is all on this machine."""
        if draft := self._overlay.drafts.get(path):
            return draft
        change = self._overlay.changes.get(path)
        content = change.content if change else Content(path)
        return self.body_of(path, content) if content else None

    def body_of(self, path: str, content: Content) -> Body | None:
        """What `path` shows with `content`, if that is all on this machine."""
        origin, tail = content.origin, content.data
        if origin is not None and self._tree.file(origin):
            cached = self._cache.known(origin)
            entry = cached.entry if cached and origin == path else None
            return Body(cached.blob, tail or EMPTY, entry, cached) if cached else None
        if origin not in (None, path) and (head := self._as_moved(origin)):
            return Body(head, tail or EMPTY)
        return Body(tail) if tail else None

    def size(self, path: str) -> int:
        """The size of the file at `path`, or 0 without one."""
        if change := self._overlay.changes.get(path):
            return self._size(change) or 0
        entry = self._tree.file(path)
        return entry.size if entry else 0

    def is_unsent(self, path: str) -> bool:
        """Whether a change made here has a part in what `path` shows."""
        return path in self._overlay.changes

    def unsent_paths(self) -> list[str]:
        return list(self._overlay.changes)

    def flatten(self, body: Body | Draft) -> Blob:
        return body.freeze() if isinstance(body, Draft) else self._pool.concat(body.head, body.tail)

    def base(self, path: str, *, blind: bool = False) -> Base | None:
        """What a new edit of `path` starts from. A blind one does not build on the content."""
        change = self._overlay.changes.get(path)
        if change and self.origin(path) != path:
            return change.base
        return self.stored(path, blind=blind)

    def stored(self, path: str, *, blind: bool = False) -> Base | None:
        """The version that the store has, as far as is known."""
        entry = self._tree.file(path)
        if entry is None:
            return None
        cached = self._cache.known(path)
        trusted = not is_provisional(entry) and (blind or cached is None or cached.settled)
        return Base(entry, cached.blob if cached else None, trusted)
