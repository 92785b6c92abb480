"""Lets the mounts of a brain commit one after another, on a server that has no locks.

A rename has exactly one winner. So one empty scratch file is a lock, and its name says whose:

    turn-free-CLIENT-TIME    Whoever renames it has the turn.
    turn-held-CLIENT-TIME    The holder renames it every second, to show that it is alive.
    turn-lost-CLIENT         Another mount has found that name too old. It then makes a new lock.
    turn-wanted-CLIENT       A file of its own, with which a waiting mount asks the holder to stop.

No name of the lock occurs twice. So a rename that succeeds proves that nobody has had the turn
since that name was seen, and a check that was sent along with the rename is valid.

No word depends on this lock, since each commit still keeps what it replaces. It spares mounts from
seeing each other's commits half done.
"""

import contextlib
import logging
import random
import re
from collections.abc import Awaitable, Callable, Iterator

import trio

from brainfs.stores.brain.api import Api
from brainfs.stores.brain.scratch import Scratch, remove
from brainfs.stores.errors import Conflict, Invalid, NotFound, ServerFault, StoreError
from brainfs.stores.tasks import together

log = logging.getLogger(__name__)

_NAME = re.compile(r"turn-(?P<state>free|held|lost|wanted)-(?P<by>\w+)(-(?P<time>\d+))?\Z")
# In seconds. A turn lapses well after its renewal is due, since clocks agree only to about two.
_RENEWED_AFTER = 1.0
_LAPSES_AFTER = 6.0
# A turn is kept for this long after its last use, so a run of saves takes it only once.
_LINGER = 0.05
_POLL = 0.05
_LONGEST_WAIT = 30.0
# How servers answer the loser of a race for one file.
_LOST_RACE = (NotFound, ServerFault, Invalid, Conflict)
_MOST_FAULTS = 3


