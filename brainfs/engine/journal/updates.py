"""Carries remote changes to the overlay's attributes and to the front end."""

import contextlib
import time
from collections import deque
from collections.abc import Iterable, Mapping, Sequence

from cachetools import LRUCache
from msgspec.structs import replace

from brainfs.engine.data.front_end import ChangeKind, FrontEnd
from brainfs.engine.journal.records import Attr
from brainfs.engine.journal.view import View
from brainfs.engine.replica.cache import Cache
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.follower import Follower
from brainfs.engine.replica.tree import Difference
from brainfs.engine.replica.versions import is_provisional, same_version
from brainfs.stores.base import Entry
from brainfs.stores.interface import Event
from brainfs.stores.paths import SIDECAR, ancestors, is_below, is_within, split
from brainfs.stores.sidecar import SidecarEntry

_MOST_FOLDERS = 4096


class Updates(Follower):
    """Keeps the overlay, the cache and the front end in step with what happens on the store."""

    def __init__(self, view: View, cache: Cache, connection: Connection) -> None:
        self.front_end = FrontEnd()
        self._view = view
        self._overlay = view.overlay
        self._cache = cache
        self._connection = connection
        # The file that each emptied folder lost last, and the folders that have turned up lately.
        self._last_lost: LRUCache[str, Entry] = LRUCache(_MOST_FOLDERS)
        self._turned_up: deque[str] = deque(maxlen=_MOST_FOLDERS)

    def on_all_stale(self) -> None:
        self.front_end.outdated_all()

    def on_event(self, event: Event) -> None:
        """A folder that has moved on the store is no longer kept under its old name."""
        if (path := event.old_path) and self._overlay.attr(path).folder:
            kept = (
                p
                for p, attr in self._overlay.attrs.items()
                if attr.folder and not attr.overrides_store
            )
            self._update_attrs({p: None for p in kept if is_within(p, path)})

    def on_sidecar(self, before: Mapping[str, SidecarEntry]) -> None:
        """What the store says of these paths has changed."""
        for path in sorted(before):
            kind, was = self._view.kind(path), before[path].kind
            if kind is None and was == "link":
                self._publish("deleted", path, is_dir=False)
            elif kind == "link":
                self._publish("replaced" if was == "link" else "created", path, is_dir=False)
            elif kind == "dir" and not self.front_end.shown_as(path):
                self._publish("created", path, is_dir=True)
            else:
                self.front_end.outdated(path)
        for path in sorted(set(before).union(*map(ancestors, before)), reverse=True):
            if self.front_end.shown_as(path) == "dir" and self._view.kind(path) is None:
                self._publish("emptied", path, is_dir=True)

    def settle_folder(self, path: str, *, in_use: bool) -> None:
        """Answers an "emptied" notice: whether a program is in the folder or watches it."""
        if self._view.kind(path):
            return
        if in_use and not self.has_moved(path):
            self._view.in_use.add(path)
            self.front_end.announce("kept", path, True)
        else:
            self._publish("deleted", path, is_dir=True)

    def has_moved(self, folder: str) -> bool:
        """Stores move a folder file by file, so its last file tells: it is in a new folder now."""
        lost = self._last_lost.get(folder)
        if lost is None or (self._view.kind(folder) and folder not in self._view.in_use):
            return False
        names = (new + lost.path[len(folder) :] for new in self._turned_up if new != folder)
        return any(self._view.kind(n) == "file" and self._view.size(n) == lost.size for n in names)

    def _record_moves(self, differences: Sequence[Difference]) -> None:
        lost: Entry | None = None
        for path, old, new, is_news in differences:
            if new is None and old and not old.is_dir:
                lost = old
            elif new is None and lost and is_below(lost.path, path):
                self._last_lost[path] = lost
            elif new and new.is_dir and is_news:
                self._turned_up.append(path)
                self._last_lost.pop(path, None)

    def _drop_moved_folders(self) -> None:
        """A file that is made in one would bring its old name back."""
        for path in sorted(filter(self.has_moved, self._view.in_use), reverse=True):
            self._view.in_use.discard(path)
            if self._view.kind(path) is None:
                self._publish("deleted", path, is_dir=True)

    def on_stale(self, path: str) -> None:
        for shown in {path, self._overlay.built_on.get(path, path)}:
            self.front_end.outdated(shown)

    def on_surprises(self, surprises: Iterable[str]) -> None:
        """These paths now show something other than what programs here left there."""
        for path in surprises:
            if self._view.kind(path) is None:
                self._publish("deleted", path, is_dir=False)
            else:
                kind: ChangeKind = "modified" if self.front_end.shown_as(path) else "created"
                self._publish(kind, path, is_dir=False)

    def on_differences(self, differences: Sequence[Difference]) -> None:
        view, overlay = self._view, self._overlay
        attrs: dict[str, Attr | None] = {}
        self._record_moves(differences)
        for path, old, new, is_news in differences:
            if not is_news or (path == SIDECAR and not (old and is_provisional(old))):
                continue
            attr = overlay.attr(path)
            if old and new and is_provisional(old) and same_version(old, new):
                self._cache.relabel(old, new)
                if attr.version == old:
                    attrs[path] = replace(attr, version=new)
                else:
                    self.on_stale(path)
            elif (old and old.is_dir) or (new and new.is_dir):
                if new is None and view.kind(path) is None:
                    self._publish(
                        "emptied" if self.front_end.shown_as(path) else "deleted", path, is_dir=True
                    )
                elif new and not self.front_end.shown_as(path):
                    self._publish("created", path, is_dir=True)
                elif new:
                    view.in_use.discard(path)
            else:
                self._cache.drop(path)
                self.on_stale(path)
                view.record_read(path, False)
                (view.news.add if new else view.news.discard)(path)
                if path not in overlay.changes:
                    if (new is None) != bool(attr.folder or attr.target or attr.special):
                        attrs[path] = None
                    kind: ChangeKind = (
                        "modified" if old and new else "created" if new else "deleted"
                    )
                    self._publish(kind, path, is_dir=False)
                elif view.origin(path) == path:
                    self._publish("modified", path, is_dir=False)
        self._update_attrs(attrs)
        self._drop_moved_folders()

    def on_silent_change(self, path: str) -> None:
        self._view.skews[path] += 1
        if path not in self._overlay.changes:
            self._update_attrs({path: replace(self._overlay.attr(path), version=None)})
            self._publish("modified", path, is_dir=False)

    def _update_attrs(self, attrs: dict[str, Attr | None]) -> None:
        with contextlib.suppress(OSError):  # Stale times and modes lose no data.
            self._overlay.apply({}, attrs)

    def _publish(self, kind: ChangeKind, path: str, *, is_dir: bool) -> None:
        if path == SIDECAR:
            return
        view, front_end, folder = self._view, self.front_end, split(path)[0]
        if kind == "deleted" and is_dir:
            view.folder_times.pop(path, None)
            if not self._overlay.attr(path).overrides_store:
                self._update_attrs({path: None})
        if kind == "modified":
            view.record_read(path, False)
        front_end.announce(kind, path, is_dir)
        # Found without events, it may be old news, and `tar` would see the folder change under it.
        if (
            kind in ("created", "deleted")
            and self._connection.following
            and front_end.shown_as(folder)
        ):
            view.folder_times[folder] = time.time_ns()
            attr = self._overlay.attr(folder)
            self._update_attrs(
                {folder: attr if attr.overrides_store else replace(attr, mtime_ns=None)}
            )
            front_end.outdated(folder)
