"""A brain's proposals. They are kept in a store of their own, and those that wait in memory too.

Whoever changes them holds the brain's lock for writing.
"""

import contextlib
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import trio

from brainfs.server.annex import Annex
from brainfs.server.conditions import file_at
from brainfs.server.problems import Refusal
from brainfs.server.review.pile import Pile
from brainfs.server.review.proposal import Change, Proposal, changes_of
from brainfs.stores.base import MIB, Bytes, Entry, in_groups
from brainfs.stores.errors import BrainMissing, Conflict, NotFound
from brainfs.stores.interface import Event, Store
from brainfs.stores.local import LocalStore
from brainfs.stores.ops import Append, Delete, Op, Write
from brainfs.stores.paths import is_reserved, split
from brainfs.stores.proposals import Proposed

if TYPE_CHECKING:
    from brainfs.server.call import ServedBrain

log = logging.getLogger(__name__)

# For each token in each brain. The bytes include what its edits started from.
MOST_WAITING, MOST_BYTES = 5000, 32 * MIB
_UPLOAD_SECONDS = 24 * 3600
_WAITING, _REJECTED = "waiting", "rejected"
_REJECTED_SECONDS, _REJECTED_BYTES = 30 * 24 * 3600, 64 * MIB
# A rejected proposal counts as at least so many bytes, and ages are checked every so many seconds.
_BLOCK, _EXPIRY_PERIOD = 4096, 60.0


