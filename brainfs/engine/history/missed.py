"""Gets from a server that remembers what this machine has missed: versions, and their authors."""

import itertools
import logging
import math
from collections.abc import Awaitable, Callable, Collection
from functools import partial

import trio
from msgspec.structs import replace

from brainfs.engine.history import when
from brainfs.engine.history.archive import Archive
from brainfs.engine.history.records import HistoryError
from brainfs.engine.history.weaving import ByPath, Weaver
from brainfs.engine.replica.connection import Connection
from brainfs.stores.base import MIB, in_groups
from brainfs.stores.errors import Garbled, StoreError
from brainfs.stores.past import Remembered, Stretch

log = logging.getLogger(__name__)

# How many paths are woven in at a time, and about how much content is held at a time.
_SLICE, _BYTES = 200, 4 * MIB
# A pause between two steps of work.
Rest = Callable[[], Awaitable[None]]


class MissedVersions:
    """A fetch that fails, or is cut short, leaves the rest for the next one."""

    def __init__(
        self,
        archive: Archive,
        connection: Connection,
        keeps: Callable[[str], bool],
        busy: Callable[[], Collection[str]],
    ) -> None:
        """`keeps` says which paths belong in history, and `busy` which have more on their way."""
        # Why the last fetch failed, if it did.
        self.problem: str | None = None
        # Whether the server may have versions that it has not been asked for.
        self.is_behind = True
        self._archive = archive
        self._connection = connection
        self._keeps = keeps
        self._busy = busy
        self._turn = trio.Lock()
        # The server's history and the last number that was asked for, once the archive has said.
        self._position: tuple[int, int] | None = None
        self._waiting: dict[str, list[Remembered]] = {}

    async def fetch(self, rest: Rest | None = None, *, weaves: bool = True) -> bool:
        """Ask the server if `is_behind`, and weave in what can be. Returns whether any was there.

        Between two steps it takes a `rest`, unless another fetch is waiting for this one.
        """

        async def between() -> None:
            if rest and not self._turn.statistics().tasks_waiting:
                await rest()

        async with self._turn:
            if self._connection.problem or not self._connection.store.traits.remembers:
                self.problem = None
                return False
            try:
                if self.is_behind or self._position is None:
                    self.is_behind = False
                    await self._list(between)
                if has_work := weaves and bool(self._waiting):
                    await self._weave(between)
            except (StoreError, HistoryError) as error:
                if str(error) != self.problem:
                    log.info("the server's history could not be fetched: %s", error)
                self.problem, self.is_behind = str(error), True
                return False
            self.problem = None
            return has_work

    async def reset(self) -> None:
        """Drop what is waiting, and ask again. The archive or the server has lost something."""
        async with self._turn:
            self._position, self._waiting = None, {}

    async def _list(self, between: Rest) -> None:
        store = self._connection.store
        history, after = self._position or await self._archive.weave(Weaver.position)
        while True:
            page = await store.past(after)
            # The server's times are moved onto this machine's clock.
            ahead = round(store.now_ns() // 1000 - when.now(), -5)
            if page.id != history:
                horizon = max(page.horizon - ahead, self._archive.earliest)
                await self._archive.weave(partial(Weaver.begin, history=page.id, horizon=horizon))
                history, self._waiting, was_first = page.id, {}, after == 0
                self._position, after = (history, 0), 0
                if not was_first:
                    continue
            if page.more and page.last <= after:
                raise Garbled("the pages of the server's history do not advance")
            for version in page.items:
                if self._keeps(version.path):
                    version = replace(version, time=max(version.time - ahead, 0))
                    self._waiting.setdefault(version.path, []).append(version)
            self._position = history, (after := page.last)
            if not page.more:
                return
            await between()

    async def _weave(self, between: Rest) -> None:
        paths = iter(list(self._waiting))
        while versions := {path: self._waiting[path] for path in itertools.islice(paths, _SLICE)}:
            await self._bring(versions)
            weave = partial(Weaver.weave, versions=versions, busy=self._busy())
            with trio.CancelScope(shield=True):
                waiting = await self._archive.weave(weave, then_shrink=True)
            for path in versions:
                del self._waiting[path]
            self._waiting |= {path: list(rest) for path, rest in waiting.items()}
            await between()
        assert self._position
        firsts = (versions[0].version - 1 for versions in self._waiting.values())
        number = min(firsts, default=self._position[1])
        await self._archive.weave(partial(Weaver.advance, number=number))

    async def _bring(self, versions: ByPath) -> None:
        lacking = await self._archive.weave(
            partial(Weaver.lacking, versions=versions, busy=self._busy())
        )
        # Contents that history would not keep are left out.
        wanted = (one for one in lacking if one.version.size <= self._archive.largest)
        for group in in_groups(wanted, math.inf, _BYTES, lambda x: x.version.size - x.offset):
            parts = [Stretch(v.version, offset, v.size - offset) for v, offset in group]
            contents = await self._connection.store.read_past(parts)
            pairs = zip(group, contents, strict=True)
            fetched = [(one, data) for one, data in pairs if data is not None]
            await self._archive.weave(partial(Weaver.keep, fetched=fetched))
