"""The restores that merge, and so keep what others have written since.

To take back one author's changes, each file is replayed: it starts as it was before the author's
first change, and every later change of anybody else is merged into it. Where such a change
builds on the author's, that place stays as it is.

To bring back replaced words, each trace is merged into the file as one more edit.
"""

import contextlib
import functools
import secrets
import socket
import stat
import time
from collections.abc import Sequence
from typing import NamedTuple

import trio

from brainfs.engine.brain import Brain
from brainfs.engine.data.past import Mode, Restored
from brainfs.engine.data.version import Version
from brainfs.engine.history.archive import Archive
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.lives import FileLife, Lives, Stage
from brainfs.engine.history.questions import Questions, traces_by_file
from brainfs.engine.history.reader import END, Reader
from brainfs.engine.history.records import ContentRef, HistoryError, Trace
from brainfs.engine.restoring import NOT_UNDOABLE, RestoreRequest, Tell, attempt, prepare
from brainfs.engine.rewriting import Rewriter
from brainfs.stores.errors import Conflict
from brainfs.stores.merge import conflict_path, merge
from brainfs.text.diff import differences
from brainfs.text.merge import Collision
from brainfs.text.patch import File
from brainfs.text.reverting import Reverted, followed, line_numbers, without_appends

_BUILT_ON = "somebody else has changed this line since, or written below it"


class _Texts(NamedTuple):
    """What a file holds now, and what it would hold without the author. None is no file."""

    present: Version | None
    wanted: bytes | None
    # The numbers of the lines in `wanted` at which the author's change has to stay.
    left: Sequence[int] = ()


async def undo_author(
    brain: Brain, keeper: HistoryKeeper, request: RestoreRequest, tell: Tell
) -> None:
    """Like `restore`, for a request that names an author."""
    await prepare(brain, keeper, request)
    if keeper.missed.problem:
        raise HistoryError(f"the server did not say who changed what: {keeper.missed.problem}")
    author, since, kind = request.by or "", request.since or -1, brain.kind(request.path)

    def find(reader: Reader) -> tuple[list[FileLife], dict[str, Mode]]:
        lives = Lives(reader, author, since)
        found = lives.of(Questions(reader, request.path, kind).changes_by(author, since))
        return found, lives.folders(found)

    lives, folders = await keeper.archive.ask(find)
    if unseen := [life.path for life in lives if life.path and life.last.is_missing]:
        await keeper.bring(unseen)
        lives, folders = await keeper.archive.ask(find)
    undo = _Undo(brain, keeper, request, Rewriter(brain, folders), tell)
    # A file that goes, or moves back, may free the name that another one needs.
    lives.sort(key=lambda life: life.path is None)
    while lives:
        leaving = {life.path for life in lives if life.path != life.name or not life.start.exists}
        ready = [one for one in lives if one.name == one.path or one.name not in leaving] or lives
        for life in ready:
            await attempt(life.path or life.name, undo.take_back(life), tell)
        done = set(map(id, ready))
        lives = [life for life in lives if id(life) not in done]


class _Undo:
    def __init__(
        self,
        brain: Brain,
        keeper: HistoryKeeper,
        request: RestoreRequest,
        rewriter: Rewriter,
        tell: Tell,
    ) -> None:
        self._brain = brain
        self._tell = tell
        self._archive = keeper.archive
        self._request = request
        self._rewriter = rewriter
        # Whether a name is taken by now, where a dry run has only pretended to change that.
        self._taken: dict[str, bool] = {}

    async def take_back(self, life: FileLife) -> Restored | None:
        path, name = life.path, life.name
        if path and not life.is_edited:
            return None if path == name else await self._change(life, None)
        present, wanted, left = texts = await self._replay(life)
        if wanted is None:
            return await self._remove(path, present) if path and present else None
        now = present or await self._brain.read(name)
        if not (path in (name, None) and now and now.whole() == wanted and self._is_taken(name)):
            await self._tell(await self._change(life, texts))
        for line in left:
            await self._tell(Restored(name, "left", _BUILT_ON, line=line))
        return None

    async def _replay(self, life: FileLife) -> _Texts:
        present = await self._brain.read(life.path) if life.path else None
        if life.path and life.last.is_missing:
            raise HistoryError(NOT_UNDOABLE)
        if life.path and not present:
            return _Texts(None, None)
        own = Reverted(await _read(self._archive, life.start))
        for before, stages in await _steps(self._archive, life):
            own = await self._step(life, own, before, stages)
        if present:
            own = await self._merged(life, own, life.last, Reverted(present.whole()))
        if not (own.text or life.start.exists):
            return _Texts(present, None)
        left = await trio.to_thread.run_sync(line_numbers, own) if own.places else ()
        return _Texts(present, own.text, left)

    async def _step(
        self, life: FileLife, own: Reverted, before: ContentRef, stages: Sequence[Stage]
    ) -> Reverted:
        whole = await _read(self._archive, stages[-1].content)
        if len(stages) == 1:
            return await self._merged(life, own, before, Reverted(whole))
        ends = [(before.size, False), *((one.content.size, one.is_undone) for one in stages)]
        with contextlib.suppress(Collision):
            after = await trio.to_thread.run_sync(without_appends, whole, ends, life.name)
            return await self._merged(life, own, before, after)
        for stage in stages:
            own = own if stage.is_undone else await self._step(life, own, before, [stage])
            before = stage.content
        return own

    async def _merged(
        self, life: FileLife, own: Reverted, before: ContentRef, after: Reverted
    ) -> Reverted:
        """`own`, with the change that others made from `before` to `after`."""
        if after == Reverted(base := await _read(self._archive, before)):
            return own
        by_name = functools.partial(merge, path=life.name)
        try:
            return await trio.to_thread.run_sync(followed, own, base, after, life.name, by_name)
        except Collision:
            raise Conflict("somebody else has changed it since, and it cannot be merged") from None

    def _is_taken(self, path: str) -> bool:
        return self._taken.get(path, self._brain.kind(path) is not None)

    async def _remove(self, path: str, present: Version) -> Restored:
        if self._request.dry_run:
            self._taken[path] = False
            return Restored(path, "removed", old=File(path, present.whole()))
        await self._rewriter.remove(path, present)
        await self._rewriter.remove_emptied_folders(path, self._request.path)
        return Restored(path, "removed")

    async def _change(self, life: FileLife, texts: _Texts | None) -> Restored:
        """Without `texts`, the file only moves."""
        path, name = life.path, life.name
        if path != name and self._is_taken(name):
            raise Conflict(f"its name was {name!r}, and something else has that now")
        result = Restored(name, "restored", moved_from=path if path != name else None)
        present, wanted, _ = texts or _Texts(None, b"")
        assert wanted is not None
        if self._request.dry_run:
            self._taken |= {path or name: False, name: True}
            old = File(path, present.whole() if present else b"") if path else None
            return result._replace(old=old, new=File(name, wanted))
        if path and present and present.whole() != wanted:
            await self._rewriter.write(path, wanted, base=present)
        if path is None:
            await self._rewriter.write(name, wanted, life.mode)
        elif path != name:
            await self._rewriter.move(path, name)
            await self._rewriter.remove_emptied_folders(path, self._request.path)
        return result