class Desk:
    """`annex` is made when the first proposal comes."""

    def __init__(self, brain: Store, annex: Store) -> None:
        self._brain = brain
        self.annex = annex
        self._kept = Annex(annex, self._catch_up)
        self.refresh = self._kept.refresh
        # By author.
        self.waiting: defaultdict[str, Pile] = defaultdict(Pile)
        # By author: who is to hear of changes to their proposals, and the brain as they see it.
        self.listeners: defaultdict[str, list[Callable[[Event], None]]] = defaultdict(list)
        self.viewers: dict[str, ServedBrain] = {}
        # Of the rejected ones: their files by id, as last read, and when to drop the oldest.
        self._rejected: dict[str, list[Entry]] = {}
        self._room, self._expiry = 0, -math.inf
        self._described: dict[str, Proposed] = {}

    # Reading.

    async def _catch_up(self) -> None:
        known = {one.stored: one for own in self.waiting.values() for one in own.values()}
        listed = await self._kept.walk(_WAITING)
        # An upload that was broken off is no proposal that anybody could reject.
        oldest = self.annex.now_ns() - _UPLOAD_SECONDS * 10**9
        if stale := [
            e for e in listed if e in known and is_reserved(known[e].path) and e.mtime_ns < oldest
        ]:
            with contextlib.suppress(NotFound, Conflict):
                await self.annex.commit([Delete(e.path, e) for e in stale], reason="", author="")
        new = await self._read([entry for entry in listed if entry not in known])
        gone = [known[entry] for entry in known.keys() - listed]
        await self._take_in(new, gone, "")

    async def _read(self, entries: Sequence[Entry]) -> list[Proposal]:
        found = []
        for group in in_groups(entries, 256, 4 * MIB):
            files = await self.annex.read_many(group)
            for entry in group:
                try:
                    data = files.get(entry.path) or await self.annex.read_bytes(entry.path)
                    found.append(Proposal.decoded(entry, data))
                except (NotFound, ValueError) as error:
                    log.warning("the proposal %r cannot be read: %s", entry.path, error)
        return found

    def changes(self, author: str | None = None) -> list[Change]:
        """Those that wait, of one author or of all."""
        authors = [name for name in self.waiting if author in (None, name)]
        return [change for name in authors for change in changes_of(self.waiting[name])]

    def has(self, change: Change) -> bool:
        return all(self.waiting[one.author].get(one.path) is one for one in change.parts)

    async def rejected(self, author: str | None, ids: Collection[str] = ()) -> list[Change]:
        """Given `ids`, it may leave the others out."""
        is_known = bool(ids) and self._rejected.keys() >= {*ids}
        entries = [entry for id in ids for entry in self._rejected.get(id, ())]
        by_name: defaultdict[str, dict[str, Proposal]] = defaultdict(dict)
        for one in await self._read(entries if is_known else await self._kept.walk(_REJECTED)):
            assert one.stored
            by_name[split(one.stored.path)[1].partition("-")[0]][one.path] = one
        changes = [change for parts in by_name.values() for change in changes_of(parts)]
        if not is_known:
            self._rejected = {  # Without their tags, so that the present bytes are read.
                change.id: [
                    Entry(one.stored.path, one.stored.size) for one in change.parts if one.stored
                ]
                for change in changes
            }
        return [change for change in changes if author in (None, change.proposal.author)]

    async def described(self, changes: Sequence[Change]) -> list[Proposed]:
        known = self._described

        def describe() -> dict[str, Proposed]:
            return {one.id: known.get(one.id) or one.described() for one in changes}

        found = await trio.to_thread.run_sync(describe)
        self._described = (known if len(known) < 4 * MOST_WAITING else {}) | found
        return sorted(found.values(), key=lambda one: (one.since, one.path))

    # Changing.

    async def retire(self) -> None:
        """The brain has been deleted, and one that gets its name must not get its proposals."""
        assert isinstance(self.annex, LocalStore)
        with contextlib.suppress(BrainMissing):
            await self.annex.retire()
        self._kept.distrust()
        self._rejected = {}

    def check_room(self, author: str, proposals: Sequence[Proposal]) -> None:
        """A change that makes the pile smaller is always taken."""
        own, latest = self.waiting[author], {one.path: one for one in proposals}
        coming = [one.size for one in latest.values() if one.content != one.base]
        going = [own[path].size for path in latest if path in own]
        more, more_bytes = len(coming) - len(going), sum(coming) - sum(going)
        if more > 0 and len(own) + more > MOST_WAITING:
            limit = f"{MOST_WAITING:,} proposals"
        elif more_bytes > 0 and own.size + more_bytes > MOST_BYTES:
            limit = f"{MOST_BYTES // MIB} MiB"
        else:
            return
        advice = "somebody has to approve or reject some first"
        raise Refusal(403, f"the token {author!r} may have {limit} waiting for review; {advice}")

    async def keep(self, proposals: Sequence[Proposal], reason: str = "", key: str = "") -> None:
        """Each takes the place of the one that it was made from. One that changes nothing goes."""
        kept = [one for one in proposals if one.content != one.base]
        gone = [one for one in proposals if one.content == one.base and one.stored]
        await self._commit([*map(self._storing, kept)], kept, gone, reason, key)

    def _storing(self, one: Proposal) -> Op:
        old, data = self.waiting[one.author].get(one.path), one.encoded()
        if old and old.stored and data.startswith(head := old.encoded()) and data != head:
            return Append(old.stored.path, Bytes(data[len(head) :]), old.stored)
        return Write(f"{_WAITING}/{one.name}", Bytes(data), one.stored)

    async def remove(self, changes: Sequence[Change], *, are_rejected: bool) -> None:
        ops = [
            Write(f"{_REJECTED}/{change.id}-{number}", Bytes(one.encoded()))
            for change in (changes if are_rejected else ())
            for number, one in enumerate(change.parts)
        ]
        gone = [one for change in changes for one in change.parts]
        self._room -= sum(max(op.data.size, _BLOCK) for op in ops)
        await self._commit([*ops], [], gone, "rejected" if are_rejected else "approved", "")

    async def _commit(
        self, ops: list[Op], kept: list[Proposal], gone: list[Proposal], reason: str, key: str
    ) -> None:
        """The first of `ops` store `kept`."""
        ops += [Delete(one.stored.path, one.stored) for one in gone if one.stored]
        if not ops:
            return
        async with self._kept.lock:
            made = await self._kept.commit(ops, reason, key)
            if all(op.path in made for op in ops[: len(kept)]):
                new = [
                    replace(one, stored=made[op.path]) for one, op in zip(kept, ops, strict=False)
                ]
                await self._take_in(new, gone, reason)
            else:
                await self._catch_up()

    async def _take_in(self, new: list[Proposal], gone: list[Proposal], reason: str) -> None:
        # First what has to be asked, so that no request sees a change before its event is out.
        heard = [one for one in gone if self.listeners[one.author]]
        shown = {(one.author, one.path): await file_at(self._brain, one.path) for one in heard}
        for one in gone:
            self.waiting[one.author].pop(one.path, None)
        for one in new:
            self.waiting[one.author][one.path] = one
            shown[one.author, one.path] = one.entry
        fresh = {one.path for one in new if one.base is None}
        for (author, path), entry in shown.items():
            event = Event("deleted", path, None, reason, author)
            if entry:
                event = Event(
                    "created" if path in fresh else "updated", path, None, reason, author, entry
                )
            for emit in self.listeners[author]:
                emit(event)

    async def expire(self) -> None:
        """Drop the oldest rejected proposals."""
        if self._room >= 0 and trio.current_time() < self._expiry:
            return
        oldest, room, old = self.annex.now_ns() - _REJECTED_SECONDS * 10**9, _REJECTED_BYTES, []
        for entry in sorted(await self._kept.walk(_REJECTED), key=lambda entry: -entry.mtime_ns):
            room -= max(entry.size, _BLOCK)
            if room < 0 or entry.mtime_ns < oldest:
                old.append(Delete(entry.path))
        self._room, self._expiry = room, trio.current_time() + _EXPIRY_PERIOD
        with contextlib.suppress(NotFound, Conflict):  # Another server has done it.
            await self._commit([*old], [], [], "expired", "")

    async def rewrite(self, change: Callable[[bytes], bytes]) -> int:
        """Pass both sides of every proposal through `change`. Returns how many that changed."""
        self._kept.distrust()
        await self.refresh()
        waiting = [one for own in self.waiting.values() for one in own.values()]
        count = 0
        for one in (*waiting, *await self._read(await self._kept.walk(_REJECTED))):
            base, content = (side and change(side) for side in (one.base, one.content))
            if (base, content) != (one.base, one.content):
                is_append = one.is_append and (content or b"").startswith(base or b"")
                new = replace(one, base=base, content=content, is_append=is_append)
                assert one.stored
                op = Write(one.stored.path, Bytes(new.encoded()))
                await self._commit([op], [new] * op.path.startswith(_WAITING), [], "forget", "")
                count += 1
        return count
