"""How much goes into one commit. It follows how long commits take."""

import math

from brainfs.stores.base import MIB
from brainfs.stores.interface import Store

# A commit should take about this long, since an `fsync` may have to wait for it.
_TARGET = 2.0
_MOST_GROWTH = 8
_FEWEST_BYTES = 4096


class _Limit:
    def __init__(self, first: int, least: int) -> None:
        self.value = float(first)
        self._least = least
        # After a time-out it comes back slowly, since a gateway's limit does not show in the time.
        self._growth: float = _MOST_GROWTH

    def took(self, amount: int, seconds: float, most: int) -> None:
        fits = amount * _TARGET / max(seconds, 0.001)
        if seconds > 2 * _TARGET:
            self.value = max(min(self.value, fits), self._least)
            return
        # A commit that another limit has kept small shows what is possible only near its own size.
        is_full = amount >= self.value / 2
        grown = (self.value if is_full else amount) * self._growth
        self.value = min(max(self.value, min(fits, grown)), most)
        if is_full:
            self._growth = min(self._growth * 1.02, _MOST_GROWTH)

    def timed_out(self, amount: int) -> bool:
        if amount <= self._least:
            return False
        self.value, self._growth = max(min(self.value, amount) / 2, self._least), 1.05
        return True


class Pace:
    """Keeps commits to about two seconds each, on a fast link and on a slow one.

    A rationed store gets as few as it can, however long they take.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._changes = _Limit(64, 1)
        self._bytes = _Limit(256 * 1024, _FEWEST_BYTES)

    @property
    def changes(self) -> int:
        traits = self._store.traits
        return int(min(math.inf if traits.rationed else self._changes.value, traits.batch_ops))

    @property
    def bytes(self) -> int:
        traits = self._store.traits
        return int(min(math.inf if traits.rationed else self._bytes.value, traits.batch_bytes))

    @property
    def piece(self) -> int:
        """The most that one file adds to a commit. More is uploaded ahead, or appended in parts."""
        return min(self.bytes, MIB)

    def took(self, changes: int, size: int, seconds: float) -> None:
        """`seconds` leaves out the round trip."""
        self._changes.took(changes, seconds, self._store.traits.batch_ops)
        self._bytes.took(size, seconds, self._store.traits.batch_bytes)

    def timed_out(self, changes: int, size: int) -> bool:
        """False if the commit could not have been any smaller."""
        return self._changes.timed_out(changes) | self._bytes.timed_out(size)

    def too_large(self, size: int) -> bool:
        """The store has refused an append of this size. False if no smaller one is worth trying."""
        return not self._store.traits.rationed and self._bytes.timed_out(size)
