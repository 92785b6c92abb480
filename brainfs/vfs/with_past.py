"""Joins a mount's history to its cached filesystem."""

import contextlib
import stat
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any, cast

from brainfs.stores.errors import StoreError
from brainfs.stores.facts import EXECUTABLE
from brainfs.stores.paths import join
from brainfs.vfs.cached import CachedFilesystem
from brainfs.vfs.history.archive import Archive
from brainfs.vfs.history.keeper import Keeper
from brainfs.vfs.history.names import is_left_out
from brainfs.vfs.history.past import NAME, Past, PastHandle, PastNode
from brainfs.vfs.history.records import Kind, Mode, Unsent
from brainfs.vfs.interface import Filesystem, Handle, Stat, Update
from brainfs.vfs.nodes import Node
from brainfs.vfs.sending.flight import user_name

_OF_THE_PAST = (PastNode, PastHandle)


class _Present:
    def __init__(self, fs: CachedFilesystem) -> None:
        self._fs = fs

    def keeps(self, path: str) -> bool:
        return not is_left_out(path) and not self._fs.settings.has_local_name(path)

    def mode(self, path: str) -> Mode | None:
        was_shown = self._fs.nodes.get(path) is not None
        found = self._fs.view.stat(path)
        if not was_shown:  # Watchers hear of a new folder only if it has no node yet.
            self._fs.nodes.detach(path)
        if found and (stat.S_ISREG(found.mode) or stat.S_ISDIR(found.mode)):
            return Mode(found.mode, found.uid, found.gid)
        return None

    def nonfile(self, path: str) -> tuple[Kind, bytes]:
        fs = self._fs
        kind = fs.view.kind(path)
        if kind == "link" and (link := fs.view.link(path)):
            return Kind.OWN_LINK if link.is_own else Kind.FOREIGN_LINK, link.target
        if kind == "dir" and not fs.replica.count(path) and not fs.view.names(path):
            return Kind.FOLDER, b""
        return Kind.SUPERSEDED if kind else Kind.DELETED, b""

    def nonfiles_in(self, folder: str) -> list[str]:
        view, file = self._fs.view, self._fs.known.tree.file
        names = view.names(folder) if view.kind(folder) == "dir" else []
        return [path for name in names if not file(path := join(folder, name))]

    async def refresh(self) -> None:
        with contextlib.suppress(StoreError, OSError):
            await self._fs.listdir(self._fs.nodes.root)

    def executables(self) -> list[str]:
        return [path for path, fact in self._fs.shapes.facts.all().items() if fact == EXECUTABLE]

    def unsent(self, path: str) -> Unsent | None:
        change = self._fs.outbox.change_at(path)
        if change is None:
            return None
        return Unsent(path, change.origin, change.data, change.came_from, change.since)

    def unsent_paths(self) -> list[str]:
        changes = self._fs.outbox.pick([], refused=False)
        return [change.path for change in changes if self.keeps(change.path)]


@contextlib.contextmanager
def keeping_history(fs: CachedFilesystem, folder: Path) -> Iterator[Keeper]:
    """Enter this before `fs` first lists or commits, and run the keeper."""
    archive = Archive(folder, fs.settings.history, fs.settings.history_size, user_name())
    local = fs.known.cache.local
    with contextlib.closing(archive):
        keeper = Keeper(archive, fs.known, fs.replica, fs.link, _Present(fs), local=local)
        fs.past = keeper.had
        with fs.followers.joined_by(keeper.recorder), fs.followers.joined_by(keeper.nonfiles):
            yield keeper


class _WithPast:
    """Hands each call to the past if it is about one of the past's files, else to the present."""

    def __init__(self, present: Filesystem, keeper: Keeper) -> None:
        self._present = present
        self._past = Past(present.settings, present.nodes, keeper)
        self._recorder = keeper.recorder

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._present, name)
        if callable(found):
            found = _routed(found, getattr(self._past, name))
        setattr(self, name, found)
        return found

    def recall(self, parent: Node, name: str) -> Stat | None:
        if type(parent) is PastNode or name == NAME:
            return None
        return self._present.recall(parent, name)

    def lookup(self, parent: Node, name: str) -> Awaitable[Stat]:
        if type(parent) is PastNode:
            return self._past.lookup(parent, name)
        # Should the brain have a file or a folder of this name, that is not hidden.
        if name == NAME and parent.path == "" and not self._present.peek(NAME):
            return self._top()
        return self._present.lookup(parent, name)

    async def _top(self) -> Stat:
        return self._past.top()

    def peek(self, path: str) -> Stat | None:
        return self._present.peek(path) or self._past.peek(path)

    async def setattr(self, node: Node, update: Update, handle: Handle | None) -> Stat:
        if type(node) is PastNode:
            return await self._past.setattr(node, update, handle)
        path = node.path if (update.mode, update.uid, update.gid) != (None, None, None) else None
        if path:
            self._recorder.prepare_chmod(path)
        found = await self._present.setattr(node, update, handle)
        if path:
            self._recorder.note_chmod(path)
        return found


def _routed(present: Callable[..., Any], past: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: object, **options: object) -> Any:
        for argument in arguments:
            if type(argument) in _OF_THE_PAST:
                return past(*arguments, **options)
        return present(*arguments, **options)

    return call


def with_past(present: Filesystem, keeper: Keeper) -> Filesystem:
    """`present`, with `.brainfs/at/WHEN/` at its root."""
    return cast(Filesystem, _WithPast(present, keeper))
