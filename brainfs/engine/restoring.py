"""Brings back what history has. `history/plans.py` decides what, and this carries it out."""

import functools
import os
import stat
from collections.abc import Awaitable, Callable

import msgspec

from brainfs.engine.brain import Brain
from brainfs.engine.data.past import Mode, Restored
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.plans import Plan, Plans, Wanted
from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import HistoryError, Kind, NonFile
from brainfs.engine.rewriting import Rewriter
from brainfs.stores.errors import Conflict, ReadOnly, StoreError
from brainfs.text import when

NOT_UNDOABLE = "history lacks its present bytes, so this could not be undone"


class RestoreRequest(msgspec.Struct, frozen=True):
    """What to bring back at or below `path`. With no choice, it is the last change or deletion."""

    path: str
    # At most one of these five is given.
    at: int | None = None
    version: int | None = None
    wipe: int | None = None
    replaced: bool = False
    by: str | None = None
    # From when on the changes of that author are taken back.
    since: int | None = None
    # Also remove what did not exist at that time.
    delete: bool = False
    dry_run: bool = False


Tell = Callable[[Restored], Awaitable[None]]


async def restore(brain: Brain, keeper: HistoryKeeper, request: RestoreRequest, tell: Tell) -> None:
    """Restore path by path, and `tell` of each. A path that fails does not stop the others.

    Nothing is overwritten or removed unless history has its bytes, so a restore can be undone.
    """
    await prepare(brain, keeper, request)
    choose = functools.partial(_choose, request, brain.kind(request.path))
    plan = await keeper.archive.ask(choose)
    unseen = [file.path for file in plan.files if file.present.is_missing]
    if unseen := unseen + [version.path for version in plan.newer if version.content.is_missing]:
        await keeper.bring(unseen)
        plan = await keeper.archive.ask(choose)
    await _Restore(brain, keeper, request, plan, tell).run()


async def prepare(brain: Brain, keeper: HistoryKeeper, request: RestoreRequest) -> None:
    if brain.settings.read_only and not request.dry_run:
        raise ReadOnly("the brain is mounted read-only")
    await keeper.catch_up(request.path)
    if keeper.archive.problem:
        raise HistoryError(f"{keeper.archive.problem}, so a restore could not be undone")


async def attempt(path: str, step: Awaitable[Restored | None], tell: Tell) -> None:
    """Take a step that gives None if there is nothing to do, and tell how it went."""
    try:
        result = await step
    except (StoreError, HistoryError) as error:
        result = Restored(path, "left", str(error))
    except OSError as error:
        result = Restored(path, "left", error.strerror or str(error))
    if result:
        await tell(result)


def _choose(request: RestoreRequest, kind: str | None, reader: Reader) -> Plan:
    plans = Plans(reader, request.path, kind)
    if request.wipe is not None:
        return plans.before_wipe(request.wipe)
    if request.version is not None:
        return plans.back_to_version(request.version)
    return plans.undo() if request.at is None else plans.back_to(request.at)


class _Restore:
    def __init__(
        self, brain: Brain, keeper: HistoryKeeper, request: RestoreRequest, plan: Plan, tell: Tell
    ) -> None:
        self._brain = brain
        self._rewriter = Rewriter(brain, plan.folders)
        self._archive = keeper.archive
        self._request = request
        self._plan = plan
        self._tell = tell

    async def run(self) -> None:
        plan = self._plan
        newer = {version.path: version.content.is_kept for version in plan.newer}
        newer |= {one.path: True for one in plan.newer_nonfiles}
        # A newer file may be where a folder was, so those go first.
        for path, is_undoable in newer.items():
            await attempt(path, self._remove(path, is_undoable=is_undoable), self._tell)
        for file in plan.files:
            await attempt(file.path, self._write(file), self._tell)
        for nonfile in plan.nonfiles:
            await attempt(nonfile.path, self._make(nonfile), self._tell)
        for path, mode in reversed(plan.modes):
            await attempt(path, self._set_mode(path, mode), self._tell)

    async def _remove(self, path: str, *, is_undoable: bool) -> Restored:
        if not self._request.delete:
            return Restored(path, "kept")
        if not is_undoable:
            raise HistoryError(NOT_UNDOABLE)
        if not self._request.dry_run:
            await self._rewriter.remove(path)
            await self._rewriter.remove_emptied_folders(path, self._request.path)
        return Restored(path, "removed")

    async def _write(self, file: Wanted) -> Restored:
        version = file.version
        if file.present.is_missing:
            raise HistoryError(NOT_UNDOABLE)
        if version.content.is_missing:
            raise HistoryError(f"history lacks the bytes of version {version.id}")
        if not self._request.dry_run:
            content = await self._archive.read(version.content, 0, version.content.size)
            await self._rewriter.write(file.path, content, file.mode)
        detail = f"to version {version.id} of {when.local(version.time)}"
        return Restored(file.path, "restored", detail)

    async def _make(self, nonfile: NonFile) -> Restored | None:
        """Make a link, or without a target an empty folder."""
        path, target, kind = nonfile.path, nonfile.target, self._brain.kind(nonfile.path)
        if kind == "dir" and not target:
            return None
        if self._request.dry_run:
            if kind and not (target and kind == "link") and not self._request.delete:
                raise Conflict("something else has its name now")
        elif target:
            is_foreign = nonfile.kind is Kind.FOREIGN_LINK
            await self._rewriter.make_link(path, target, is_foreign=is_foreign)
        else:
            await self._rewriter.make_folder(path)
        detail = f"as a link to {os.fsdecode(target)}" if target else "as an empty folder"
        return Restored(path, "restored", detail)

    async def _set_mode(self, path: str, mode: Mode) -> Restored | None:
        now, bits = self._brain.stat(path), mode.bits & 0o777
        if not now or stat.S_IFMT(now.mode) != stat.S_IFMT(mode.bits):
            return None
        if (now.mode & 0o777, now.uid, now.gid) == (bits, mode.uid, mode.gid):
            return None
        if not self._request.dry_run:
            self._rewriter.set_mode(path, mode)
        return Restored(path, "restored", f"to mode {bits:o}")
