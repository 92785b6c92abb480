"""What each path holds: the known remote tree with the overlay laid over it."""

import os
import stat
import time
from collections import Counter
from collections.abc import Mapping

import trio

from brainfs.engine.data.blobs import EMPTY, Blob, BlobPool, Draft
from brainfs.engine.data.files import Info, Kind, Symlink
from brainfs.engine.data.forgotten import ForgottenTexts
from brainfs.engine.data.settings import Settings
from brainfs.engine.data.version import Version
from brainfs.engine.journal.metadata import Metadata
from brainfs.engine.journal.overlay import NO_ATTR, Overlay
from brainfs.engine.journal.records import Attr, Base, Change, Content
from brainfs.engine.journal.repositories import Repositories
from brainfs.engine.replica.cache import Cache, Cached
from brainfs.engine.replica.freshness import Freshness
from brainfs.engine.replica.tree import Tree
from brainfs.engine.replica.versions import is_provisional, same_version
from brainfs.stores.base import Entry
from brainfs.stores.disk import DiskStat
from brainfs.stores.paths import SIDECAR, join


def looks_alike(one: Entry | None, two: Entry | None) -> bool:
    """On a disk, a change of mode alone gives a file a new tag, and leaves it like this."""
    return bool(one and two and (one.size, one.mtime_ns) == (two.size, two.mtime_ns))


def _holds_for(attr: Attr, entry: Entry | None) -> bool:
    """Whether the times in `attr` were set for this version of the file."""
    is_alike = attr.overrides_store and looks_alike(attr.version, entry)
    return is_alike or same_version(attr.version, entry)


def folder_version(path: str, disk_stat: DiskStat) -> Entry:
    """Stands for the state of a folder or a link on disk, as an entry does for that of a file."""
    return Entry(path, mtime_ns=disk_stat.ctime_ns, is_dir=True)


