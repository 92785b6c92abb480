"""Makes up for conditional writes on a server that has none.

Mounts take turns, so only an agent can write between a mount's check and its commit. The commit
moves what it replaces to a scratch file, and its review looks at that. This module chooses how each
operation can do so safely, which differs between servers.
"""

import contextlib
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import TypeVar

import trio

from brainfs.stores.base import MIB, Bytes, Entry
from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.api import Api
from brainfs.stores.brain.asides import COMPARED, MERGED, Asides, by_hash, is_turnless, name_for
from brainfs.stores.brain.commit import BrainCommitter, unguarded
from brainfs.stores.brain.overwrites import Overwrites
from brainfs.stores.brain.routes import Send
from brainfs.stores.brain.scratch import Scratch, content_of, remove, sends_together
from brainfs.stores.brain.turn import Turn
from brainfs.stores.brain.upload import ONE_REQUEST
from brainfs.stores.guard import Displaced, Guard, Look, Review, Sent
from brainfs.stores.interface import Event
from brainfs.stores.ops import Append, Delete, Op, Rename, Write
from brainfs.stores.tasks import gather, together

T = TypeVar("T")

# More new files or deletes than this in one commit go a cheaper way.
_FEW = 8
# A request that got no answer may be on its way for this long.
_IN_TRANSIT = 1.0


async def _nothing() -> None:
    pass


