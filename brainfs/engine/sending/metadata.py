"""Sends links, modes and empty folders to the store, once the changes around them allow it."""

import contextlib
import logging
import stat
from collections.abc import Iterable, Iterator
from math import inf

import trio
from msgspec.structs import replace

from brainfs.engine.journal.pending import DELAY
from brainfs.engine.journal.records import Attr
from brainfs.engine.journal.sidecar import SidecarFile
from brainfs.engine.journal.view import View, folder_version, looks_alike
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.replica import Replica
from brainfs.stores.disk import Disk, Meta
from brainfs.stores.errors import Forbidden, StoreError
from brainfs.stores.paths import SIDECAR, ancestors, join
from brainfs.stores.sidecar import EXECUTABLE, FOLDER, NONE, SidecarEntry

log = logging.getLogger(__name__)


def meta_of(attr: Attr) -> Meta:
    return Meta(attr.mode, attr.uid, attr.gid, attr.atime_ns, attr.mtime_ns, attr.like)


class MetadataSender:
    """Writes links, modes and empty folders to the sidecar, or to a local brain's disk."""

    def __init__(
        self, view: View, file: SidecarFile, replica: Replica, connection: Connection
    ) -> None:
        self._settings = view.settings
        self._view = view
        self._overlay = view.overlay
        self._metadata = view.metadata
        self._file = file
        self._replica = replica
        self._connection = connection
        file.is_allowed = connection.store.may_write

    async def run(self) -> None:
        while True:
            if self._overlay.unshared or self._file.wants_compacting or self._is_queued:
                await trio.sleep(DELAY)
                with contextlib.suppress(
                    StoreError, OSError
                ):  # It is tried again at the next change.
                    self.flush()
                    await self._file.compact()
            await self._overlay.has_work.wait(trio.current_time() + (1 if self._is_queued else inf))

    @property
    def _is_queued(self) -> bool:
        """While lines wait to be sent, the store may yet refuse them."""
        return SIDECAR in self._overlay.changes

    def flush(self) -> None:
        """Do all that needs no waiting. It is one entry in the journal."""
        overlay, disk = self._overlay, self._metadata.disk
        self._file.take_back_refused()
        ready = sorted(path for path in overlay.unshared if self._is_ready(path))
        entries = {path: self._entry(path) for path in ready}
        if disk:  # It says the rest itself, but mounts of `serve` may have left entries as well.
            entries = {
                p: NONE for p, entry in entries.items() if entry != self._metadata.sidecar.get(p)
            }
        entries = {
            path: entry
            for path, entry in entries.items()
            if entry != self._metadata.sidecar.get(path)
        }
        attrs = self._to_disk(disk, ready) if disk else {path: self._done(path) for path in ready}
        for path in [path for path in entries if not self._file.is_allowed(path)]:
            self._withhold(path, entries[path], attrs)
        if attrs or entries:
            self._file.state(entries if self._settings.share else {}, attrs)

    def _withhold(self, path: str, entry: SidecarEntry, attrs: dict[str, Attr | None]) -> None:
        """No line will be sent for it, so it goes on showing here by its attributes."""
        if attr := attrs[path]:
            attrs[path] = replace(attr, sharing="private")
        if not {entry, self._metadata.sidecar.get(path)} <= {NONE, FOLDER}:
            error = Forbidden(f"the token may not change the link or mode of {path!r} for others")
            log.warning("%s", error)
            self._connection.record_error(error)

    def _done(self, path: str) -> Attr | None:
        attr = self._overlay.attr(path)
        if attr.gone:
            return None
        return replace(attr, sharing="private" if self._stays_here(path, attr) else "shared")

    def _stays_here(self, path: str, attr: Attr) -> bool:
        return bool(attr.special or (attr.target and self._settings.has_local_name(path)))

    def _has_unsent_below(self, path: str) -> bool:
        overlay = self._overlay
        below = (p for p in overlay.changed.below(path) if p != SIDECAR)
        return any(not overlay.stays_local(overlay.changes[p]) for p in below)

    def _is_ready(self, path: str) -> bool:
        overlay = self._overlay
        if self._metadata.disk:
            return path not in overlay.changes and not self._has_unsent_below(path)
        # Other mounts must not see the folder vanish before its first file arrives.
        retracts = self._metadata.sidecar.get(path) == FOLDER and overlay.attr(path).folder
        return not (retracts and self._has_unsent_below(path))

    def _entry(self, path: str) -> SidecarEntry:
        view, attr = self._view, self._overlay.attr(path)
        kind = view.kind(path)
        if kind == "file":
            return EXECUTABLE if (attr.mode or 0) & stat.S_IXUSR else NONE
        if kind == "link" and attr.target and not self._stays_here(path, attr):
            return SidecarEntry("link", attr.target)
        if kind == "dir" and path and attr.folder:
            return NONE if any(self._is_shared(join(path, n)) for n in view.names(path)) else FOLDER
        return NONE

    def _is_shared(self, path: str) -> bool:
        """Whether other mounts see `path`, and so the folder that it is in."""
        overlay, kind = self._overlay, self._view.kind(path)
        if kind == "file":
            return path not in overlay.changes or not overlay.stays_local(overlay.changes[path])
        attr = overlay.attr(path)
        if attr.sharing in ("unshared", "private"):
            return attr.sharing == "unshared" and not self._stays_here(path, attr)
        entries = self._metadata.sidecar
        return bool(
            entries.get(path) != NONE
            or entries.present.count_below(path)
            or self._replica.count(path)
        )

    def prepare(self, paths: Iterable[str]) -> None:
        """Before files are written on a disk: make their folders, and remove links in their way."""
        if (disk := self._metadata.disk) and self._overlay.unshared:
            steps = {step for path in paths for step in (path, *ancestors(path))}
            for path in sorted(steps & self._overlay.unshared):
                with self._reporting(path):
                    self._make(disk, path)

    @contextlib.contextmanager
    def _reporting(self, path: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            log.warning("%r cannot be set on the brain's disk: %s", path, error.strerror)
            self._connection.record_error(
                OSError(error.errno, f"{error.strerror}: {path!r} on the brain's disk")
            )

    def _make(self, disk: Disk, path: str) -> None:
        attr, disk_stat = self._overlay.attr(path), disk.lstat(path)
        if disk_stat and disk_stat.target and disk_stat.target != attr.target:
            disk.remove(path)
            disk_stat = None
        if disk_stat is None and attr.folder:
            disk.make_folder(path, meta_of(attr))
        elif disk_stat is None and attr.target and not self._stays_here(path, attr):
            disk.make_link(path, attr.target)

    def _to_disk(self, disk: Disk, paths: list[str]) -> dict[str, Attr | None]:
        """`paths` are sorted, so a folder comes before what is in it."""
        attrs: dict[str, Attr | None] = {}
        overlay = self._overlay
        # Folders come first, since a moved one takes its attributes from its old self.
        for path in (path for path in paths if overlay.attr(path).folder):
            self.prepare([path])
        for path in (path for path in reversed(paths) if not overlay.attr(path).folder):
            with self._reporting(path):
                disk_stat = disk.lstat(path)
                if disk_stat and stat.S_ISDIR(disk_stat.mode):
                    disk.remove(path)
            if (
                overlay.attr(path).target
                or overlay.attr(path).gone
                or (disk_stat and disk_stat.target)
            ):
                self.prepare([path])
        for path in reversed(paths):
            attr = overlay.attr(path)
            # What cannot be set there still shows on this mount.
            attrs[path] = None if attr.gone else replace(attr, sharing="private")
            if not attr.gone and not self._stays_here(path, attr):
                with self._reporting(path):
                    attrs[path] = self._set(disk, path, attr)
        return attrs

    def _set(self, disk: Disk, path: str, attr: Attr) -> Attr | None:
        meta, disk_stat = meta_of(attr), disk.lstat(path)
        entry, cached = self._replica.file(path), self._replica.cached(path)
        if disk_stat is None or (disk_stat.target is None) != (attr.target is None):
            return None
        is_current = entry is None or (
            attr.version is not None and attr.version.mtime_ns == disk_stat.mtime_ns
        )
        entries = disk.set_meta(path, meta if is_current else meta._replace(mtime_ns=None))
        version = None
        if entries and looks_alike(entries[0], entry):
            version = entries[1] if is_current else None
            blob = cached.blob if cached and entries[0] == entry else None
            if entries[1] != entry:
                self._replica.record(path, entries[1], blob)
        elif entries is None and (disk_stat := disk.lstat(path)):
            version = folder_version(path, disk_stat)
        done = Attr(
            mtime_ns=attr.mtime_ns,
            atime_ns=attr.atime_ns,
            ctime_ns=attr.ctime_ns,
            is_written=attr.is_written,
            inode=attr.inode,
        )
        return replace(
            done, version=version, target=attr.target, foreign=attr.foreign, sharing="shared"
        )
