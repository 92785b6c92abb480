"""Answers `forget`, and repeats on this machine each erasure that the server has recorded."""

import contextlib
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from pathlib import Path

import msgspec
import trio
from msgspec.structs import replace

from brainfs.daemon import forgetting
from brainfs.daemon.failure import Failure
from brainfs.daemon.forgetting_text import Sweep
from brainfs.daemon.messages import PathRequest
from brainfs.daemon.messages.erasures import ForgetText, ForgotText, ListErasures
from brainfs.daemon.messages.history import Forget, Forgot
from brainfs.daemon.messages.status import Alert, Status
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.engine.history.records import HistoryError
from brainfs.engine.journal.records import Change
from brainfs.engine.opening import Opened
from brainfs.engine.overwriting import Overwriter
from brainfs.engine.sending.flight import user_name
from brainfs.stores.errors import StoreError, TimedOut
from brainfs.stores.past import TAKES_BACK, Erasure, begin_erasure
from brainfs.text.fingerprint import Fingerprint
from brainfs.text.naming import named

log = logging.getLogger(__name__)

NAME = "erasures-1.json"
# In seconds: how often the store's last answer is looked at, and what is unfinished tried again.
_PERIOD, _RETRY = 0.5, 5.0
_OUT_OF_REACH = (
    "only brainfs serve can erase a text everywhere: other machines keep their copies and their "
    "history, the store keeps any past or index of its own, and it would take the text back"
)


class _Kept(msgspec.Struct):
    """It is safe to lose, since the server has the records, and erasing twice does no harm."""

    erasures: dict[str, Erasure] = {}
    # The ids of those that this machine has yet to finish.
    undone: set[str] = set()
    # The files of an attached folder that had a text at the last look, and are not synced.
    unsynced: list[str] = []


