"""The daemon's side of `log`, `diff`, `restore`, `forget`, `conflicts` and `resolve`."""

import base64
import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import trio

from brainfs.daemon.alerts import Alerts
from brainfs.daemon.conflicts import Conflicts
from brainfs.daemon.failure import Failure
from brainfs.daemon.forgetting import forget
from brainfs.daemon.parts import Command, ControlRequest, Message, Part
from brainfs.engine.history import database, when
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.plans import Plan, Plans
from brainfs.engine.history.questions import Pair, Questions, pairs_of
from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import (
    Action,
    ContentRef,
    HistoryError,
    Kind,
    NonFile,
    PastVersion,
)
from brainfs.engine.parts import Engine
from brainfs.engine.with_history import keeping_history
from brainfs.mount.interface import Filesystem
from brainfs.mount.with_past import with_past
from brainfs.stores.base import MIB
from brainfs.stores.paths import is_within
from brainfs.stores.tasks import together

T = TypeVar("T")

_PAGE = 500
_COMMANDS = ("log", "follow", "diff", "restore", "content", "disown")


@contextlib.contextmanager
def history(engine: Engine, folder: Path) -> Iterator[Part]:
    with contextlib.ExitStack() as stack:
        part: _Past
        if engine.settings.history and engine.settings.history_size:
            part = _History(engine, folder, stack.enter_context(keeping_history(engine, folder)))
        else:
            part = _NoHistory(engine, folder, None)
        stack.enter_context(engine.followers.joined_by(part.alerts))
        yield part


def leave_history_behind(folder: Path) -> None:
    """The state folder goes to another brain, whose past this is not."""
    if (folder / database.NAME).exists():
        database.set_aside(folder, "of-another-brain")


class _Past(Part):
    """What a mount does about the past, whether it keeps a history or not."""

    def __init__(self, engine: Engine, folder: Path, keeper: HistoryKeeper | None) -> None:
        self.alerts = Alerts(engine, keeper)
        self._engine = engine
        self._folder = folder
        self._forget = functools.partial(forget, engine, folder, keeper)

    def mounted_at(self, mountpoint: str) -> None:
        self.alerts.mountpoint = mountpoint

    async def refresh(self) -> None:
        await self.alerts.refresh()

    def status(self) -> Message:
        return {"history": None, "alerts": self.alerts.described()}

    async def run(self) -> None:
        await self.alerts.run()

    async def forget(self, path: str) -> Message:
        self.alerts.forget(path)
        return await self._forget(path)


class _NoHistory(_Past):
    def commands(self) -> Mapping[str, Command]:
        async def refuse(request: ControlRequest) -> Message:
            raise Failure("this mount keeps no history; mount it without -o history=0")

        return {**dict.fromkeys(_COMMANDS, refuse), **Conflicts(self._engine, None).commands()}


