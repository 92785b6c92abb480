"""Sends links, modes and empty folders to the store, once the changes around them allow it."""

import contextlib
import logging
import stat
from collections.abc import Iterable, Iterator

import trio
from msgspec.structs import replace

from brainfs.engine.journal.factsfile import FactsFile
from brainfs.engine.journal.pending import DELAY
from brainfs.engine.journal.records import Attr
from brainfs.engine.journal.view import View, folder_version, looks_alike
from brainfs.engine.replica.link import Link
from brainfs.engine.replica.replica import Replica
from brainfs.stores.disk import Disk, Meta
from brainfs.stores.errors import StoreError
from brainfs.stores.facts import EXECUTABLE, FOLDER, NONE, Fact
from brainfs.stores.paths import FACTS, ancestors, join

log = logging.getLogger(__name__)


def meta_of(attr: Attr) -> Meta:
    return Meta(attr.mode, attr.uid, attr.gid, attr.atime_ns, attr.mtime_ns, attr.like)


class Sharer:
    def __init__(self, view: View, file: FactsFile, replica: Replica, link: Link) -> None:
        self._settings = view.settings
        self._view = view
        self._overlay = view.overlay
        self._shapes = view.shapes
        self._file = file
        self._replica = replica
        self._link = link

    async def run(self) -> None:
        while True:
            if self._overlay.unshared or self._file.wants_compacting:
                await trio.sleep(DELAY)
                with contextlib.suppress(
                    StoreError, OSError
                ):  # It is tried again at the next change.
                    self.flush()
                    await self._file.compact()
            await self._overlay.stirred.wait()

    def flush(self) -> None:
        """Do all that needs no waiting. It is one entry in the journal."""
        overlay, disk = self._overlay, self._shapes.disk
        ready = sorted(path for path in overlay.unshared if self._is_ready(path))
        facts = {path: self._fact(path) for path in ready}
        if disk:  # It says the rest itself, but mounts of `serve` may have left facts as well.
            facts = {p: NONE for p, fact in facts.items() if fact != self._shapes.facts.get(p)}
        facts = {path: fact for path, fact in facts.items() if fact != self._shapes.facts.get(path)}
        attrs = self._to_disk(disk, ready) if disk else {path: self._done(path) for path in ready}
        if attrs or facts:
            self._file.state(facts if self._settings.share else {}, attrs)

    def _done(self, path: str) -> Attr | None:
        attr = self._overlay.attr(path)
        if attr.gone:
            return None
        return replace(attr, sharing="private" if self._stays_here(path, attr) else "shared")

    def _stays_here(self, path: str, attr: Attr) -> bool:
        return bool(attr.special or (attr.target and self._settings.has_local_name(path)))

    def _has_unsent_below(self, path: str) -> bool:
        overlay = self._overlay
        below = overlay.changed.below(path) if path else [*overlay.changes.keys() - {FACTS}]
        return any(not overlay.stays_local(overlay.changes[p]) for p in below)

    def _is_ready(self, path: str) -> bool:
        overlay = self._overlay
        if self._shapes.disk:
            return path not in overlay.changes and not self._has_unsent_below(path)
        # Other mounts must not see the folder vanish before its first file arrives.
        retracts = self._shapes.facts.get(path) == FOLDER and overlay.attr(path).folder
        return not (retracts and self._has_unsent_below(path))

    def _fact(self, path: str) -> Fact:
        view, attr = self._view, self._overlay.attr(path)
        kind = view.kind(path)
        if kind == "file":
            return EXECUTABLE if (attr.mode or 0) & stat.S_IXUSR else NONE
        if kind == "link" and attr.target and not self._stays_here(path, attr):
            return Fact("link", attr.target)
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
        facts = self._shapes.facts
        return bool(
            facts.get(path) != NONE or facts.present.count_below(path) or self._replica.count(path)
        )

    def prepare(self, paths: Iterable[str]) -> None:
        """Before files are written on a disk: make their folders, and remove links in their way."""
        if (disk := self._shapes.disk) and self._overlay.unshared:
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
            self._link.note(OSError(error.errno, f"{error.strerror}: {path!r} on the brain's disk"))

    def _make(self, disk: Disk, path: str) -> None:
        attr, shape = self._overlay.attr(path), disk.shape(path)
        if shape and shape.target and shape.target != attr.target:
            disk.remove(path)
            shape = None
        if shape is None and attr.folder:
            disk.make_folder(path, meta_of(attr))
        elif shape is None and attr.target and not self._stays_here(path, attr):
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
                shape = disk.shape(path)
                if shape and stat.S_ISDIR(shape.mode):
                    disk.remove(path)
            if overlay.attr(path).target or overlay.attr(path).gone or (shape and shape.target):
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
        meta, shape = meta_of(attr), disk.shape(path)
        entry, cached = self._replica.file(path), self._replica.cached(path)
        if shape is None or (shape.target is None) != (attr.target is None):
            return None
        is_current = entry is None or (
            attr.version is not None and attr.version.mtime_ns == shape.mtime_ns
        )
        entries = disk.set_meta(path, meta if is_current else meta._replace(mtime_ns=None))
        version = None
        if entries and looks_alike(entries[0], entry):
            version = entries[1] if is_current else None
            blob = cached.blob if cached and entries[0] == entry else None
            if entries[1] != entry:
                self._replica.record(path, entries[1], blob)
        elif entries is None and (shape := disk.shape(path)):
            version = folder_version(path, shape)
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
