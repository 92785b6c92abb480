"""Gets from a server that remembers what this machine has missed: versions, and their authors."""

import itertools
import logging
import math
from collections.abc import Callable
from functools import partial

import trio
from msgspec.structs import replace

from brainfs.engine.history.archive import Archive
from brainfs.engine.history.clock import DAY
from brainfs.engine.history.matching import Matcher
from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import HistoryError
from brainfs.engine.replica.connection import Connection
from brainfs.stores.base import MIB, in_groups
from brainfs.stores.errors import Garbled, StoreError
from brainfs.stores.past import Remembered, Stretch
from brainfs.text import when

log = logging.getLogger(__name__)

# How many paths are matched at a time, and about how much content is held at a time.
_SLICE, _BYTES = 200, 4 * MIB
# A server's times may be this much earlier than the moments at which its changes were seen here.
_COARSE = 5 * when.SECOND


def _on_this_clock(time: int, ahead: int) -> int:
    """A server's clock that is days ahead has leapt, and was right for what lies in the past."""
    return time if ahead > DAY and time < when.now() else max(time - ahead, 0)


class MissedVersions:
    """A fetch that fails, or is cut short, leaves the rest for the next one."""

    def __init__(
        self,
        archive: Archive,
        connection: Connection,
        keeps: Callable[[str], bool],
        unsent: Callable[[str], object],
    ) -> None:
        """`keeps` says which paths belong in history, and `unsent` which have unsent changes."""
        # Why the last fetch failed, if it did.
        self.problem: str | None = None
        self._archive = archive
        self._connection = connection
        self._keeps = keeps
        self._unsent = unsent
        self._turn = trio.Lock()
        # The server's history and the last number that was asked for, once the archive has said.
        self._position: tuple[int, int] | None = None
        self._waiting: dict[str, list[Remembered]] = {}
        # The time of the last change from here that the log has named.
        self._floor = 0

    async def fetch(self) -> bool:
        """Ask the server, and take in what can be. Returns whether there was any."""
        async with self._turn:
            if self._connection.problem or not self._connection.store.traits.remembers:
                self.problem = None
                return False
            try:
                covered = await self._archive.ask(Reader.last_id)
                is_first = await self._list()
                if has_work := bool(self._waiting):
                    await self._match(covered, await self._reserve() if is_first else {})
            except (StoreError, HistoryError) as error:
                if str(error) != self.problem:
                    log.info("the server's history could not be fetched: %s", error)
                self.problem = str(error)
                return False
            self.problem = None
            return has_work

    async def reset(self) -> None:
        """Drop what is waiting, and ask again. The archive or the server has lost something."""
        async with self._turn:
            self._position, self._waiting = None, {}

    async def start_over(self, top: str) -> None:
        """Ask for all again, since the server may have versions of `top` that were erased here."""
        async with self._turn:
            await self._archive.match(partial(Matcher.unmatch, top=top))
            self._position, self._waiting = None, {}

    async def _list(self) -> bool:
        """Returns whether no server had been asked before."""
        store = self._connection.store
        history, after = self._position or await self._archive.match(Matcher.position)
        is_first, self._floor = not history, self._floor if after and self._position else 0
        while True:
            page = await store.past(after)
            ahead = round(store.now_ns() // 1000 - when.now(), -5)
            if page.id != history:
                horizon = max(_on_this_clock(page.horizon, ahead), self._archive.earliest)
                await self._archive.match(partial(Matcher.begin, history=page.id, horizon=horizon))
                history, self._waiting, was_first = page.id, {}, after == 0
                self._floor = 0
                self._position, after = (history, 0), 0
                if not was_first:
                    continue
            if page.more and page.last <= after:
                raise Garbled("the pages of the server's history do not advance")
            sent = await self._archive.match(Matcher.sent) if page.items else {}
            for version in page.items:
                time = _on_this_clock(version.time, ahead)
                if own := sent.get((version.path, version.tag)):
                    self._floor = own
                elif time <= self._floor < time + _COARSE and version.action != "found":
                    time = self._floor = self._floor + 1
                if self._keeps(version.path):
                    self._waiting.setdefault(version.path, []).append(replace(version, time=time))
            self._position = history, (after := page.last)
            if not page.more:
                return is_first

    async def _reserve(self) -> dict[int, int]:
        """Numbers in the order of time. Those that the first listing gave go by the names."""
        versions = itertools.chain(*self._waiting.values())
        order = sorted((one.time, one.version) for one in versions if one.action != "found")
        first = await self._archive.match(partial(Matcher.reserve, count=len(order)))
        return {version: number for number, (_, version) in enumerate(order, first)}

    async def _match(self, covered: int, numbers: dict[int, int]) -> None:
        archive, paths = self._archive, iter(list(self._waiting))
        while versions := {path: self._waiting[path] for path in itertools.islice(paths, _SLICE)}:
            lacking = partial(Matcher.lacking, versions=versions, covered=covered)
            wanted = await archive.match(lacking)
            for group in in_groups(wanted, math.inf, _BYTES, lambda x: x.version.size - x.offset):
                parts = [Stretch(v.version, offset, v.size - offset) for v, offset in group]
                pairs = zip(group, await self._connection.store.read_past(parts), strict=True)
                fetched = [(one, data) for one, data in pairs if data is not None]
                await archive.match(partial(Matcher.keep, fetched=fetched))
            match = partial(Matcher.match, versions=versions, covered=covered, numbers=numbers)
            waiting = await archive.match(
                partial(match, unsent=set(filter(self._unsent, versions))), then_shrink=True
            )
            for path in versions:
                del self._waiting[path]
            self._waiting |= {path: list(rest) for path, rest in waiting.items()}
        assert self._position
        firsts = (versions[0].version - 1 for versions in self._waiting.values())
        await archive.match(partial(Matcher.advance, number=min(firsts, default=self._position[1])))