class _History(_Past):
    def __init__(self, engine: Engine, folder: Path, keeper: HistoryKeeper) -> None:
        super().__init__(engine, folder, keeper)
        self._keeper = keeper
        self._archive = keeper.archive

    def commands(self) -> Mapping[str, Command]:
        answers = (self._log, self._follow, self._diff, self._restore, self._content, self._disown)
        own = dict(zip(_COMMANDS, map(_explained, answers), strict=True))
        return {**own, **Conflicts(self._engine, self._keeper).commands()}

    def status(self) -> Message:
        aside = [str(path) for path in database.set_aside_before(self._folder)]
        archive = self._archive
        return super().status() | {
            "history": {"bytes": archive.size(), "problem": archive.problem, "set_aside": aside}
        }

    def extend(self, fs: Filesystem) -> Filesystem:
        return with_past(fs, self._keeper)

    async def run(self) -> None:
        await together(self._keeper.run, self.alerts.run)

    async def finish(self) -> None:
        await self._keeper.finish()

    async def _ask(self, path: str, question: Callable[[Plans], T]) -> T:
        kind = self._engine.view.kind(path)
        return await self._archive.ask(lambda reader: question(Plans(reader, path, kind)))

    async def _send_versions(self, request: ControlRequest, ids: Sequence[int]) -> None:
        def page(start: int, reader: Reader) -> list[Message]:
            versions = reader.versions(ids[start : start + _PAGE])
            if not request.arguments.get("patch"):
                return [_described(reader, v) for v in versions]
            return [_described(reader, v) | {"pairs": pairs_of(reader, v)} for v in versions]

        for start in range(0, len(ids), _PAGE):
            await request.send(
                {"versions": await self._archive.ask(functools.partial(page, start))}
            )

    async def _send_wipes(self, request: ControlRequest, sent: set[str]) -> None:
        await self.alerts.refresh()
        wipes = [alert for alert in self.alerts.described() if alert["kind"] == "wipe"]
        if wipes := [alert for alert in wipes if alert["time"] not in sent]:
            sent.update(alert["time"] for alert in wipes)
            await request.send({"versions": [], "alerts": wipes})

    async def _log(self, request: ControlRequest) -> Message:
        path, since = request.arguments["path"], request.arguments.get("since")
        await self._keeper.catch_up(path)
        ids = await self._ask(path, lambda questions: questions.log(since))
        await self._send_wipes(request, set())
        await self._send_versions(request, ids)
        return {"problem": self._archive.problem}

    async def _follow(self, request: ControlRequest) -> Message:
        """Send changes as they are recorded, after those since a time if one is given."""
        path, since = request.arguments["path"], request.arguments.get("since")
        await self._keeper.catch_up(path)
        last, ids = await self._archive.ask(
            lambda reader: (reader.last_id(), [] if since is None else reader.changes(path, since))
        )
        await request.send({"versions": []})
        await self._send_versions(request, ids[::-1])
        sent: set[str] = set()
        with self._keeper.listened_to():
            while not self._archive.problem:
                new = await self._archive.ask(
                    functools.partial(Reader.after, number=last, most=_PAGE)
                )
                last = new[-1].id if new else last
                await self._send_versions(request, [v.id for v in new if _is_change_of(v, path)])
                if not new:
                    await self._send_wipes(request, sent)
                    await self._keeper.written.wait(trio.current_time() + 0.5)
        raise HistoryError(self._archive.problem)

    async def _diff(self, request: ControlRequest) -> Message:
        path, since, number = map(request.arguments.get, ("path", "since", "version"))
        assert isinstance(path, str)
        await self._keeper.catch_up(path)
        horizon = await self._archive.ask(Reader.horizon)

        def compare(questions: Questions) -> list[Pair]:
            if number is not None:
                return questions.since_version(number)
            return (
                questions.last_change() if since is None else questions.since(max(since, horizon))
            )

        pairs = await self._ask(path, compare)
        if unseen := [pair.new.path for pair in pairs if pair.new and pair.new.content.is_missing]:
            await self._keeper.bring(unseen)
            pairs = await self._ask(path, compare)
        return {"pairs": pairs, "horizon": horizon, "problem": self._archive.problem}

    async def _restore(self, request: ControlRequest) -> Message:
        """Say what to write. The command writes it through the mount, as any program would."""
        path, moment, number = map(request.arguments.get, ("path", "at", "version"))
        assert isinstance(path, str)
        await self._keeper.catch_up(path)
        if self._archive.problem:
            raise Failure(f"{self._archive.problem}, so a restore could not be undone")

        def choose(questions: Plans) -> Plan:
            if (wipe := request.arguments.get("wipe")) is not None:
                return questions.before_wipe(wipe)
            if number is not None:
                return questions.back_to_version(number)
            return questions.undo() if moment is None else questions.back_to(moment)

        plan = await self._ask(path, choose)
        unseen = [file.path for file in plan.files if file.present.is_missing]
        if unseen := unseen + [v.path for v in plan.newer if v.content.is_missing]:
            await self._keeper.bring(unseen)
            plan = await self._ask(path, choose)
        files = [
            {
                "path": file.path,
                "content": file.version.content,
                "mode": file.mode,
                "moment": file.version.time,
                "version": str(file.version.id),
                "undoable": not file.present.is_missing,
            }
            for file in plan.files
        ]
        newer = [{"path": v.path, "undoable": v.content.is_kept} for v in plan.newer]
        read_only = self._engine.settings.read_only
        return {
            "files": files,
            "folders": plan.folders,
            "nonfiles": list(map(_nonfile, plan.nonfiles)),
            "newer_nonfiles": [one.path for one in plan.newer_nonfiles],
            "modes": plan.modes,
            "newer": newer,
            "read_only": read_only,
        }

    async def _content(self, request: ControlRequest) -> Message:
        content = ContentRef(*request.arguments["content"])
        for offset in range(0, content.size, MIB):
            data = await self._archive.read(content, offset, MIB)
            await request.send({"data": base64.b64encode(data).decode()})
        return {}

    async def _disown(self, request: ControlRequest) -> Message:
        """`restore` has made a link again that came from elsewhere."""
        self._engine.writer.attributes.disown_link(request.arguments["path"])
        return {}


def _nonfile(one: NonFile) -> Message:
    target = os.fsdecode(one.target) or None
    return {"path": one.path, "target": target, "foreign": one.kind is Kind.FOREIGN_LINK}


def _explained(command: Command) -> Command:
    async def answer(request: ControlRequest) -> Message:
        try:
            return await command(request)
        except HistoryError as error:
            raise Failure(str(error)) from None

    return answer


def _is_change_of(version: PastVersion, top: str) -> bool:
    def inside(path: str | None) -> bool:
        return path is not None and is_within(path, top)

    is_other_half = version.action is Action.MOVED and inside(version.other)
    return inside(version.path) and version.action is not Action.FOUND and not is_other_half


def _described(reader: Reader, version: PastVersion) -> Message:
    path, other, action, size = version.path, version.other, version.action, version.content.size
    if action is Action.MOVED and other:
        path, other, action, size = other, path, Action.RENAME, version.replaced.size
    return {
        "time": when.iso(version.time),
        "path": path,
        "action": action.name.lower(),
        "version": str(version.id),
        "size": size,
        "origin": "here" if version.here else "elsewhere",
        "author": version.author,
        "reason": version.reason,
        "from": other,
        "written": [str(number) for number in reader.written(version)] if version.here else [],
        "kept": not version.content.is_missing,
    }