class View:
    """Answers at once, from what is known. `Brain.look` makes sure that this is fresh."""

    def __init__(
        self,
        overlay: Overlay,
        metadata: Metadata,
        tree: Tree,
        cache: Cache,
        freshness: Freshness,
        pool: BlobPool,
        settings: Settings,
    ) -> None:
        self.settings = settings
        self.overlay = overlay
        self.metadata = metadata
        self.tree = tree
        self.pool = pool
        self.forgotten = ForgottenTexts(pool)
        self.repositories = Repositories(tree, overlay)
        # Folders that lost their last file elsewhere while a program here was using them.
        self.in_use: set[str] = set()
        # For each path, the bytes appended on this machine since the brain was opened.
        self.appended: Counter[str] = Counter()
        # Added to a file's mtime when its content changed and the store's mtime did not.
        self.skews: Counter[str] = Counter()
        # The times of folders that have been shown. Stores have none that is worth showing.
        self.folder_times: dict[str, int] = {}
        # The files that have changed elsewhere since the brain was opened.
        self.news: set[str] = set()
        # The files whose present version a program here has read or written.
        self._read: set[str] = set()
        self._freshness = freshness
        self._cache = cache
        self._mounted_ns = time.time_ns()
        # An owner that was given as an option is shown in place of the disk's.
        self._own_ids = settings.uid == os.getuid(), settings.gid == os.getgid()

    def origin(self, path: str) -> str | None:
        """The path on the store that decides what `path` shows, if any does."""
        change = self.overlay.changes.get(path)
        if change is None:
            return path
        return None if path in self.overlay.drafts else change.origin

    def to_check(self, path: str) -> str | None:
        """The path on the store to ask about before `path` is shown, if there is one."""
        if (
            not path
            or self.overlay.present.count_below(path)
            or self.overlay.attr(path).makes_path_exist
        ):
            return None
        return self.origin(path)

    def kind(self, path: str) -> Kind | None:
        """Documents come first, so that nothing else at their name can hide them."""
        overlay = self.overlay
        if path == SIDECAR:
            return None
        change = overlay.changes.get(path)
        if change and self._size(change) is not None:
            return "file"
        if not path or overlay.present.count_below(path):
            return "dir"
        if change is None and self.tree.file(path):
            return "file"
        if self._has_remote_files(path):
            return "dir"
        attr, disk_stat = overlay.attr(path), self.metadata.on_disk(path)
        if attr.special:
            return "special"
        if self.metadata.link(path, attr, disk_stat):
            return "link"
        if self.metadata.is_folder(path, attr, disk_stat) or path in self.in_use:
            return "dir"
        return "dir" if not self.metadata.disk and self.repositories.needs(path) else None

    def link(self, path: str) -> Symlink | None:
        if self.kind(path) != "link":
            return None
        return self.metadata.link(path, self.overlay.attr(path), self.metadata.on_disk(path))

    def _has_remote_files(self, path: str) -> bool:
        folder = self.tree.folders.get(path)
        if folder is None:
            return False
        if folder.count > self.overlay.changed.count_below(path):
            return True
        # One that could not be listed is shown: a fault never hides anything.
        if any(below.is_unsure for _, below in self.tree.subtree(path)):
            return True
        return any(entry.path not in self.overlay.changes for entry in self.tree.files_below(path))

    def names(self, path: str) -> list[str]:
        folder, overlay = self.tree.folders.get(path), self.overlay
        unsure = {*overlay.present.names_in(path), *overlay.changed.names_in(path)}
        unsure.update(self.metadata.names_in(path), self.repositories.names_in(path))
        prefix = join(path, "")
        unsure.update(p[len(prefix) :].split("/")[0] for p in self.in_use if p.startswith(prefix))
        names = folder.names() if folder else []
        if unsure:
            names = sorted(unsure.union(names))
        if not path:
            unsure.add(SIDECAR)
        plain = folder.files if folder else {}
        return [n for n in names if (n in plain and n not in unsure) or self.kind(join(path, n))]

    def _size(self, change: Change) -> int | None:
        """None if the change leaves no file."""
        if draft := self.overlay.drafts.get(change.path):
            return draft.size
        if (content := change.content) is None:
            return None
        head = None
        if content.origin is not None and not (change.is_noop and not self.tree.file(change.path)):
            head = self.tree.file(content.origin) or self._kept_of(content.origin)
        if head is None and content.data is None:
            return None
        return (head.size if head else 0) + (content.data or EMPTY).size

    def moved_bytes(self, change: Change) -> Blob | None:
        """The bytes that a moved file had when it was moved, if they were here."""
        return None if change.origin == change.path else self._kept_of(change.origin)

    def _kept_of(self, origin: str | None) -> Blob | None:
        """The bytes that a move or an append began with. They show if the store loses the file."""
        source = self.overlay.changes.get(origin or "")
        return source.base.blob if source and source.base else None

    def stat(self, path: str) -> Info | None:
        overlay = self.overlay
        if not (path in overlay.changes or path in overlay.attrs or self.metadata.disk):
            entry = self.tree.file(path)
            if entry and path != SIDECAR and not overlay.present.count_below(path):
                return self._stored_stat(entry)
        kind = self.kind(path)
        if kind is None:
            return None
        return self._file_stat(path) if kind == "file" else self.other_stat(path, kind)

    def _stored_stat(self, entry: Entry) -> Info:
        """A faster `_file_stat` for a file with no local change, as most in a listing are."""
        path, settings = entry.path, self.settings
        mode = self.metadata.mode(path, NO_ATTR, None, is_dir=False) & ~(settings.umask or 0)
        mtime, until = entry.mtime_ns + self.skews.get(path, 0), self._freshness.expiry(path)
        size, uid, gid = entry.size, settings.uid, settings.gid
        return Info(stat.S_IFREG | mode, size, mtime, mtime, uid, gid, until, max(mtime, 0))

    def _file_stat(self, path: str) -> Info:
        overlay = self.overlay
        attr, change = overlay.attr(path), overlay.changes.get(path)
        origin = self.origin(path) if change else path
        entry, disk_stat = self.tree.file(origin or path), self._file_on_disk(origin or path)
        mtime = (entry.mtime_ns if entry else self._mounted_ns) + self.skews.get(path, 0)
        atime, ctime = (disk_stat.atime_ns, disk_stat.ctime_ns) if disk_stat else (mtime, mtime)
        ctime = max(ctime, attr.ctime_ns or 0)
        if change or (attr.version and _holds_for(attr, entry)):
            mtime = mtime if attr.mtime_ns is None else attr.mtime_ns
            atime = (atime if disk_stat else mtime) if attr.atime_ns is None else attr.atime_ns
            ctime = attr.ctime_ns or mtime
        if draft := overlay.drafts.get(path):
            mtime, ctime = draft.mtime_ns, max(ctime, draft.ctime_ns)
        size = (self._size(change) or 0) if change else entry.size if entry else 0
        mode = stat.S_IFREG | self.metadata.mode(path, attr, disk_stat, is_dir=False)
        mode &= ~(self.settings.umask or 0)
        uid, gid = self._owner(attr, disk_stat)
        return Info(mode, size, mtime, atime, uid, gid, self._valid_until(origin), ctime)

    def _file_on_disk(self, path: str) -> DiskStat | None:
        found = self.metadata.on_disk(path)
        return found if found and stat.S_ISREG(found.mode) else None

    def is_executable(self, path: str) -> bool:
        """Whether the file at `path` is, which is cheaper to learn than all of its `stat`."""
        disk_stat = self._file_on_disk(self.origin(path) or path)
        mode = self.metadata.mode(path, self.overlay.attr(path), disk_stat, is_dir=False)
        return bool(mode & stat.S_IXUSR)

    def other_stat(self, path: str, kind: Kind) -> Info:
        """Describe a folder, a link or a special file."""
        attr, disk_stat, origin = (
            self.overlay.attr(path),
            self.metadata.on_disk(path),
            self.to_check(path),
        )
        link = self.metadata.link(path, attr, disk_stat) if kind == "link" else None
        if link:
            size, mode = len(link.target), stat.S_IFLNK | 0o777
        elif kind == "special":
            size, mode = 0, attr.special | (attr.mode or 0)
        else:
            size, mode = 4096, stat.S_IFDIR
        if disk_stat and (stat.S_IFMT(disk_stat.mode) != stat.S_IFMT(mode)):
            disk_stat = None
        if kind == "dir":
            mode |= self.metadata.mode(path, attr, disk_stat, is_dir=True)
        made = self.folder_times.get(path) or self._newest(path)
        times = (
            [disk_stat.mtime_ns, disk_stat.atime_ns, disk_stat.ctime_ns]
            if disk_stat
            else [made] * 3
        )
        if (
            disk_stat is None
            or attr.overrides_store
            or attr.version == folder_version(path, disk_stat)
        ):
            mtime = times[0] if attr.mtime_ns is None else attr.mtime_ns
            atime = (times[1] if disk_stat else mtime) if attr.atime_ns is None else attr.atime_ns
            times = [
                mtime,
                atime,
                max(attr.ctime_ns or mtime, 0 if disk_stat or attr.mtime_ns else mtime),
            ]
        if not link:
            mode &= ~(self.settings.umask or 0)
        (uid, gid), until = self._owner(attr, disk_stat), self._valid_until(origin)
        return Info(mode, size, times[0], times[1], uid, gid, until, times[2], attr.rdev)

    def _owner(self, attr: Attr, disk_stat: DiskStat | None) -> tuple[int, int]:
        settings = self.settings
        uid = disk_stat.uid if disk_stat and self._own_ids[0] else settings.uid
        gid = disk_stat.gid if disk_stat and self._own_ids[1] else settings.gid
        return uid if attr.uid is None else attr.uid, gid if attr.gid is None else attr.gid

    def _valid_until(self, origin: str | None) -> float:
        if origin:
            return self._freshness.expiry(origin)
        return trio.current_time() + self.settings.cache_ttl

    def keep_time(self, folder: str) -> None:
        """The folder has been shown, so its time must not move unless its names change."""
        if folder not in self.folder_times:
            self.folder_times[folder] = self._newest(folder)

    def forget(self, path: str) -> None:
        """What was at `path` has been removed or replaced here."""
        self.in_use.discard(path)
        self.repositories.record_removed(path)
        self.folder_times.pop(path, None)

    def record_moves(self, moves: Mapping[str, str]) -> None:
        self.in_use -= moves.keys()
        for old, new in moves.items():
            self.folder_times.pop(old, None)
            for paths in (self._read, self.news):
                (paths.add if old in paths else paths.discard)(new)
                paths.discard(old)

    def _newest(self, path: str) -> int:
        folder = self.tree.folders.get(path)
        times = (entry.mtime_ns for entry in folder.files.values()) if folder else ()
        return max(times, default=0) or self._mounted_ns

    def body(self, path: str) -> Version | Draft | None:
        """The file's content if it is all on this machine."""
        if draft := self.overlay.drafts.get(path):
            return draft
        if change := self.overlay.changes.get(path):
            return self.body_of(path, change.content) if change.content else None
        cached = self._cache.known(path)
        return self.version_of(cached) if cached else None

    def version_of(self, cached: Cached) -> Version:
        return Version(cached.blob, EMPTY, cached.entry, self.appended[cached.entry.path], cached)

    def body_of(self, path: str, content: Content) -> Version | None:
        """What `path` shows with `content`, if that is all on this machine."""
        origin, tail, appended = content.origin, content.data, self.appended[path]
        if origin is not None and self.tree.file(origin):
            cached = self._cache.known(origin)
            entry = cached.entry if cached and origin == path else None
            return Version(cached.blob, tail or EMPTY, entry, appended, cached) if cached else None
        if origin is not None and (tail or origin != path) and (head := self._kept_of(origin)):
            return Version(head, tail or EMPTY, None, appended)
        return Version(tail, EMPTY, None, appended) if tail else None

    def size(self, path: str) -> int:
        """The size of the file at `path`, or 0 without one."""
        if change := self.overlay.changes.get(path):
            return self._size(change) or 0
        entry = self.tree.file(path)
        return entry.size if entry else 0

    def is_unsent(self, path: str) -> bool:
        """Whether a change made here has a part in what `path` shows."""
        return path in self.overlay.changes

    def unsent_paths(self) -> list[str]:
        return list(self.overlay.changes)

    def base(self, path: str, *, blind: bool = False) -> Base | None:
        """What a new edit of `path` starts from. A blind one does not build on the content."""
        change = self.overlay.changes.get(path)
        if change and (self.origin(path) != path or (change.data and not self.tree.file(path))):
            return change.base
        return self.stored(path, blind=blind)

    def stored(self, path: str, *, blind: bool = False) -> Base | None:
        """The version that the store has, as far as is known."""
        entry = self.tree.file(path)
        if entry is None:
            return None
        cached = self._cache.known(path)
        trusted = not is_provisional(entry) and (blind or cached is None or cached.settled)
        return Base(entry, cached.blob if cached else None, trusted)

    def record_read(self, path: str, is_read: bool) -> None:
        """Whether somebody here knows the version that `path` holds now."""
        (self._read.add if is_read else self._read.discard)(path)

    def is_foreign(self, entry: Entry) -> bool:
        """Whether this version came from elsewhere."""
        attr = self.overlay.attr(entry.path)
        return not (attr.is_written and same_version(attr.version, entry))

    def is_read(self, path: str) -> bool:
        return path in self._read