async def _steps(archive: Archive, life: FileLife) -> list[tuple[ContentRef, list[Stage]]]:
    """The changes of others, each with what it started from.

    Appends in a row are one step, with the author's among them.
    """
    runs: list[tuple[ContentRef, list[Stage]]] = []
    last, is_growing = life.start, False
    for stage in life.stages:
        is_append = await _has_grown(archive, last, stage.content)
        if not (is_append and is_growing):
            runs.append((last, []))
        runs[-1][1].append(stage)
        last, is_growing = stage.content, is_append
    for _, run in runs:
        while run and run[-1].is_undone:
            run.pop()
    return [(before, run) for before, run in runs if run and run[-1].content != before]


async def _has_grown(archive: Archive, old: ContentRef, new: ContentRef) -> bool:
    """Versions that reached history out of their order are in different streams."""
    if new.extends(old):
        return True
    if not (old.is_kept and new.is_kept and old.size < new.size):
        return False
    return await archive.read(new, 0, old.size) == await _read(archive, old)


async def merge_back(
    brain: Brain, keeper: HistoryKeeper, request: RestoreRequest, tell: Tell
) -> None:
    """Like `restore`, for the traces at or below the path."""
    await prepare(brain, keeper, request)
    by_file = await keeper.archive.ask(lambda reader: traces_by_file(reader, request.path))
    merger = _MergeBack(brain, keeper.archive, tell, dry_run=request.dry_run)
    for path, traces in by_file.items():
        await attempt(path, merger.merge(path, traces), tell)


class _MergeBack:
    def __init__(self, brain: Brain, archive: Archive, tell: Tell, *, dry_run: bool) -> None:
        self._brain = brain
        self._rewriter = Rewriter(brain)
        self._archive = archive
        self._tell = tell
        self._dry_run = dry_run

    async def merge(self, path: str, traces: list[Trace]) -> None:
        archive, is_free = self._archive, self._brain.kind(path) in (None, "file")
        present = await self._brain.read(path) if is_free else None
        # A deleted file starts from its last version, which has what was written in between.
        last, mode = await archive.ask(lambda reader: _last_kept(reader, path))
        old = present.whole() if present else None
        text = await _read(archive, last or traces[-1].replaced) if old is None else old
        copies = []
        for known, replaced in dict.fromkeys((trace.known, trace.replaced) for trace in traces):
            base = await _read(archive, known) if known.is_kept else None
            theirs = await _read(archive, replaced)
            merged = await trio.to_thread.run_sync(_with_trace, path, text, base, theirs)
            if merged is None:
                copies.append(theirs)
            else:
                text = merged
        if not is_free:
            copies.append(text)
        elif text != old:
            result = Restored(path, "restored", "with the words that were replaced")
            if self._dry_run:
                before = None if old is None else File(path, old)
                result = result._replace(old=before, new=File(path, text))
            else:
                await self._rewriter.write(path, text, mode, present)
            await self._tell(result)
        for content in copies:
            copy = conflict_path(path, socket.gethostname(), time.time(), secrets.token_hex(2))
            if not self._dry_run:
                await self._rewriter.write(copy, content, mode)
            await self._tell(Restored(copy, "restored", "as a copy, since it cannot be merged"))
        if not self._dry_run:
            await archive.settle(traces)


async def _read(archive: Archive, content: ContentRef) -> bytes:
    if content.is_missing:
        raise HistoryError("history lacks the bytes of a version that this needs")
    return await archive.read(content, 0, content.size)


def _last_kept(reader: Reader, path: str) -> tuple[ContentRef | None, Mode | None]:
    contents = (version.content for version in reader.earlier(path) if version.content.is_kept)
    mode = reader.mode(path, END)
    return next(contents, None), mode if mode and stat.S_ISREG(mode.bits) else None


def _with_trace(path: str, text: bytes, known: bytes | None, replaced: bytes) -> bytes | None:
    """If the writer knew no version, the lines that both texts have stand in for one."""
    if known is None:
        lines = replaced.splitlines(keepends=True)
        for start, end, _, _ in reversed(differences(lines, text.splitlines(keepends=True))):
            del lines[start:end]
        known = b"".join(lines)
    return merge(known, text, replaced, path)
