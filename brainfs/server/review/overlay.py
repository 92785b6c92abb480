"""The brain as a token under review sees it: with its own proposals laid over it."""

import contextlib
from collections.abc import Callable, Iterable, Sequence

import trio
from msgspec.structs import replace

from brainfs.server.annex import FRESH_FOR
from brainfs.server.conditions import file_at
from brainfs.server.grants import Grant
from brainfs.server.problems import Refusal
from brainfs.server.review.desk import MOST_BYTES, Desk
from brainfs.server.review.proposal import Change, Proposal
from brainfs.stores.base import MIB, Bytes, Entry, pieces
from brainfs.stores.errors import BrainMissing, Conflict, NotFound, StoreError
from brainfs.stores.interface import Committer, Event, Page, Sink, Store, Traits
from brainfs.stores.ops import (
    Append,
    Delete,
    Mismatch,
    Op,
    Rename,
    Write,
    checked,
    expectations,
    holds,
    named_paths,
)
from brainfs.stores.paths import SIDECAR, UPLOAD_PREFIX, ancestors, is_reserved, split
from brainfs.stores.sidecar import stated_paths
from brainfs.stores.tasks import together
from brainfs.text.credentials import added_credentials


class Overlay(Store):
    """A commit goes to the brain as far as it needs no review, and then to the desk."""

    def __init__(self, brain: Store, committer: Committer, desk: Desk, grant: Grant) -> None:
        assert grant.author
        self.location = brain.location
        # It follows the tokens' file.
        self.grant = grant
        self._brain = brain
        self._committer = committer
        self._desk = desk
        self._author = grant.author
        self._own = desk.waiting[grant.author]

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return replace(self._brain.traits, atomic_batches=False)

    async def check(self) -> None:
        await self._brain.check()

    # Reading.

    async def stat(self, path: str) -> Entry:
        own = self._own.get(path)
        if own and own.entry:
            return own.entry
        try:
            entry = await self._brain.stat(path)
            if entry.is_dir or not own:
                return entry
        except NotFound:
            pass
        if self._own.children(path):
            return Entry(path, is_dir=True)
        raise NotFound(f"there is no file {path!r}")

    def _laid_over(self, entries: Iterable[Entry], own: Iterable[Entry]) -> list[Entry]:
        shown = {one.path: one for one in entries if one.is_dir or one.path not in self._own}
        shown |= {one.path: one for one in own if not (one.is_dir and one.path in shown)}
        return [shown[path] for path in sorted(shown)]

    def _listed(self, folder: str, prefix: str, *, deep: bool) -> list[Entry]:
        own, shows_uploads = self._own, prefix.startswith(UPLOAD_PREFIX)
        return [
            entry
            for entry in (own.files(own.children(folder)) if deep else own.children(folder))
            if split(entry.path)[1].startswith(prefix)
            and (shows_uploads or not all(is_reserved(one.path) for one in own.files([entry])))
        ]

    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        entries = await self._brain.children(folder, prefix)
        return self._laid_over(entries, self._listed(folder, prefix, deep=False))

    async def walk(self, folder: str) -> list[Entry]:
        return self._laid_over(await self._brain.walk(folder), self._listed(folder, "", deep=True))

    async def page(self, folder: str, prefix: str, *, deep: bool, after: str, limit: int) -> Page:
        entries, end = await self._brain.page(folder, prefix, deep=deep, after=after, limit=limit)
        own = self._listed(folder, prefix, deep=deep)
        due = (one for one in own if after < one.path and (end is None or one.path <= end))
        shown = self._laid_over(entries, due)
        return Page(shown[:limit], shown[limit - 1].path if len(shown) > limit else end)

    async def read(self, path: str, sink: Sink) -> Entry | None:
        if (own := self._own.get(path)) is None:
            return await self._brain.read(path, sink)
        if own.content is None:
            raise NotFound(f"there is no file {path!r}")
        for piece in pieces(Bytes(own.content)):
            sink(piece)
        await trio.lowlevel.checkpoint()
        return own.entry

    async def read_current(self, paths: Sequence[str], budget: int) -> list[tuple[Entry, bytes]]:
        found = []
        for own in filter(None, map(self._own.get, paths)):
            if own.entry and own.content is not None and len(own.content) <= budget:
                found.append((own.entry, own.content))
                budget -= len(own.content)
        others = [path for path in paths if path not in self._own]
        return found + await self._brain.read_current(others, budget)

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        found = await self._brain.read_many([one for one in entries if one.path not in self._own])
        pairs = ((entry, self._own.get(entry.path)) for entry in entries)
        return found | {e.path: own.content or b"" for e, own in pairs if own and own.entry == e}

    async def watch(self, emit: Callable[[Event], None], *, heartbeats: bool = False) -> None:
        def hide_covered(event: Event) -> None:
            old = event.old_path
            if event.path not in self._own:
                emit(replace(event, kind="created", old_path=None) if old in self._own else event)
            elif old and old not in self._own:
                emit(replace(event, kind="deleted", path=old, old_path=None, entry=None))

        async def hear_other_servers() -> None:
            while True:
                await trio.sleep(FRESH_FOR)
                with contextlib.suppress(StoreError):
                    await self._desk.refresh()

        self._desk.listeners[self._author].append(emit)
        try:
            await together(
                lambda: self._brain.watch(hide_covered, heartbeats=heartbeats), hear_other_servers
            )
        finally:
            self._desk.listeners[self._author].remove(emit)

    # Writing.

    async def receipt(self, key: str) -> dict[str, Entry] | None:
        with contextlib.suppress(BrainMissing):
            if await self._desk.annex.receipt(key) is not None:
                return {}
        return await self._brain.receipt(key)

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str = ""
    ) -> dict[str, Entry]:
        if key and (made := await self.receipt(key)) is not None:
            return made
        await self._desk.refresh()
        direct: list[Op] = []
        proposals: list[Proposal] = []
        labels = "\n".join([reason, *(op.path for op in ops if not isinstance(op, Delete))])
        is_suspect = await self._adds_credentials(b"", labels.encode())
        for op in checked(ops):
            passed, held = await self._sort_out(op, is_suspect)
            direct += passed
            proposals += held
        if not proposals:
            return await self._committer.commit(direct, reason=reason, author=author, key=key)
        held_paths = {one.path for one in proposals}
        for path, expect in (pair for op in ops for pair in expectations(op)):
            if path in held_paths and not holds(expect, await file_at(self, path)):
                raise Mismatch(path)
        await self._check_shape(proposals)
        self._desk.check_room(self._author, proposals)
        made = {}
        if direct:  # Its key is another, since the commit is not whole until the desk has its part.
            made = await self._committer.commit(
                direct, reason=reason, author=author, key=key and f"{key}\n"
            )
        await self._desk.keep(proposals, reason, key)
        # An append names its version only if it went onto the one that the client has.
        blind = {op.path for op in ops if isinstance(op, Append)}
        shown = (self._own[path].entry for path in held_paths - blind if path in self._own)
        return made | {entry.path: entry for entry in shown if entry}

    def _is_held(self, path: str) -> bool:
        """Whatever its content. Others can read an upload, so that is held until it is in place."""
        return path in self._own or is_reserved(path) or self.grant.is_reviewed(path)

    async def _sort_out(self, op: Op, is_suspect: bool) -> tuple[list[Op], list[Proposal]]:
        """What goes to the brain at once, and what is proposed.

        A commit is suspect if its reason or one of its names seems to hold a credential.
        """
        is_held = is_suspect or any(map(self._is_held, named_paths([op])))
        if isinstance(op, Rename):
            return (
                await self._renaming(op, is_suspect)
                if is_held or SIDECAR in named_paths([op])
                else ([op], [])
            )
        looks_inside = op.path == SIDECAR or (
            self.grant.reviews_secrets and not isinstance(op, Delete)
        )
        if not (is_held or looks_inside):
            return [op], []
        before = await self._start(op.path)
        if isinstance(op, Delete):
            if before.content is None:
                raise NotFound(f"there is no file {op.path!r}")
            after = before.holding(None)
        else:
            data = op.data.read(0, _within_limit(op.path, op.data.size))
            after = before.followed_by(data) if isinstance(op, Append) else before.holding(data)
        return ([], [after]) if is_held or await self._needs_review(after) else ([op], [])

    async def _renaming(self, op: Rename, is_suspect: bool) -> tuple[list[Op], list[Proposal]]:
        """Both ends wait together, so that rejecting the new name cannot lose the file."""
        source = await self._start(op.source)
        if source.content is None:
            raise NotFound(f"there is no file {op.source!r}")
        origin = op.source if source.base is not None else source.origin
        if origin is None:  # The brain never had it, so it counts as written under its new name.
            direct, held = await self._sort_out(
                Write(op.path, Bytes(source.content), op.expect), is_suspect
            )
        else:
            direct, held = [], [(await self._start(op.path)).holding(source.content, origin)]
        return direct, [*held, source.holding(None)]

    async def _needs_review(self, one: Proposal) -> bool:
        old, new = one.base or b"", one.content or b""
        if one.path == SIDECAR and self.grant.review:
            paths = (path for path, _ in stated_paths(old, new))
            if any(path == SIDECAR or self.grant.is_reviewed(path) for path in paths):
                return True
        return await self._adds_credentials(old, new)

    async def _adds_credentials(self, old: bytes, new: bytes) -> bool:
        return self.grant.reviews_secrets and bool(
            await trio.to_thread.run_sync(added_credentials, old, new)
        )

    async def _start(self, path: str) -> Proposal:
        """The path's proposal, or else one that changes nothing yet."""
        own, base = self._own.get(path), None
        # The server may have stopped in the middle of an approval, whose lines must not come twice.
        if own and not (own.is_append and await self._brain.receipt(Change(own).key) is not None):
            return own
        if not is_reserved(path) and (entry := await file_at(self._brain, path)):
            _within_limit(path, entry.size)
            base = await self._brain.read_bytes(path)
        return Proposal.unchanged(self._author, path, base, own.stored if own else None)

    async def _check_shape(self, proposals: Sequence[Proposal]) -> None:
        """No name may be both a file and a folder."""
        gone = {one.path for one in proposals if one.content is None}
        made = {one.path for one in proposals if one.content is not None}
        new = {one.path for one in proposals if one.base is None and not one.stored} & made
        folders = {above for path in new for above in ancestors(path)}
        for path in new | folders - gone:
            with contextlib.suppress(NotFound):
                is_dir = (await self.stat(path)).is_dir
                if path in folders and not is_dir:
                    raise Conflict(f"{path!r} is a file")
                if path in new and is_dir and {e.path for e in await self.walk(path)} - gone:
                    raise Conflict(f"{path!r} is a folder")
        if made & folders:
            raise Conflict(f"{min(made & folders)!r} cannot be both a file and a folder")


def _within_limit(path: str, size: int) -> int:
    if size > MOST_BYTES:
        limit = f"{MOST_BYTES // MIB} MiB"
        raise Refusal(
            403, f"{path!r} is over {limit}, which is too large to be reviewed", path=path
        )
    return size
