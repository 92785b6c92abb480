"""Carries remote changes from events and listings to the caches, the kernel and watchers."""

import contextlib
import logging
import time
from collections.abc import Iterable, Sequence

import trio
from msgspec.structs import replace

from brainfs.stores.base import Event
from brainfs.stores.errors import Busy, StoreError, printable
from brainfs.stores.paths import is_below, split
from brainfs.vfs.edits.files import Files
from brainfs.vfs.edits.records import Attr, Step
from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import Filesystem, NoticeKind
from brainfs.vfs.replica.freshness import Scope
from brainfs.vfs.replica.link import Link
from brainfs.vfs.replica.tree import Difference
from brainfs.vfs.replica.versions import is_exact, is_provisional, same_version
from brainfs.vfs.signal import Signal

log = logging.getLogger(__name__)

_LONGEST_RETRY = 10.0
# Past this many changed paths, one listing of everything is cheaper.
_MOST_PATHS = 5_000
_FEW_PATHS = 4


class Feed:
    def __init__(self, fs: Filesystem, view: View, link: Link, files: Files) -> None:
        self.live = False
        self._fs = fs
        self._view = view
        self._remote = view.remote
        self._link = link
        self._files = files
        self._paths: set[str] = set()
        self._everything = False
        self._was_live = False
        self._work = Signal()
        view.remote.on_differences = self._on_differences
        view.contents.on_silent_change = self._on_silent_change

    async def listen(self) -> None:
        """Follow the store's events, and reconnect with back-off."""
        pause = 0.1
        while True:
            began = trio.current_time()
            try:
                await self._link.store.watch(self._on_event)
            except Busy as busy:
                await trio.sleep(busy.retry_after)
            except StoreError as error:
                if self.live:
                    log.info("the event stream broke: %s", printable(str(error)))
                    self._link.suspect()
            finally:
                self.live = False
            lasted = trio.current_time() - began > _LONGEST_RETRY
            pause = 0.1 if lasted else min(pause * 2, _LONGEST_RETRY)
            await self._link.restored.wait(trio.current_time() + pause)

    def _on_event(self, event: Event) -> None:
        self._link.heard()
        if event.kind == "ready":
            self.live = True
            self._everything |= self._was_live
            self._was_live = True
            self._doubt_all()
            return
        paths = [path for path in (event.path, event.old_path) if path]
        if any(self._view.tree.count(path) for path in paths):
            self._doubt_all()
        if event.old_path and self._view.overlay.attr(event.old_path).folder:
            self._forget_folders(event.old_path)
        for path in paths:
            self._remote.freshness.doubt(
                path, announced=path == event.path and event.kind != "deleted"
            )
            self._view.contents.doubt(path)
            self._outdate(path)
            self._paths.add(path)
        if event.kind != "deleted":
            self._view.contents.renew(event.path)
        self._work.fire()

    def _doubt_all(self) -> None:
        self._remote.freshness.doubt_all()
        for node in self._fs.nodes.all():
            self._fs.observer.outdated(node)
        self._work.fire()

    def _forget_folders(self, top: str) -> None:
        """A folder has moved on the store, so it is no longer kept under its old name."""
        attrs = self._view.overlay.attrs
        gone = [p for p, attr in attrs.items() if attr.folder and (p == top or is_below(p, top))]
        self._update_attrs(dict.fromkeys(gone))

    def _outdate(self, path: str) -> None:
        for shown in {path, self._view.overlay.followers.get(path, path)}:
            if node := self._fs.nodes.get(shown):
                self._fs.observer.outdated(node)

    def recheck(self, paths: Iterable[str]) -> None:
        """Learn the versions that a batch made, and what happened beside it."""
        for path in paths:
            entry = self._view.tree.file(path)
            if entry is None or not is_exact(entry):
                self._remote.freshness.doubt(path)
            self._paths.add(path)
        self._work.fire()

    async def refresh(self) -> None:
        """List what events named without waiting to be asked, so that watchers hear of it."""
        while True:
            while not self._paths and not self._everything:
                await self._work.wait()
            began = trio.current_time()
            paths, self._paths = self._paths, set()
            everything, self._everything = self._everything or len(paths) > _MOST_PATHS, False
            # After a failure the doubts remain, and the next program to ask settles them.
            with contextlib.suppress(StoreError):
                if everything:
                    await self._remote.list_now(Scope("", deep=True))
                else:
                    await self._remote.verify(paths)
            if everything or len(paths) > _FEW_PATHS:  # Leaves the server time for others.
                await trio.sleep(min(trio.current_time() - began, 1))

    def after_landing(self, steps: Sequence[Step], surprises: Iterable[str]) -> None:
        for step in steps:
            if step.action == "append":
                self._outdate(step.target)
        for path in surprises:
            if self._view.kind(path) is None:
                self._publish("deleted", path, is_dir=False)
            else:
                kind: NoticeKind = "modified" if self._fs.nodes.get(path) else "created"
                self._publish(kind, path, is_dir=False)

    def _on_differences(self, differences: list[Difference]) -> None:
        view, overlay = self._view, self._view.overlay
        attrs: dict[str, Attr | None] = {}
        for path, old, new, is_news in differences:
            if not is_news:
                continue
            attr = overlay.attr(path)
            if old and new and is_provisional(old) and same_version(old, new):
                view.contents.relabel(old, new)
                if attr.version == old:
                    attrs[path] = replace(attr, version=new)
                else:
                    self._outdate(path)
            elif (old and old.is_dir) or (new and new.is_dir):
                if not attr.folder and not overlay.present.count_below(path):
                    attrs |= {} if new else {path: None}
                    self._publish("created" if new else "deleted", path, is_dir=True)
            else:
                view.contents.drop(path)
                self._outdate(path)
                if path not in overlay.changes:
                    if new is None or attr.folder:
                        attrs[path] = None
                    kind: NoticeKind = (
                        "modified" if old and new else "created" if new else "deleted"
                    )
                    self._publish(kind, path, is_dir=False)
                elif view.origin(path) == path:
                    self._publish("modified", path, is_dir=False)
        self._update_attrs(attrs)

    def _on_silent_change(self, path: str) -> None:
        if node := self._fs.nodes.get(path):
            node.skew += 1
        if path not in self._view.overlay.changes:
            self._update_attrs({path: replace(self._view.overlay.attr(path), version=None)})
            self._publish("modified", path, is_dir=False)

    def _update_attrs(self, attrs: dict[str, Attr | None]) -> None:
        with contextlib.suppress(OSError):  # Stale times and modes lose no data.
            self._view.overlay.apply({}, attrs)

    def _publish(self, kind: NoticeKind, path: str, *, is_dir: bool) -> None:
        nodes, observer = self._fs.nodes, self._fs.observer
        node = nodes.get(path)
        if node:
            observer.outdated(node)
        observer.announce(kind, path, is_dir)
        if kind == "deleted" and node and node.is_dir == is_dir and self._files.let_go(node):
            nodes.detach(path)
        folder = split(path)[0]
        # Found without events, it may be old news, and `tar` would see the folder change under it.
        if kind != "modified" and self.live and (parent := nodes.get(folder)):
            parent.mtime_ns = time.time_ns()
            attr = self._view.overlay.attr(folder)
            self._update_attrs({folder: replace(attr, mtime_ns=None)})
            observer.outdated(parent)
