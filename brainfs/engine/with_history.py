"""Joins a brain's history to its engine."""

import contextlib
import functools
import stat
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path

from brainfs.engine.data.past import Mode
from brainfs.engine.history.archive import Archive
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.names import is_left_out
from brainfs.engine.history.records import Kind, Unsent
from brainfs.engine.journal.view import View
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.flight import user_name
from brainfs.stores.errors import StoreError
from brainfs.stores.paths import join
from brainfs.stores.sidecar import EXECUTABLE


class _EnginePresent:
    def __init__(
        self, view: View, replica: Replica, look_inside: Callable[[str], Awaitable[None]]
    ) -> None:
        self._view = view
        self._overlay = view.overlay
        self._replica = replica
        self._look_inside = look_inside
        # Each change asks about its path and its folder several times.
        self.keeps: Callable[[str], bool] = functools.lru_cache(1024)(self._keeps)

    def _keeps(self, path: str) -> bool:
        return not is_left_out(path) and not self._view.settings.has_local_name(path)

    def mode(self, path: str) -> Mode | None:
        found = self._view.stat(path)
        if found and (stat.S_ISREG(found.mode) or stat.S_ISDIR(found.mode)):
            return Mode(found.mode, found.uid, found.gid)
        return None

    def is_only_a_file(self, path: str) -> bool:
        attr, is_unsent = self._overlay.attr(path), self._view.is_unsent(path)
        return not (attr.folder or attr.target) and (is_unsent or bool(self._replica.file(path)))

    def nonfile(self, path: str) -> tuple[Kind, bytes]:
        kind = self._view.kind(path)
        if kind == "link" and (link := self._view.link(path)):
            return Kind.OWN_LINK if link.is_own else Kind.FOREIGN_LINK, link.target
        if kind == "dir" and self._is_empty(path):
            return Kind.FOLDER, b""
        return Kind.SUPERSEDED if kind else Kind.DELETED, b""

    def _is_empty(self, folder: str) -> bool:
        is_filled = self._replica.count(folder) or self._overlay.present.count_below(folder)
        return not is_filled and not self._view.names(folder)

    def nonfiles_in(self, folder: str) -> list[str]:
        view, file = self._view, self._replica.tree.file
        names = view.names(folder) if view.kind(folder) == "dir" else []
        return [path for name in names if not file(path := join(folder, name))]

    async def refresh(self) -> None:
        with contextlib.suppress(StoreError, OSError):
            await self._look_inside("")

    def executables(self) -> list[str]:
        return [
            path for path, entry in self._view.metadata.sidecar.all().items() if entry == EXECUTABLE
        ]

    def unsent(self, path: str) -> Unsent | None:
        change = self._overlay.unsent_at(path)
        if change is None:
            return None
        return Unsent(
            path, change.origin, change.data, change.came_from, change.since, change.program
        )

    def renamed_from(self, path: str) -> str | None:
        change = self._overlay.changes.get(path)
        source = change.came_from if change else None
        return source if source and self._overlay.unsent_at(path) else None

    def unsent_paths(self) -> Iterator[str]:
        return (change.path for change in self._overlay.unsent() if self.keeps(change.path))


@contextlib.contextmanager
def keeping_history(
    folder: Path, view: View, replica: Replica, look_inside: Callable[[str], Awaitable[None]]
) -> Iterator[HistoryKeeper]:
    """Enter this before the replica first lists or anything is committed, and run the keeper."""
    archive = Archive(folder, view.settings.history, view.settings.history_size, user_name())
    with contextlib.closing(archive):
        present = _EnginePresent(view, replica, look_inside)
        keeper = HistoryKeeper(archive, replica.tree, replica.cache, replica, present)
        with (
            replica.followers.joined_by(keeper.recorder),
            replica.followers.joined_by(keeper.nonfiles),
        ):
            yield keeper
