"""Takes back one author's changes, and keeps those of everybody else.

Each file is replayed: it starts as it was before the author's first change, and every later change
of anybody else is merged into it. If one of those merges fails, the file stays as it is.
"""

from typing import NamedTuple

import trio

from brainfs.engine.brain import Brain
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.lives import FileLife, Lives
from brainfs.engine.history.questions import Questions
from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import ContentRef, HistoryError, Mode
from brainfs.engine.journal.version import Version
from brainfs.engine.parts import Engine
from brainfs.engine.restoring import NOT_UNDOABLE, Restored, RestoreRequest, Tell, attempt, prepare
from brainfs.engine.rewriting import Rewriter, bytes_of
from brainfs.stores.errors import Conflict
from brainfs.stores.merge import merge
from brainfs.text.patch import File


class _Texts(NamedTuple):
    """What a file holds now, and what it would hold without the author. None is no file."""

    present: Version | None
    wanted: bytes | None


async def undo_author(
    engine: Engine, keeper: HistoryKeeper, request: RestoreRequest, tell: Tell
) -> None:
    """Like `restore`, for a request that names an author."""
    await prepare(engine, keeper, request)
    if keeper.missed.problem:
        raise HistoryError(f"the server did not say who changed what: {keeper.missed.problem}")
    author, since, kind = request.by or "", request.since or -1, engine.view.kind(request.path)

    def find(reader: Reader) -> tuple[list[FileLife], dict[str, Mode]]:
        lives = Lives(reader, author, since)
        found = lives.of(Questions(reader, request.path, kind).changes_by(author, since))
        return found, lives.folders(found)

    lives, folders = await keeper.archive.ask(find)
    if unseen := [life.path for life in lives if life.path and life.last.is_missing]:
        await keeper.bring(unseen)
        lives, folders = await keeper.archive.ask(find)
    undo = _Undo(engine, keeper, request, Rewriter(engine, folders))
    # A file that goes, or moves back, may free the name that another one needs.
    lives.sort(key=lambda life: life.path is None)
    while lives:
        leaving = {life.path for life in lives if life.path != life.name or not life.start.exists}
        ready = [life for life in lives if life.name not in leaving - {life.path}] or lives
        for life in ready:
            await attempt(life.path or life.name, undo.take_back(life), tell)
        done = set(map(id, ready))
        lives = [life for life in lives if id(life) not in done]


class _Undo:
    def __init__(
        self, engine: Engine, keeper: HistoryKeeper, request: RestoreRequest, rewriter: Rewriter
    ) -> None:
        self._view = engine.view
        self._brain = Brain(engine)
        self._archive = keeper.archive
        self._request = request
        self._rewriter = rewriter
        # Whether a name is taken by now, where a dry run has only pretended to change that.
        self._taken: dict[str, bool] = {}

    async def take_back(self, life: FileLife) -> Restored | None:
        path, name = life.path, life.name
        if path and not life.is_edited:
            return None if path == name else await self._change(life, None)
        present, wanted = texts = await self._replay(life)
        if wanted is None:
            return await self._remove(path, present) if path and present else None
        now = present or await self._brain.read(name)
        if path in (name, None) and now and bytes_of(now) == wanted and self._is_taken(name):
            return None
        return await self._change(life, texts)

    async def _read(self, content: ContentRef) -> bytes:
        if content.is_missing:
            raise HistoryError("history lacks the bytes of a version that this needs")
        return await self._archive.read(content, 0, content.size)

    async def _replay(self, life: FileLife) -> _Texts:
        present = await self._brain.read(life.path) if life.path else None
        if life.path and life.last.is_missing:
            raise HistoryError(NOT_UNDOABLE)
        if life.path and not present:
            return _Texts(None, None)
        text, before = await self._read(life.start), life.start
        for content, is_undone in life.stages:
            if not is_undone and content != before:
                text = await self._merged(life, before, text, await self._read(content))
            before = content
        if present:
            text = await self._merged(life, before, text, bytes_of(present))
        return _Texts(present, text if text or life.start.exists else None)

    async def _merged(self, life: FileLife, before: ContentRef, text: bytes, after: bytes) -> bytes:
        """`text`, with the change that somebody else made from `before` to `after`."""
        base = await self._read(before)
        merged = await trio.to_thread.run_sync(merge, base, text, after, life.name)
        if merged is None:
            raise Conflict("somebody else has changed the same lines since")
        return merged

    def _is_taken(self, path: str) -> bool:
        return self._taken.get(path, self._view.kind(path) is not None)

    async def _remove(self, path: str, present: Version) -> Restored:
        if self._request.dry_run:
            self._taken[path] = False
            return Restored(path, "removed", old=File(path, bytes_of(present)))
        await self._rewriter.remove(path, present)
        await self._rewriter.remove_emptied_folders(path, self._request.path)
        return Restored(path, "removed")

    async def _change(self, life: FileLife, texts: _Texts | None) -> Restored:
        """Without `texts`, the file only moves."""
        path, name = life.path, life.name
        if path != name and self._is_taken(name):
            raise Conflict(f"its name was {name!r}, and something else has that now")
        result = Restored(name, "restored", moved_from=path if path != name else None)
        present, wanted = texts or (None, b"")
        assert wanted is not None
        if self._request.dry_run:
            self._taken |= {path or name: False, name: True}
            old = File(path, bytes_of(present) if present else b"") if path else None
            return result._replace(old=old, new=File(name, wanted))
        if path and present and bytes_of(present) != wanted:
            await self._rewriter.write(path, wanted, base=present)
        if path is None:
            await self._rewriter.write(name, wanted, life.mode)
        elif path != name:
            await self._rewriter.move(path, name)
            await self._rewriter.remove_emptied_folders(path, self._request.path)
        return result
