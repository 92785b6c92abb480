"""The daemon's side of `conflicts` and `resolve`."""

import calendar
import contextlib
import secrets
import time
from typing import NamedTuple

import trio

from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.conflicts import (
    Conflict,
    EditConflict,
    ListConflicts,
    Marked,
    Resolve,
    ResolveAsEdited,
    Settled,
    Writer,
)
from brainfs.daemon.parts import Handlers, Send
from brainfs.engine.brain import Brain
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.records import Action, HistoryError
from brainfs.engine.resolving import ConflictSides
from brainfs.engine.rewriting import Rewriter
from brainfs.engine.sending.outbox import Outbox
from brainfs.stores.base import MIB
from brainfs.stores.errors import StoreError
from brainfs.stores.merge import conflict_mark, is_conflict_copy, note_of
from brainfs.stores.paths import is_within, join, split
from brainfs.text import when

# A copy's name of this many bytes may have been cut to fit.
_LONG_NAME = 246
# An edited text comes back in one control request.
_LARGEST_EDIT = 2 * MIB


class _Unresolved(NamedTuple):
    note: str
    copies: list[str]
    # An edit here brought the note back, which is a conflict without a copy.
    is_revived: bool


class Conflicts:
    """Lists the unresolved conflicts, with who wrote each side, and settles them."""

    def __init__(self, brain: Brain, outbox: Outbox, keeper: HistoryKeeper | None) -> None:
        self._brain = brain
        self._outbox = outbox
        self._keeper = keeper
        # The conflicts that somebody has open in an editor.
        self._edits: dict[str, tuple[_Unresolved, ConflictSides]] = {}

    def commands(self) -> Handlers:
        return {
            ListConflicts: self._list,
            Resolve: self._resolve,
            EditConflict: self._edit,
            ResolveAsEdited: self._resolve_as_edited,
        }

    async def _find(self, top: str) -> list[tuple[str, str | None]]:
        """Each note with its copy, if either is at or below `top`."""
        folder = top if self._brain.kind(top) == "dir" else split(top)[0]
        with contextlib.suppress(StoreError), trio.move_on_after(10):
            await self._brain.look_below(folder)
        if self._keeper:
            await self._keeper.catch_up(folder)
        unsent = (item.path for item in self._outbox.queue() if is_conflict_copy(item.path))
        paths = sorted({*self._brain.report().conflicts, *filter(self._brain.kind, unsent)})
        return [
            (note, path if is_conflict_copy(path) else None)
            for path in paths
            if is_within(note := self._note_of(path), top) or is_within(path, top)
        ]

    async def _list(self, asked: ListConflicts, send: Send[None]) -> list[Conflict]:
        return [
            Conflict(
                kind="copy" if copy else "revived",
                path=note,
                copy=copy,
                current_by=await self._writer(note),
                copy_by=await self._writer(copy) if copy else None,
            )
            for note, copy in await self._find(asked.path)
        ]

    async def _unresolved(self, path: str) -> _Unresolved:
        found = [pair for pair in await self._find(path) if path in pair]
        found = [(note, copy) for note, copy in found if copy == path] or found
        if not found:
            raise Failure("it has no conflict; 'brainfs conflicts' lists them")
        copies = [copy for _, copy in found if copy]
        return _Unresolved(found[0][0], copies, len(copies) < len(found))

    async def _resolve(self, asked: Resolve, send: Send[None]) -> Settled:
        note, copies, _ = conflict = await self._unresolved(asked.path)
        if asked.take == "current":
            if not self._brain.kind(note) and asked.path not in copies:
                raise Failure("it is gone, so the copy is all there is; take it, or name the copy")
            for copy in copies:
                await Rewriter(self._brain).remove(copy)
        elif not copies:
            raise Failure("it has no copy; keep it with --take current, or delete it")
        elif asked.take == "copy" and len(copies) > 1:
            raise Failure(f"it has {len(copies)} copies; name the one to take")
        else:
            sides = await ConflictSides.read(self._brain, note, copies)
            await sides.settle(await trio.to_thread.run_sync(sides.text, asked.take))
        return self._settled(conflict)

    async def _edit(self, asked: EditConflict, send: Send[Marked]) -> None:
        conflict = await self._unresolved(asked.path)
        sides = await ConflictSides.read(self._brain, conflict.note, conflict.copies)
        if len(text := await trio.to_thread.run_sync(sides.text, "marked")) > _LARGEST_EDIT:
            raise Failure("it is too large for --edit; use --take both, and then edit the note")
        self._edits[edit := secrets.token_hex(8)] = conflict, sides
        try:
            await send(Marked(edit, conflict.note, text))
            await trio.sleep_forever()
        finally:
            del self._edits[edit]

    async def _resolve_as_edited(self, asked: ResolveAsEdited, send: Send[None]) -> Settled:
        if asked.edit not in self._edits:
            raise Failure("the daemon was restarted during the edit")
        conflict, sides = self._edits[asked.edit]
        await sides.settle(asked.text)
        return self._settled(conflict)

    def _settled(self, conflict: _Unresolved) -> Settled:
        if conflict.is_revived:
            self._outbox.dismiss(conflict.note)
        return Settled(conflict.note, conflict.copies)

    def _note_of(self, copy: str) -> str:
        note, view = note_of(copy), self._brain
        if view.kind(note) or len(split(copy)[1].encode()) < _LONG_NAME:
            return note
        folder, name = split(copy)
        stem, ending = name.partition(".conflict-")[0], note[copy.index(".conflict-") :]
        names = [n for n in view.names(folder) if n.startswith(stem) and n.endswith(ending)]
        names = [name for name in names if not is_conflict_copy(name)]
        return join(folder, names[0]) if len(names) == 1 else note

    async def _writer(self, path: str) -> Writer | None:
        """Who wrote the file at `path`, as far as history, its name and its mtime tell."""
        if self._brain.kind(path) != "file" or not (shown := self._brain.stat(path)):
            return None
        side = Writer(time=when.iso(shown.mtime_ns // 1000))
        if mark := conflict_mark(path):
            side.host = mark[1]
            with contextlib.suppress(ValueError):
                seconds = calendar.timegm(time.strptime(mark[2], "%Y%m%dT%H%M%SZ"))
                side.time = when.iso(seconds * when.SECOND)
        with contextlib.suppress(HistoryError):
            archive = self._keeper.archive if self._keeper else None
            version = await archive.ask(lambda reader: reader.last(path)) if archive else None
            if version:
                side.author, side.reason = version.author, version.reason
            if version and version.action is not Action.FOUND:
                side.origin = "here" if version.here else "elsewhere"
                side.time = when.iso(version.time)
        return side
