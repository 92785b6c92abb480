"""Joins a brain's history to its engine."""

import contextlib
import functools
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from brainfs.engine.history.archive import Archive
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.names import is_left_out
from brainfs.engine.history.records import Kind, Mode, Unsent
from brainfs.engine.parts import Engine
from brainfs.engine.sending.flight import user_name
from brainfs.stores.errors import StoreError
from brainfs.stores.paths import join
from brainfs.stores.sidecar import EXECUTABLE


class _EnginePresent:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        # Each change asks about its path and its folder several times.
        self.keeps: Callable[[str], bool] = functools.lru_cache(1024)(self._keeps)

    def _keeps(self, path: str) -> bool:
        return not is_left_out(path) and not self._engine.settings.has_local_name(path)

    def mode(self, path: str) -> Mode | None:
        found = self._engine.view.stat(path)
        if found and (stat.S_ISREG(found.mode) or stat.S_ISDIR(found.mode)):
            return Mode(found.mode, found.uid, found.gid)
        return None

    def is_only_a_file(self, path: str) -> bool:
        engine = self._engine
        attr, is_unsent = engine.overlay.attr(path), engine.view.is_unsent(path)
        return not (attr.folder or attr.target) and (is_unsent or bool(engine.replica.file(path)))

    def nonfile(self, path: str) -> tuple[Kind, bytes]:
        engine = self._engine
        kind = engine.view.kind(path)
        if kind == "link" and (link := engine.view.link(path)):
            return Kind.OWN_LINK if link.is_own else Kind.FOREIGN_LINK, link.target
        if kind == "dir" and self._is_empty(path):
            return Kind.FOLDER, b""
        return Kind.SUPERSEDED if kind else Kind.DELETED, b""

    def _is_empty(self, folder: str) -> bool:
        engine = self._engine
        is_filled = engine.replica.count(folder) or engine.overlay.present.count_below(folder)
        return not is_filled and not engine.view.names(folder)

    def nonfiles_in(self, folder: str) -> list[str]:
        view, file = self._engine.view, self._engine.known.tree.file
        names = view.names(folder) if view.kind(folder) == "dir" else []
        return [path for name in names if not file(path := join(folder, name))]

    async def refresh(self) -> None:
        with contextlib.suppress(StoreError, OSError):
            await self._engine.look_inside("")

    def executables(self) -> list[str]:
        return [
            path
            for path, entry in self._engine.metadata.sidecar.all().items()
            if entry == EXECUTABLE
        ]

    def unsent(self, path: str) -> Unsent | None:
        change = self._engine.outbox.change_at(path)
        if change is None:
            return None
        return Unsent(
            path, change.origin, change.data, change.came_from, change.since, change.program
        )

    def renamed_from(self, path: str) -> str | None:
        change = self._engine.overlay.changes.get(path)
        source = change.came_from if change else None
        return source if source and self._engine.outbox.change_at(path) else None

    def unsent_paths(self) -> Iterator[str]:
        return (change.path for change in self._engine.overlay.unsent() if self.keeps(change.path))


@contextlib.contextmanager
def keeping_history(engine: Engine, folder: Path) -> Iterator[HistoryKeeper]:
    """Enter this before `engine` first lists or commits, and run the keeper."""
    archive = Archive(folder, engine.settings.history, engine.settings.history_size, user_name())
    with contextlib.closing(archive):
        keeper = HistoryKeeper(
            archive,
            engine.known.tree,
            engine.known.cache,
            engine.replica,
            _EnginePresent(engine),
        )
        engine.writer.rebaser.past = keeper.had
        with (
            engine.followers.joined_by(keeper.recorder),
            engine.followers.joined_by(keeper.nonfiles),
        ):
            yield keeper
