"""The daemon's side of `review`, `approve` and `reject`, and what `status` says of proposals."""

import contextlib
import posixpath
from collections.abc import AsyncIterator

import trio
from msgspec.structs import replace

from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.review import GONE, Answer, Decide, ListProposals, Proposal, Statement
from brainfs.daemon.messages.status import GetStatus, ReviewStatus, Status
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.engine.brain import Brain
from brainfs.stores.brain.review import ServerProposals
from brainfs.stores.brain.store import BrainStore
from brainfs.stores.errors import AWAY, StoreError
from brainfs.stores.interface import Store
from brainfs.stores.paths import SIDECAR, is_within
from brainfs.stores.proposals import AT_ONCE, Proposed, Sides, Waiting
from brainfs.stores.sidecar import NONE, Sidecar, stated_paths
from brainfs.stores.subtree import Subtree
from brainfs.text import when

# In seconds: how long `status` waits for the count, and a command for this machine's own changes.
_STATUS_PATIENCE, _SEND_PATIENCE = 0.5, 10.0
# `--follow` looks each second, and waits one more for each so many proposals that it has to list.
_LISTED_IN_A_SECOND = 250
# Each approval may be a commit, and a slow server has to answer for all of them within one timeout.
_DECIDED_AT_ONCE = 20


