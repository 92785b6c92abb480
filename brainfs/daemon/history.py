"""The daemon's side of `log`, `diff`, `blame`, `restore`, `forget`, `conflicts` and `resolve`."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NoReturn, TypeVar

import msgspec

from brainfs.daemon.alerts import Alerts
from brainfs.daemon.conflicts import Conflicts
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.history import (
    Blame,
    BlamedLine,
    Change,
    Compared,
    Diff,
    Difference,
    Log,
    Page,
    PastFile,
    ReadContents,
    Restore,
)
from brainfs.daemon.messages.status import HistoryStatus, Status
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.engine.brain import Brain
from brainfs.engine.data.past import Restored
from brainfs.engine.history import database
from brainfs.engine.history.archive import Archive
from brainfs.engine.history.blaming import blame
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.questions import Pair, Questions, Side, pairs_of
from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import (
    Action,
    ContentRef,
    HistoryError,
    PastVersion,
)
from brainfs.engine.journal.view import View
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.replica import Replica
from brainfs.engine.restoring import RestoreRequest, restore
from brainfs.engine.sending.outbox import Outbox
from brainfs.engine.undoing import merge_back, undo_author
from brainfs.stores.base import MIB, in_groups
from brainfs.stores.paths import is_within
from brainfs.stores.tasks import together
from brainfs.text import when

T = TypeVar("T")

_PAGE = 500


@contextlib.contextmanager
def history(
    brain: Brain,
    view: View,
    replica: Replica,
    outbox: Outbox,
    keeper: HistoryKeeper | None,
    folder: Path,
) -> Iterator[Part]:
    alerts = Alerts(view, replica, keeper)
    with replica.followers.joined_by(alerts):
        conflicts = Conflicts(brain, outbox, keeper)
        yield _History(brain, replica.connection, folder, keeper, alerts, conflicts)


class _History(Part):
    """What a daemon does about the past. Without a keeper, only alerts and conflicts are left."""

    def __init__(
        self,
        brain: Brain,
        connection: Connection,
        folder: Path,
        keeper: HistoryKeeper | None,
        alerts: Alerts,
        conflicts: Conflicts,
    ) -> None:
        self.alerts = alerts
        self._brain = brain
        self._conflicts = conflicts
        self._connection = connection
        self._folder = folder
        self._kept = keeper

    @property
    def _keeper(self) -> HistoryKeeper:
        if self._kept is None:
            raise Failure("this mount keeps no history; mount it without -o history=0")
        return self._kept

    @property
    def _archive(self) -> Archive:
        return self._keeper.archive

    @property
    def _problem(self) -> str | None:
        """Why an answer may be incomplete."""
        missed = self._keeper.missed.problem
        return self._archive.problem or (missed and f"the server's versions are missing: {missed}")

    def commands(self) -> Handlers:
        return {
            Log: self._log,
            Diff: self._diff,
            Blame: self._blame,
            ReadContents: self._contents,
            Restore: self._restore,
            **self._conflicts.commands(),
        }

    def mounted_at(self, mountpoint: str) -> None:
        self.alerts.mountpoint = mountpoint

    async def refresh(self) -> None:
        await self.alerts.refresh()

    def describe(self, status: Status) -> None:
        status.alerts = self.alerts.described()
        if self._kept:
            set_aside = [str(path) for path in database.set_aside_before(self._folder)]
            status.history = HistoryStatus(self._archive.size(), self._archive.problem, set_aside)

    async def run(self) -> None:
        await together(self.alerts.run, *([self._kept.run] if self._kept else []))

    async def finish(self) -> None:
        if self._kept:
            await self._kept.finish()

    async def forget(self, path: str) -> None:
        self.alerts.forget(path)

    async def _ask(self, path: str, question: Callable[[Questions], T]) -> T:
        kind = self._brain.kind(path)
        return await self._archive.ask(lambda reader: question(Questions(reader, path, kind)))

    async def _send_versions(self, asked: Log, send: Send[Page], ids: Sequence[int]) -> None:
        def page(start: int, reader: Reader) -> list[Change]:
            versions = reader.versions(ids[start : start + _PAGE])
            versions = [v for v in versions if asked.by is None or v.is_by(asked.by)]
            return [_described(reader, v, with_patch=asked.patch) for v in versions]

        for start in range(0, len(ids), _PAGE):
            await send(Page(await self._archive.ask(functools.partial(page, start))))

    async def _send_wipes(self, send: Send[Page], sent: set[str | None]) -> None:
        await self.alerts.refresh()
        wipes = [alert for alert in self.alerts.described() if alert.kind == "wipe"]
        if wipes := [alert for alert in wipes if alert.time not in sent]:
            sent.update(alert.time for alert in wipes)
            await send(Page([], wipes))

    async def _log(self, asked: Log, send: Send[Page]) -> str | None:
        if asked.follow:
            await self._follow(asked, send)
        await self._keeper.catch_up(asked.path)

        def find(questions: Questions) -> list[int]:
            if asked.by is None:
                return questions.log(asked.since)
            return questions.changes_by(asked.by, asked.since)

        ids = (await self._ask(asked.path, find))[: asked.most]
        await self._send_wipes(send, set())
        await self._send_versions(asked, send, ids)
        return self._problem

    async def _follow(self, asked: Log, send: Send[Page]) -> NoReturn:
        """Send changes as they are recorded, after those since a time if one is given."""
        path, since = asked.path, asked.since
        await self._keeper.catch_up(path)
        last, ids = await self._archive.ask(
            lambda reader: (reader.last_id(), [] if since is None else reader.changes(path, since))
        )
        await send(Page([]))
        await self._send_versions(asked, send, ids[::-1])
        sent: set[str | None] = set()
        while not self._archive.problem:
            new = await self._archive.ask(functools.partial(Reader.after, number=last, most=_PAGE))
            last = new[-1].id if new else last
            await self._send_versions(asked, send, [v.id for v in new if _is_change_of(v, path)])
            if len(new) < _PAGE:
                await self._send_wipes(send, sent)
                await self._keeper.wait_for_changes(path)
        raise HistoryError(self._archive.problem)

    async def _diff(self, asked: Diff, send: Send[None]) -> Compared:
        await self._keeper.catch_up(asked.path)
        horizon = await self._archive.ask(Reader.horizon)

        def compare(questions: Questions) -> list[Pair]:
            if asked.by is not None:
                since = questions.version(asked.version).time + 1 if asked.version else asked.since
                return questions.pairs_by(asked.by, since)
            if asked.version is not None:
                return questions.since_version(asked.version)
            if asked.since is None:
                return questions.last_change()
            return questions.since(max(asked.since, horizon))

        pairs = await self._ask(asked.path, compare)
        if unseen := [pair.new.path for pair in pairs if pair.new and pair.new.content.is_missing]:
            await self._keeper.bring(unseen)
            pairs = await self._ask(asked.path, compare)
        return Compared(_differences(pairs), horizon, self._problem)

    async def _blame(self, asked: Blame, send: Send[list[BlamedLine]]) -> str | None:
        await self._keeper.catch_up(path := asked.path)
        if (kind := self._brain.kind(path)) != "file":
            raise Failure("it is not a file" if kind else "there is no such file")
        await self._keeper.bring([path])
        lines, origins = await blame(self._archive, path)
        for start in range(0, len(lines), _PAGE):
            numbers = range(start, min(start + _PAGE, len(lines)))
            await send([_blamed(n + 1, lines[n], origins[n]) for n in numbers])
        away = self._connection.problem
        return self._problem or (f"lines and authors may be missing: {away}" if away else None)

    async def _restore(self, asked: Restore, send: Send[Restored]) -> None:
        request = RestoreRequest(**msgspec.structs.asdict(asked))
        run = merge_back if asked.replaced else restore if asked.by is None else undo_author
        await run(self._brain, self._keeper, request, send)

    async def _contents(self, asked: ReadContents, send: Send[bytes]) -> None:
        stretches = (
            (ContentRef(stream, size), offset, min(size - offset, MIB))
            for stream, size in asked.contents
            for offset in range(0, size, MIB)
        )
        for group in in_groups(stretches, _PAGE, MIB, lambda stretch: stretch[2]):
            await send(b"".join(await self._archive.read_many(group)))


def _differences(pairs: Sequence[Pair]) -> list[Difference]:
    def file(side: Side | None) -> PastFile | None:
        if side is None:
            return None
        content = None if side.content.is_missing else side.content
        return PastFile(side.path, content, side.mode.bits if side.mode else 0o644)

    return [Difference(file(old), file(new), list(by)) for old, new, by in pairs]


def _blamed(number: int, line: bytes, origin: PastVersion) -> BlamedLine:
    text = line.decode(errors="replace")
    return BlamedLine(number, text, origin.author, when.iso(origin.time), str(origin.id))


def _is_change_of(version: PastVersion, top: str) -> bool:
    def inside(path: str | None) -> bool:
        return path is not None and is_within(path, top)

    is_other_half = version.action is Action.MOVED and inside(version.other)
    return inside(version.path) and version.action is not Action.FOUND and not is_other_half


def _described(reader: Reader, version: PastVersion, *, with_patch: bool) -> Change:
    path, other, action, size = version.path, version.other, version.action, version.content.size
    if action is Action.MOVED and other:
        path, other, action, size = other, path, Action.RENAME, version.replaced.size
    return Change(
        time=when.iso(version.time),
        path=path,
        action=action.name.lower(),
        version=str(version.id),
        size=size,
        origin="here" if version.here else "elsewhere",
        author=version.author,
        reason=version.reason,
        source=other,
        written=[str(number) for number in reader.written(version)] if version.here else [],
        kept=not version.content.is_missing,
        differences=_differences(pairs_of(reader, version)) if with_patch else None,
    )
