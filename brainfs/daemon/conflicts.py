"""Which conflicts are unresolved, and who wrote each side."""

import calendar
import contextlib
import time
from collections.abc import Mapping

import trio

from brainfs.daemon.parts import Command, ControlRequest, Message
from brainfs.engine.history import when
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.records import Action, HistoryError
from brainfs.engine.parts import Engine
from brainfs.stores.errors import StoreError
from brainfs.stores.merge import conflict_mark, is_conflict_copy, note_of
from brainfs.stores.paths import is_within, join, split

# A copy's name of this many bytes may have been cut to fit.
_LONG_NAME = 246


class Conflicts:
    def __init__(self, engine: Engine, keeper: HistoryKeeper | None) -> None:
        self._engine = engine
        self._keeper = keeper

    def commands(self) -> Mapping[str, Command]:
        return {"conflicts": self._list, "dismiss": self._dismiss}

    async def _list(self, request: ControlRequest) -> Message:
        """Those of which the note or the copy is at or below the path."""
        top, engine = request.arguments["path"], self._engine
        folder = top if engine.view.kind(top) == "dir" else split(top)[0]
        with contextlib.suppress(StoreError), trio.move_on_after(10):
            await engine.replica.look_below(folder)
        if self._keeper:
            await self._keeper.catch_up(folder)
        unsent = (item.path for item in engine.outbox.queue() if is_conflict_copy(item.path))
        conflicts = []
        for path in sorted({*engine.report().conflicts, *filter(engine.view.kind, unsent)}):
            copy = path if is_conflict_copy(path) else None
            note = self._note_of(path)
            if any(is_within(side, top) for side in (note, path)):
                conflicts.append(
                    {
                        "kind": "copy" if copy else "revived",
                        "path": note,
                        "copy": copy,
                        "current_by": await self._writer(note),
                        "copy_by": await self._writer(copy) if copy else None,
                    }
                )
        return {"conflicts": conflicts}

    def _note_of(self, copy: str) -> str:
        note, view = note_of(copy), self._engine.view
        if view.kind(note) or len(split(copy)[1].encode()) < _LONG_NAME:
            return note
        folder, name = split(copy)
        stem, ending = name.partition(".conflict-")[0], note[copy.index(".conflict-") :]
        names = [n for n in view.names(folder) if n.startswith(stem) and n.endswith(ending)]
        names = [name for name in names if not is_conflict_copy(name)]
        return join(folder, names[0]) if len(names) == 1 else note

    async def _writer(self, path: str) -> Message | None:
        """Who wrote the file at `path`, as far as history, its name and its mtime tell."""
        if self._engine.view.kind(path) != "file" or not (shown := self._engine.view.stat(path)):
            return None
        side = dict.fromkeys(("origin", "author", "reason", "host"))
        side |= {"time": when.iso(shown.mtime_ns // 1000)}
        if mark := conflict_mark(path):
            side["host"] = mark[1]
            with contextlib.suppress(ValueError):
                seconds = calendar.timegm(time.strptime(mark[2], "%Y%m%dT%H%M%SZ"))
                side["time"] = when.iso(seconds * when.SECOND)
        with contextlib.suppress(HistoryError):
            archive = self._keeper.archive if self._keeper else None
            version = await archive.ask(lambda reader: reader.last(path)) if archive else None
            if version and version.action is not Action.FOUND:
                side |= {"author": version.author, "reason": version.reason}
                side["origin"] = "here" if version.here else "elsewhere"
                side["time"] = when.iso(version.time)
        return side

    async def _dismiss(self, request: ControlRequest) -> Message:
        self._engine.outbox.dismiss(request.arguments["path"])
        return {}
