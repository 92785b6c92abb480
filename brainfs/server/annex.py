"""Keeps up with the store beside a brain, which has its proposals and the record of erasures.

Other servers may share that store, so it is listed again when the last listing is a second old,
unless it can be seen not to have changed.
"""

import contextlib
import math
import os
from collections.abc import Awaitable, Callable, Sequence

import trio

from brainfs.stores.base import Entry
from brainfs.stores.errors import BrainMissing
from brainfs.stores.interface import Store
from brainfs.stores.ops import Op

# In seconds: how long a listing holds, and how long if the disk shows no commit since.
FRESH_FOR, _UNCHANGED_FOR = 1.0, 600.0


class Annex:
    """One user's hold on the store, which is made at the first commit. `catch_up` lists it."""

    def __init__(self, store: Store, catch_up: Callable[[], Awaitable[None]]) -> None:
        self.store = store
        # Held for a listing, and from a commit until its user has taken the result in.
        self.lock = trio.Lock()
        self._catch_up = catch_up
        self._listed_stamp: int | None = None
        self.distrust()

    def distrust(self) -> None:
        self._listed_at, self._exists = -math.inf, False

    async def refresh(self) -> None:
        if not self._is_fresh():
            async with self.lock:
                if not self._is_fresh():
                    now, stamp = trio.current_time(), self._stamp()
                    await self._catch_up()
                    self._listed_at, self._listed_stamp = now, stamp

    def _is_fresh(self) -> bool:
        age = trio.current_time() - self._listed_at
        return age < FRESH_FOR or (age < _UNCHANGED_FOR and self._is_unchanged())

    def _is_unchanged(self) -> bool:
        return self._listed_stamp is not None and self._listed_stamp == self._stamp()

    def _stamp(self) -> int | None:
        """On a disk each commit is staged in the store's folder, and so moves that one's time."""
        try:
            return os.stat(self.store.location).st_ctime_ns if self.store.traits.local else None
        except OSError as error:
            return 0 if isinstance(error, FileNotFoundError) else None

    async def walk(self, folder: str) -> list[Entry]:
        with contextlib.suppress(BrainMissing):
            return await self.store.walk(folder)
        return []

    async def commit(self, ops: Sequence[Op], reason: str, key: str = "") -> dict[str, Entry]:
        """Hold `lock`."""
        if not self._exists:
            await self.store.create()
            self._exists = True
        was_unchanged = self._is_unchanged()
        try:
            made = await self.store.commit(ops, reason=reason, author="", key=key)
        except BaseException:
            self.distrust()
            raise
        self._listed_stamp = self._stamp() if was_unchanged else None
        return made