class BrainGuard(Guard):
    """Takes the turn for a commit, has it set aside what it replaces, and reviews that."""

    def __init__(
        self,
        api: Api,
        committer: BrainCommitter,
        client: str,
        reach: Callable[[], Awaitable[None]],
        now_ns: Callable[[], int],
    ) -> None:
        """`reach` gets an answer from the server, which shows whether it has conditions."""
        # Whether the next commit is to be guarded.
        self.has_begun = False
        self._api = api
        self._committer = committer
        self._client = client
        self._reach = reach
        self._turn = Turn(api, client, now_ns)
        self._overwrites = Overwrites()
        # What the trial found, how often the server had been lost by then, and the trial's files.
        self._scratch: Scratch | None = None
        self._breaks = -1
        self._litter: list[str] = []
        self._trying = trio.Lock()
        # The last review has handed something back, which goes in before another mount's commit.
        self._is_owing = False
        # The leftovers that are known to have held nothing unexpected.
        self._harmless: set[str] = set()

    @property
    def writes_whole(self) -> bool:
        return self._scratch is None or self._scratch.has_batches

    async def run(self) -> None:
        await self._turn.run()

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        try:
            with self._turn.in_use():
                yield
        finally:
            self.has_begun = False

    def hear(self, event: Event) -> None:
        self._overwrites.hear(event)
        is_scratch = self._scratch and event.path.startswith(self._scratch.prefix)
        if is_scratch and event.kind != "deleted":
            self._turn.hear(event.path)

    async def _is_needed(self) -> bool:
        if not self._api.has_answered:
            await self._reach()
        return ext.VERSIONS not in self._api.offered

    async def _place(self) -> Scratch | None:
        """After a break, another kind of server may answer at this address."""
        if not await self._is_needed():
            return None
        async with self._trying:
            if self._breaks != (breaks := self._api.session.breaks):
                self._scratch = await Scratch.tried(self._api, self._client, self._litter)
                self._breaks = breaks
        return self._scratch

    async def _remove_litter(self) -> None:
        await remove(self._api, self._litter)
        self._litter = []

    async def _asides(self, scratch: Scratch) -> Asides:
        return Asides(self._api, self._committer, scratch, self._client, await scratch.listing())

    async def _hold(self, scratch: Scratch, sent: Sequence[Sent]) -> None:
        """Have the turn, for looking into a commit that may be half done."""
        self._turn.is_tidy = False
        await self._turn.take(scratch, _nothing, may_give_way=False)
        await self._undo_for_others(scratch, [one.path for one in sent])

    async def begin(self, paths: Sequence[str], check: Callable[[], Awaitable[T]]) -> T:
        results: list[T] = []

        async def make_check() -> None:
            self._overwrites.record_check(paths)
            results.append(await check())

        if not await self._is_needed():
            await make_check()
            if not await self._is_needed():  # The check's reply may have shown another server.
                return results[-1]
        scratch = await self._place()
        may_give_way, self._is_owing = not self._is_owing, False

        async def in_turn() -> None:
            if scratch:
                await self._turn.take(scratch, make_check, may_give_way=may_give_way)
            if not scratch or await self._undo_for_others(scratch, paths):
                await make_check()

        await together(in_turn, self._remove_litter)
        self.has_begun = await self._is_needed()
        return results[-1]

    async def _undo_for_others(self, scratch: Scratch, paths: Sequence[str]) -> bool:
        """A mount that has lost its turn may have left one of `paths` missing."""
        losers = self._turn.losers()
        if not (others := [client for client in losers if client != self._client]):
            return False
        asides = await self._asides(scratch)
        names = [name for some in by_hash(scratch, asides.listing).values() for name in some]
        absent = [losers[c] for c in others if not any(f"-{c}-" in name for name in names)]
        self._turn.found = [name for name in self._turn.found if name not in absent]
        try:
            undone = await gather(lambda path: asides.undo_for(others, path), paths, 1)
        except Exception:
            await trio.sleep(_IN_TRANSIT)
            raise
        spent = [name for some in undone for name in some]
        await remove(self._api, spent + absent)
        return bool(spent)

    async def can_move(self, source: Entry, *, replaces: bool) -> bool:
        """The last step of a move by routes is a rename, which keeps nothing that it replaces."""
        if not self.has_begun or self.writes_whole or source.size > ONE_REQUEST:
            return True
        return not replaces and await sends_together(self._api)

    async def commit(self, ops: Sequence[Op], reason: str, author: str, key: str) -> None:
        scratch, self.has_begun = self._scratch, False
        if scratch:
            sends = await self._guarded(scratch, ops, key)
            await self._turn.confirm()
            self._turn.is_tidy = False
        else:
            sends = [*map(unguarded, ops)]
        self._overwrites.record_commit(
            (op.path for op in ops if not isinstance(op, Delete)),
            (send.op.path for send in sends if self._is_exposed(send)),
        )
        await self._committer.commit(sends, reason, author)

    def _is_exposed(self, send: Send) -> bool:
        """Whether it can replace a write without keeping it."""
        if isinstance(send.op, Append | Delete) or self._scratch is None:
            return isinstance(send.op, Write | Rename)
        return not self.writes_whole and (isinstance(send.op, Rename) or send.size > ONE_REQUEST)

    async def _guarded(self, scratch: Scratch, ops: Sequence[Op], key: str) -> list[Send]:
        batches = scratch.has_batches
        is_bulk = sum(isinstance(op, Write) and op.expect is None for op in ops) > _FEW
        few_deletes = sum(isinstance(op, Delete) for op in ops) <= _FEW
        has_moves = any(isinstance(op, Rename) and op.expect is None for op in ops)
        at_once = (has_moves or not batches) and await sends_together(self._api)

        def guard(op: Op) -> Send:
            if isinstance(op, Append):
                return unguarded(op)
            data = op.data if isinstance(op, Write) else None
            if is_bulk and data and op.expect is None and data.size <= ONE_REQUEST:
                # An append overwrites nothing, and costs the server a third of setting aside.
                return Send(op, "batched append" if batches else "route")
            in_batch = batches
            if isinstance(op, Delete):
                # Only a batch announces it as a delete, but it copies the file and loses its time.
                is_small = isinstance(op.expect, Entry) and op.expect.size <= MIB
                in_batch &= few_deletes and op.is_known and is_small
            elif isinstance(op, Rename):  # By routes it keeps its time.
                in_batch &= not (at_once and op.expect is None)
            action = type(op).__name__.lower()
            aside = name_for(scratch, op.path, action, data, self._client, key)
            return Send(op, "batch" if in_batch else "route", aside)

        sends = [*map(guard, ops)]
        if any(by != "route" and isinstance(op, Write | Rename) for op, by, _ in sends):
            sends.append(Send(Write(_receipt(scratch, key), Bytes(b"")), "batch"))
        return sends

    async def landed(self, sent: Sequence[Sent], look: Look) -> list[bool | None]:
        if (scratch := await self._place()) is None:
            return [None] * len(sent)
        await self._hold(scratch, sent)
        # A file that shows a commit must not be judged by an older listing of its asides.
        files = await look([one.path for one in sent])
        asides = await self._asides(scratch)
        return await gather(lambda one: _has_landed(scratch, asides, one, files), sent, 16)

    async def review(self, sent: Sequence[Sent], look: Look, *, confirmed: bool) -> Review:
        scratch, review = await self._place(), Review([], {}, [], [])
        if scratch and not (confirmed and all(one.action == "append" for one in sent)):
            review = await self._review(scratch, sent, look, confirmed)
        uncertain = await self._overwrites.suspects([one.path for one in sent if one.landed])
        await self._remove_litter()
        self._turn.is_tidy, self._is_owing = True, bool(review.displaced)
        return review._replace(uncertain=uncertain)

    async def _review(
        self, scratch: Scratch, sent: Sequence[Sent], look: Look, confirmed: bool
    ) -> Review:
        asides, files = await self._survey(scratch, sent, look, confirmed)
        if any(asides.to_undo(one, has_landed=one.landed) for one in sent):
            await self._hold(scratch, sent)
            await trio.sleep(_IN_TRANSIT)
            files = await look([one.path for one in sent])
            asides = await self._asides(scratch)

        async def examine(one: Sent) -> list[Displaced]:
            names = asides.of(one)
            has_landed = one.landed or (names and await _has_landed(scratch, asides, one, files))
            displaced = await asides.undo(one, has_landed=bool(has_landed))
            if not has_landed:
                return displaced
            displaced += await asides.displaced_by(one)
            entry, is_appended = files.get(one.path), not (names and scratch.has_batches)
            is_longer = entry and one.data and one.action == "write" and entry.size > one.data.size
            if entry and is_appended and (is_longer or not confirmed):
                return await asides.disorder_in(one, may_be_torn=not confirmed) + displaced
            return displaced

        found = await gather(examine, sent, 16)
        self._litter += scratch.trials_among(asides.listing, self._client)
        spent = [_receipt(scratch, key) for key in {one.key for one in sent}]
        spent += [self._turn.mark_of_loss(scratch), *_outlived(scratch, asides)]
        leftovers = {name: "" for name in spent if name in asides.listing}
        for one, displaced in zip(sent, found, strict=True):
            names = [name for name in asides.of(one) if not asides.listing[name].is_dir]
            leftovers |= dict.fromkeys(names, one.path if displaced else "")
        self._harmless.update(name for name, path in leftovers.items() if not path)
        unseen = [s.path for s in sent if not (s.landed or s.action == "append" or asides.of(s))]
        return Review([one for some in found for one in some], leftovers, [], unseen)

    async def _survey(
        self, scratch: Scratch, sent: Sequence[Sent], look: Look, confirmed: bool
    ) -> tuple[Asides, dict[str, Entry]]:
        """All that a review usually needs, in one round trip."""
        listed: list[Asides] = []
        files: dict[str, Entry] = {}
        contents: dict[str, bytes] = {}

        async def list_asides() -> None:
            listed.append(await self._asides(scratch))

        async def list_files() -> None:
            files.update(await look([one.path for one in appended]))

        async def read(one: Sent) -> None:
            name = name_for(scratch, one.path, one.action, one.data, self._client, one.key)
            if (content := await content_of(self._api, name)) is not None:
                contents[name] = content

        landed = [one for one in sent if one.landed and one.data]
        writes = [one for one in landed if one.action == "write"]
        rewrites = [
            one for one in writes if one.before and one.prior and one.prior.size <= COMPARED
        ]
        appended = [one for one in writes if not (scratch.has_batches and one.before)]
        appended = appended if confirmed else landed
        await together(list_asides, list_files, lambda: gather(read, rewrites, 16))
        listed[0].contents = contents
        return listed[0], files

    async def discard(self, leftovers: Sequence[str]) -> None:
        """A mount that takes no turns learns from an aside that its file has lacked something.

        So one that held a surprise stays for as long as such a mount is at work on the file.
        """
        doomed, scratch = set(leftovers), self._scratch
        if not doomed <= self._harmless and (scratch := scratch or await self._place()):
            for names in by_hash(scratch, await scratch.listing()).values():
                if any(is_turnless(scratch, name) for name in names if name not in leftovers):
                    for name in doomed.intersection(names) - self._harmless:
                        doomed.remove(name)
                        if not name.endswith(MERGED):
                            await self._api.rename(name, name + MERGED)
        await remove(self._api, sorted(doomed))
        self._harmless.difference_update(leftovers)


def _receipt(scratch: Scratch, key: str) -> str:
    """A file that a batch writes last, which shows afterwards that it ran to its end."""
    return f"{scratch.prefix}receipt-{key}"


async def _has_landed(
    scratch: Scratch, asides: Asides, sent: Sent, files: dict[str, Entry]
) -> bool | None:
    if sent.action != "delete" and _receipt(scratch, sent.key) in asides.listing:
        return True
    return await asides.has_landed(sent, files.get(sent.path))


def _outlived(scratch: Scratch, asides: Asides) -> Iterator[str]:
    """The asides that were kept for a mount that takes no turns, and that has finished."""
    for names in by_hash(scratch, asides.listing).values():
        if not any(is_turnless(scratch, name) for name in names):
            yield from (name for name in names if name.endswith(MERGED))