class Erasing(Part):
    """One erasure runs at a time. The parts that it is given keep something of the past too."""

    def __init__(
        self, opened: Opened, folder: Path, indexes: Sequence[Part], history: Part, *, follows: bool
    ) -> None:
        self._opened = opened
        self._store = opened.replica.connection.store
        self._folder = folder
        self._indexes = indexes
        self._history = history
        self._follows = follows
        self._turn = trio.Lock()
        self._kept = _Kept()
        with contextlib.suppress(OSError, msgspec.DecodeError):
            self._kept = msgspec.json.decode((folder / NAME).read_bytes(), type=_Kept)
        self._forgotten = opened.brain.forgotten
        self._forgotten.texts = self._texts()
        if follows:
            self._forgotten.learn = self._learn
        self._learning = trio.Lock()
        # Whether an unsent change may have a text that has been recorded here.
        self._is_unclean = bool(self._kept.undone)
        # How many erasures the server had when it was last asked for them.
        self._count = 0
        # A state that is new has nothing of what was erased before it began.
        is_new = not any(one.listed for one in opened.view.tree.folders.values())
        is_new &= not (opened.history and opened.history.recorder.complete)
        self._began = trio.current_time() if is_new else None
        # The last sweep, while it waits for blobs to be let go.
        self._waiting: Sweep | None = None
        self._retry_at = 0.0
        # Refused changes that a sweep has not mended, such as one with a text in its name.
        self._stuck: list[Change] = []

    def commands(self) -> Handlers:
        return {Forget: self._forget, ForgetText: self._forget_text, ListErasures: self._list}

    async def refresh(self) -> None:
        if known := self._kept.unsynced:
            left = await self._opened.brain.front_end.unsynced_with_texts(known)
            self._kept.unsynced = left if self._kept.unsynced is known else self._kept.unsynced

    def describe(self, status: Status) -> None:
        if paths := self._kept.unsynced:
            message = f"A forgotten text remains in what is not synced: {named(paths)}."
            status.alerts = [*status.alerts, Alert("forgotten", message, None)]

    # Commands.

    async def _forget(self, asked: Forget, send: Send[None]) -> Forgot:
        async with self._turn:
            with trio.CancelScope(shield=True):
                await forgetting.send_all(self._opened.brain, asked.path)
                erasure, remains = await forgetting.on_the_server(self._opened, asked.path)
                reply = await self._erase_path(asked.path)
                reply.remains += remains
                own = replace(begin_erasure(user_name(), asked.path, None), versions=reply.versions)
                self._record(erasure if erasure and erasure.id else own)
        return reply

    async def _forget_text(self, asked: ForgetText, send: Send[None]) -> ForgotText:
        brain = self._opened.brain
        if brain.settings.read_only:
            raise Failure("the brain was opened read-only, so nothing was erased")
        async with self._turn:
            with trio.CancelScope(shield=True):
                erasure = await self._begin(asked.text)
                is_served = self._store.erasures_made is not None
                sweep = await self._sweep(stored_too=not is_served)
                if not is_served:
                    erasure = replace(erasure, versions=sweep.versions, places=sweep.places)
                    self._record(erasure, is_done=not sweep.is_waiting)
        remains = [*(f"on the server, {one}" for one in erasure.remains), *sweep.remains]
        remains += [] if is_served else [self._store.traits.indelible or _OUT_OF_REACH]
        places = sorted({*erasure.places, *sweep.places})
        erasure = replace(erasure, places=places, versions=erasure.versions or sweep.versions)
        return ForgotText(erasure, remains, sweep.notes)

    async def _begin(self, text: Fingerprint) -> Erasure:
        """Nothing is sent until the unsent changes have the marker.

        If it fails, a daemon goes on sending, and a visit sends nothing.
        """
        was_expected, self._forgotten.is_expected = self._forgotten.is_expected, True
        try:
            await self._store.check()
            if self._store.erasures_made is not None:
                erasure = await self._on_the_server(text)
            else:
                erasure = begin_erasure(user_name(), None, text)
            self._record(erasure, is_done=False)
            await self._learn()
            was_expected = False
        finally:
            self._forgotten.is_expected = was_expected
        return erasure

    async def _on_the_server(self, text: Fingerprint) -> Erasure:
        try:
            return await self._store.forget_text(text, user_name())
        except TimedOut:
            raise Failure(
                "the server has not answered yet, and may still be erasing the text; "
                "'brainfs forget --list' shows it once that is done"
            ) from None

    async def _list(self, asked: ListErasures, send: Send[None]) -> list[Erasure]:
        with contextlib.suppress(StoreError):
            await self._store.check()
            async with self._turn, self._learning:
                await self._ask()
        return sorted(self._kept.erasures.values(), key=lambda erasure: erasure.time)

    # Following the server.

    @contextlib.asynccontextmanager
    async def answering(self, request: object) -> AsyncIterator[None]:
        """No command shows what the server is known to have erased."""
        if isinstance(request, PathRequest):
            await self._catch_up()
        yield

    async def syncing(self, sync: Callable[[], Awaitable[None]]) -> None:
        """Run a front end's `sync`, and leave nothing that the server has erased."""
        try:
            await sync()
        except StoreError:
            is_behind = self._count != self._made or self._kept.undone
            if not (self._turn.locked() or is_behind or self._refused()):
                raise
            await self._catch_up(at_once=True)
            await sync()
        await self._catch_up(at_once=True)

    async def run(self) -> None:
        while True:
            await trio.sleep(_PERIOD)
            await self._catch_up()

    async def _catch_up(self, *, at_once: bool = False) -> None:
        async with self._turn:
            is_in_touch = self._follows and not self._opened.brain.problem
            try:
                if is_in_touch and not self._forgotten.is_expected:
                    await self._learn()
                    if at_once or trio.current_time() >= self._retry_at:
                        await self._repeat()
            except (StoreError, HistoryError, Failure, OSError) as error:
                log.info("an erasure is left for later: %s", error)
                self._retry_at = trio.current_time() + _RETRY

    @property
    def _made(self) -> int:
        return self._store.erasures_made or 0

    async def _learn(self) -> None:
        """Unsent changes get the marker. Those of a commit in flight get it afterwards."""
        if not (self._learning.locked() or self._is_unclean or self._count != self._made):
            return
        async with self._learning:
            try:
                await self._ask()
            except StoreError as error:
                log.info("the server's erasures are left for later: %s", error)
            if self._is_unclean:
                overlay, overwriter = self._opened.view.overlay, Overwriter(self._opened)
                self._is_unclean = bool(overlay.flight or overlay.busy)
                await overwriter.unsent()
                self._forgotten.met |= overwriter.paths

    async def _ask(self) -> None:
        """Record the erasures that the server has had, and that were not known here."""
        if (count := self._made) == self._count:
            return
        new = [one for one in await self._store.erasures() if one.id not in self._kept.erasures]
        age = None if self._began is None else trio.current_time() - self._began
        began = 0 if age is None else self._store.now_ns() // 1000 - (age + _RETRY) * 1e6
        for erasure in new:
            self._record(erasure, is_done=erasure.time < began)
            self._waiting, self._retry_at = None, 0.0
        self._count = count

    async def _repeat(self) -> None:
        undone = [self._kept.erasures[name] for name in sorted(self._kept.undone)]
        for erasure in undone:
            if erasure.path is not None:
                await self._repeat_for_path(erasure.path)
                self._record(erasure)
        if self._refused() or self._forgotten.met:
            await self._sweep()
        elif self._waiting and await self._waiting.blobs_left():
            self._retry_at = trio.current_time() + _RETRY
        elif any(erasure.text for erasure in undone):
            await self._sweep()

    async def _repeat_for_path(self, path: str) -> None:
        await self._opened.brain.verify()
        await forgetting.send_all(self._opened.brain, path)
        for remnant in (await self._erase_path(path)).remains:
            log.info("something remains of a past that was forgotten elsewhere: %s", remnant)
        if keeper := self._opened.history:
            await keeper.missed.start_over(path)

    def _refused(self) -> list[Change]:
        """The changes here that would bring a text back, as one from a backup may."""
        queue = self._opened.outbox.queue() if self._texts() else ()
        paths = (item.path for item in queue if TAKES_BACK in (item.refusal or ""))
        changes = filter(None, map(self._opened.view.overlay.changes.get, paths))
        return [change for change in changes if change not in self._stuck]

    # Erasing here.

    def _texts(self) -> list[Fingerprint]:
        return [erasure.text for erasure in self._kept.erasures.values() if erasure.text]

    async def _erase_path(self, path: str) -> Forgot:
        for part in (*self._indexes, self._history):
            await part.forget(path)
        return await forgetting.forget(self._opened, self._folder, path)

    async def _sweep(self, *, stored_too: bool = False) -> Sweep:
        sweep = Sweep(self._opened, self._folder)
        refused = [*self._stuck, *self._refused()]
        await sweep.run(stored_too=stored_too)
        changes = self._opened.view.overlay.changes
        self._stuck = [change for change in refused if changes.get(change.path) == change]
        for part in self._indexes:
            await part.forget("")
        self._kept.unsynced = sweep.unsynced
        self._waiting = sweep if sweep.is_waiting else None
        if sweep.is_waiting:
            self._retry_at = trio.current_time() + _RETRY
        texts = {name for name, erasure in self._kept.erasures.items() if erasure.text}
        self._kept.undone = self._kept.undone - texts | (texts if sweep.is_waiting else set())
        self._save()
        return sweep

    def _record(self, erasure: Erasure, *, is_done: bool = True) -> None:
        self._kept.erasures[erasure.id] = erasure
        self._forgotten.texts = self._texts()
        self._is_unclean |= bool(erasure.text) and not is_done
        (self._kept.undone.discard if is_done else self._kept.undone.add)(erasure.id)
        self._save()

    def _save(self) -> None:
        with contextlib.suppress(OSError):
            (new := self._folder / f"{NAME}.new").write_bytes(msgspec.json.encode(self._kept))
            os.replace(new, self._folder / NAME)


class UnopenedIndexes(Part):
    """Stands for search in a daemon that has none, whose state folder may have its files."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    async def forget(self, path: str) -> None:
        for file in (*self._folder.glob("search-*.db*"), *self._folder.glob("vectors-*.db*")):
            file.unlink(missing_ok=True)