class Turn:
    """One mount's dealings with the lock."""

    def __init__(self, api: Api, client: str, now_ns: Callable[[], int]) -> None:
        # False from a commit until its review. The turn then lapses rather than being given up,
        # which tells the next holder that a file may be missing.
        self.is_tidy = True
        # The scratch files as they were when the turn last came from another mount.
        self.found: list[str] = []
        self._api = api
        self._client = client
        self._now_ns = now_ns
        self._scratch: Scratch | None = None
        # The lock's name, if this mount holds it or may take it, and the last one that it gave the
        # lock while `found` was current.
        self._name = self._given = ""
        self._held = trio.Event()
        self._is_wanted = False
        self._users = 0
        self._used_at = 0.0
        self._renaming = trio.Lock()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        self._users += 1
        try:
            yield
        finally:
            self._users, self._used_at = self._users - 1, trio.current_time()

    def hear(self, path: str) -> None:
        """An event has named this scratch file, which can save a listing."""
        match = _NAME.search(path)
        if match and match["state"] == "wanted":
            self._is_wanted |= match["by"] != self._client and self._held.is_set()
        elif match and match["by"] != self._client and not self._is_busy():
            self._name = path if match["state"] == "free" else ""

    def _is_busy(self) -> bool:
        return self._held.is_set() or self._renaming.locked()

    def losers(self) -> dict[str, str]:
        """The clients that have lost a turn, each with the scratch file that says so."""
        return {match["by"]: match.string for match in _in_state(self.found, "lost")}

    def mark_of_loss(self, scratch: Scratch) -> str:
        return f"{scratch.prefix}turn-lost-{self._client}"

    async def take(
        self, scratch: Scratch, check: Callable[[], Awaitable[None]], *, may_give_way: bool
    ) -> None:
        """Wait for the turn. The last call of `check` is as good as one made during it."""
        if scratch is not self._scratch:
            self._scratch = scratch
            free = _in_state(scratch.names, "free")
            self._name = self._name or (free[0].string if len(free) == 1 else "")
        if self._is_wanted and self.is_tidy and may_give_way:
            await self._give_way()
        if await self._is_safely_held() and self._name == self._given:
            await check()
            return
        self._let_go()
        deadline, refused = trio.current_time() + _LONGEST_WAIT, list[str]()
        while not ((name := self._name) and await self._seize(scratch, name, check, refused)):
            if trio.current_time() > deadline:
                raise Conflict("another mount has been committing for a long time")
            self._name = await self._find(scratch)

    async def _seize(
        self, scratch: Scratch, name: str, check: Callable[[], Awaitable[None]], refused: list[str]
    ) -> bool:
        errors: list[StoreError] = []
        has_changed_hands = name != self._given

        async def rename() -> None:
            try:
                await self._rename(self._new_name(scratch), name)
                self._held.set()
            except _LOST_RACE:
                refused.append(name)
                if refused.count(name) >= _MOST_FAULTS:
                    raise

        async def beside(call: Callable[[], Awaitable[None]]) -> None:
            try:
                await call()
            except StoreError as error:  # It must not cancel the rename.
                errors.append(error)

        async def look() -> None:
            if has_changed_hands:
                self._given = ""
                self.found = list(await scratch.listing())

        await together(rename, lambda: beside(check), lambda: beside(look))
        if not self._held.is_set():
            return False
        if errors:
            raise errors[0]
        self._given, self._is_wanted = self._name, False
        if has_changed_hands:
            await remove(self._api, [match.string for match in _in_state(self.found, "wanted")])
        return True

    async def _find(self, scratch: Scratch) -> str:
        """The name from which to take the lock, or else a step towards there being one."""
        api, names = self._api, list(await scratch.listing())
        held = _in_state(names, "held")
        others = [match for match in held if match["by"] != self._client]
        own = [match.string for match in held if match not in others]
        locks = own + [match.string for match in _in_state(names, "free")]
        if lapsed := [match for match in others if self._age(match.string) > _LAPSES_AFTER]:
            log.info("another mount has stopped in its turn, which this one takes over")
            with contextlib.suppress(*_LOST_RACE):
                await api.rename(lapsed[0].string, f"{scratch.prefix}turn-lost-{lapsed[0]['by']}")
        elif others:
            await remove(api, locks)  # Two have made a lock at once.
            if (wish := f"{scratch.prefix}turn-wanted-{self._client}") not in names:
                await api.append(wish, b"")
            await trio.sleep(_POLL * random.uniform(0.5, 1.5))
        elif len(locks) == 1:
            return locks[0]
        elif locks:
            await remove(api, locks[1:])
        else:  # It counts once a listing has shown that nobody else has made one.
            await api.append(self._new_name(scratch), b"")
        return ""

    async def confirm(self) -> None:
        """Raise `Conflict` if another mount may have had the turn since it was taken."""
        if not (await self._is_safely_held() or await self._renew()):
            raise Conflict("another mount has taken the turn")

    async def _is_safely_held(self) -> bool:
        async with self._renaming:
            return self._held.is_set() and self._age(self._name) < _LAPSES_AFTER / 2

    def _let_go(self) -> None:
        if self._held.is_set():
            self._held = trio.Event()

    async def run(self) -> None:
        """Keep the turn while it is in use, and give it up afterwards."""
        try:
            while True:
                while not self._held.is_set():
                    await self._held.wait()
                await trio.sleep(_LINGER)
                with contextlib.suppress(StoreError):
                    await self._tend()
        finally:
            if self.is_tidy:
                with trio.move_on_after(1) as scope, contextlib.suppress(StoreError):
                    scope.shield = True
                    await self._release()

    async def _tend(self) -> None:
        if not self._users and trio.current_time() >= self._used_at + _LINGER:
            await self._release()
        elif self._scratch and self._age(self._name) > _RENEWED_AFTER and await self._renew():
            names = list(await self._scratch.listing())
            locks = _in_state(names, "free") + _in_state(names, "held")
            self._is_wanted |= len(locks) > 1 or bool(_in_state(names, "wanted"))

    async def _renew(self) -> bool:
        if self._scratch and self._held.is_set():
            with contextlib.suppress(*_LOST_RACE):
                await self._rename(self._new_name(self._scratch))
        return self._held.is_set()

    async def _release(self) -> None:
        if self._scratch and self._held.is_set():
            self._let_go()
            if self.is_tidy:
                await self._rename(self._new_name(self._scratch, "free"))

    async def _give_way(self) -> None:
        """Leave the lock free for long enough that a waiting mount can list it and rename it."""
        began = trio.current_time()
        with contextlib.suppress(*_LOST_RACE):
            await self._release()
        await trio.sleep(2 * _POLL + 3 * (trio.current_time() - began))
        self._name, self._given, self._is_wanted = "", "", False

    async def _rename(self, new: str, old: str = "") -> None:
        """After a failure the lock's name is not known."""
        async with self._renaming:
            try:
                if not (old := old or self._name):
                    raise Conflict("the turn has been lost")
                await self._api.rename(old, new)
            except BaseException:
                self._name = ""
                self._let_go()
                raise
            self._name, self._given = new, new if old == self._given else ""

    def _new_name(self, scratch: Scratch, state: str = "held") -> str:
        return f"{scratch.prefix}turn-{state}-{self._client}-{self._now_ns()}"

    def _age(self, name: str) -> float:
        """A time in the future is as suspect as one in the past."""
        match = _NAME.search(name)
        return abs(self._now_ns() - int((match and match["time"]) or 0)) / 1e9


def _in_state(names: list[str], state: str) -> list[re.Match[str]]:
    return [match for match in map(_NAME.search, names) if match and match["state"] == state]