class Reviewing(Part):
    """Passes the commands on to the server, which keeps the proposals. The engine knows of none."""

    def __init__(self, brain: Brain, store: Store) -> None:
        self._brain = brain
        self._top = brain.settings.subdir
        self._store = whole = store.whole if isinstance(store, Subtree) else store
        self._proposals = ServerProposals(whole.api) if isinstance(whole, BrainStore) else None
        self._waiting: Waiting | None = None
        # A count is under way from when it is wanted until it is done, and is awaited until then.
        self._count_wanted, self._count_done = trio.Event(), trio.Event()
        self._count_due = -float("inf")

    def commands(self) -> Handlers:
        return {ListProposals: self._list, Decide: self._decide}

    @contextlib.asynccontextmanager
    async def answering(self, request: object) -> AsyncIterator[None]:
        """The server counts while the other parts prepare their share of the status."""
        is_offered = self._proposals and self._proposals.is_offered and not self._brain.problem
        if isinstance(request, GetStatus) and is_offered and not self._count_wanted.is_set():
            self._count_due = trio.current_time() + _STATUS_PATIENCE
            self._count_done = trio.Event()
            self._count_wanted.set()
        yield

    async def run(self) -> None:
        """A count that comes too late for one `status` serves the next."""
        while server := self._proposals:
            await self._count_wanted.wait()
            with contextlib.suppress(StoreError):
                waiting = await server.waiting()
                if self._top and waiting.count:
                    times = [one.about.since for one in await self._find(server, ListProposals(""))]
                    waiting = replace(waiting, count=len(times), since=min(times, default=None))
                self._waiting = waiting
            self._count_wanted = trio.Event()
            self._count_done.set()

    async def refresh(self) -> None:
        with trio.move_on_at(self._count_due):
            await self._count_done.wait()

    def describe(self, status: Status) -> None:
        if (waiting := self._waiting) and self._proposals and self._proposals.is_offered:
            now = self._store.now_ns() // 1000
            age = None if waiting.since is None else max(now - waiting.since, 0) / when.SECOND
            status.review = ReviewStatus(waiting.count, age, waiting.may_decide)

    async def _server(self) -> ServerProposals:
        """What was saved here is sent first, since it can be a proposal or be merged with one."""
        if self._proposals and not self._proposals.is_offered:
            await self._store.check()
        if not (self._proposals and self._proposals.is_offered):
            raise Failure(
                f"{self._store.location} has no review; only 'brainfs serve --tokens' keeps "
                "proposals, from tokens that were added with --review"
            )
        if not (self._brain.is_sent or self._brain.problem or self._brain.settings.read_only):
            with contextlib.suppress(StoreError), trio.move_on_after(_SEND_PATIENCE):
                await self._brain.flush()
        return self._proposals

    def _inner(self, path: str) -> str:
        if path == SIDECAR or not self._top:
            return path
        return posixpath.relpath(f"/{path}", f"/{self._top}")

    def _explained(self, about: Proposed, sides: Sides) -> Proposal:
        """A change to the sidecar, as what it does to each path."""
        old, new, sidecar = sides.old or b"", sides.new or b"", Sidecar()
        sidecar.load(old)
        changed = sidecar.load(new)
        statements = [
            Statement(is_added, entry.kind, self._inner(path), entry.target)
            for path, before in sorted(changed.items())
            for is_added, entry in ((False, before), (True, sidecar.get(path)))
            if entry != NONE
        ]
        unexplained = (p for p, idle in stated_paths(old, new) if not (p in changed or idle))
        return Proposal(about, sides, statements, bool(statements) and not any(unexplained))

    async def _find(self, server: ServerProposals, asked: ListProposals) -> list[Proposal]:
        """Only those about the sidecar come with their sides, which say what paths they concern."""
        found, ids = [], None if asked.ids is None else set(asked.ids)
        for about in await server.listing(rejected=asked.rejected):
            if asked.by not in (None, about.author) or (ids is not None and about.id not in ids):
                continue
            source = about.source and self._inner(about.source)
            one = Proposal(replace(about, path=self._inner(about.path), source=source))
            if about.path == SIDECAR:
                if not (sides := (await server.read_some([about.id]))[0].get(about.id)):
                    continue
                one = self._explained(one.about, sides)
            paths = _paths_of(one) + [SIDECAR] * (about.path == SIDECAR and not self._top)
            if any(is_within(path, asked.path) for path in paths):
                found.append(one)
        return found

    async def _list(self, asked: ListProposals, send: Send[list[Proposal] | str]) -> None:
        server, told, is_away = await self._server(), set[str](), False
        while True:
            try:
                found = await self._find(server, asked)
                told &= {one.about.id for one in found}
                new = [one for one in found if one.about.id not in told]
                while new:
                    page, done = await _with_sides(server, new) if asked.with_sides else (new, None)
                    await send(page)
                    told |= {one.about.id for one in page}
                    new = new[done:] if done else []
                is_away = False
            except AWAY as error:
                if not asked.follow:
                    raise
                if not is_away:
                    await send(f"{error}; new proposals will be shown once the server answers")
                is_away = True
            if not asked.follow:
                return
            await trio.sleep(1 + len(told) / _LISTED_IN_A_SECOND)

    async def _decide(self, asked: Decide, send: Send[list[Answer]]) -> None:
        server = await self._server()
        if self._brain.settings.read_only:
            raise Failure(f"it is read-only here; {asked.verb} from a mount that can write")
        if not (await server.waiting()).may_decide:
            raise Failure(
                f"this token may not {asked.verb}; that takes one that was added with --admin"
            )
        ids = [one.id for one in asked.decisions]
        found = {one.about.id: one for one in await self._find(server, ListProposals("", ids=ids))}
        await send([Answer(one, None, GONE) for one in ids if one not in found])
        decisions = [one for one in asked.decisions if one.id in found]
        for start in range(0, len(decisions), _DECIDED_AT_ONCE):
            some = decisions[start : start + _DECIDED_AT_ONCE]
            answers = await server.decide(some, approve=asked.verb == "approve")
            await send(
                [Answer(a.id, found[a.id].about, a.problem if a.path else GONE) for a in answers]
            )
        if asked.verb == "approve" and found:
            await self._take_in(list(found.values()))

    async def _take_in(self, approved: list[Proposal]) -> None:
        """The feed would bring the changes too, but only after the command has ended."""
        paths = {path for one in approved for path in _paths_of(one) if path != "."}
        has_sidecar = any(one.about.path == SIDECAR for one in approved)
        try:
            await self._brain.verify(paths | ({SIDECAR} if has_sidecar else set()))
            if has_sidecar:
                await self._brain.look_inside("")
        except StoreError as error:
            raise Failure(f"what was approved is not here yet: {error}") from None


def _paths_of(proposal: Proposal) -> list[str]:
    """Those in the mount or the folder that it would change."""
    about = proposal.about
    paths = [about.path, about.source, *(one.path for one in proposal.statements)]
    return [path for path in paths if path and path != SIDECAR and not is_within(path, "..")]


async def _with_sides(server: ServerProposals, some: list[Proposal]) -> tuple[list[Proposal], int]:
    """The first so many, without those that have changed since they were listed."""
    sides, done = await server.read_some([one.about.id for one in some[:AT_ONCE]])
    page = [replace(one, sides=sides[one.about.id]) for one in some[:done] if one.about.id in sides]
    return page, done
