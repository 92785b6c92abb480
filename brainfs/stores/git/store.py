"""The `Store` for a branch of a git remote."""

import contextlib
import logging
import math
import sqlite3
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import trio

from brainfs.stores.base import MIB, Entry, Payload, pieces
from brainfs.stores.errors import (
    BrainMissing,
    Closed,
    Conflict,
    NotFound,
    Refused,
    ServerFault,
    StoreError,
    Unauthorized,
    Unavailable,
)
from brainfs.stores.git import message, past
from brainfs.stores.git.copy import Copy
from brainfs.stores.git.edits import Edits
from brainfs.stores.git.index import Index, Version
from brainfs.stores.interface import Bookmark, Event, Sink, Store, Traits
from brainfs.stores.ops import Op, checked
from brainfs.stores.past import Erasure, PastPage, Stretch
from brainfs.stores.paths import SIDECAR, check_path, join
from brainfs.system.locks import try_lock
from brainfs.system.waking import Signal

log = logging.getLogger(__name__)

# Seconds between two looks for changes: at a host, and at a repository on this machine.
LOOK_INTERVAL, _LOCAL_INTERVAL = 10.0, 0.25
# Seconds from one push to a host to the next. GitHub recommends at most six in a minute.
PUSH_INTERVAL = 10.0
_HEARTBEAT = 0.25
_RACES = 8
# Halving a batch finds a file that the host refuses within this many pushes.
_REFUSALS = 16
# The copy is packed after about this many versions.
_PACK_AFTER = 64
# The copy is cut once its first commit is this many microseconds older than is needed.
_SLACK = 7 * 86400 * 10**6
# An index of another format has another name, and is simply made again.
_INDEX = "index-1.db"
_INDELIBLE = (
    "git still has the text, in the commits of the remote, of each clone and of the copy here"
)


class GitStore(Store):
    """Reads come from the bare copy in `folder`. `branch` is the remote's default if it is None."""

    bookmark: Bookmark

    def __init__(self, url: str, branch: str | None, folder: Path) -> None:
        self._folder = folder.absolute()
        self._copy = Copy(url, branch, self._folder)
        self.location = self._copy.url + (f" (branch {branch})" if branch else "")
        self.bookmark = Bookmark("by a forced push or to a backup")
        self.traits = Traits(
            atomic_batches=True,
            batch_ops=20_000,
            batch_bytes=64 * MIB,
            read_batch=1000,
            conditional=True,
            idempotent=True,
            complete_feed=True,
            ranges=True,
            remembers=True,
            indelible=_INDELIBLE,
            rationed=not url.startswith("file://"),
        )
        self._turn = trio.Lock()
        self._advanced = Signal()
        # When the last look at the remote began, and why it failed if it did.
        self._looked = -math.inf
        self._failure: StoreError | None = None
        self._watchers = 0
        # When a commit last troubled the host, and how many in a row it has refused.
        self._pushed = -math.inf
        self._refusals = 0
        self._is_closed = False

    @cached_property
    def _index(self) -> Index:
        return Index(self._folder / _INDEX)

    async def aclose(self) -> None:
        if index := self.__dict__.pop("_index", None):
            index.close()

    # Following the remote.

    @contextlib.asynccontextmanager
    async def _alone(self) -> AsyncIterator[None]:
        """One task of one process at a time fetches or pushes, so the branch is seen in order."""
        async with self._turn:
            try:
                self._folder.mkdir(0o700, parents=True, exist_ok=True)
                with open(self._folder / "lock", "wb") as lock:
                    while not try_lock(lock.fileno()):
                        await trio.sleep(0.05)
                    yield
            except (OSError, sqlite3.Error) as error:
                raise Unavailable(f"the copy in {self._folder} cannot be used: {error}") from None

    async def _look(self, since: float) -> None:
        """Make sure of a look that began after `since`. Callers who wait together share one."""
        if self._looked <= since:
            async with self._alone():
                if self._looked <= since:
                    await self._fetch()
        if self._failure:
            raise self._failure.with_traceback(None)
        self._mark()

    async def _fetch(self) -> None:
        began = trio.current_time()
        try:
            have = self._index.head if self._copy.folder.exists() else ""
            await self._advance(await self._copy.fetch(have))
        except StoreError as error:
            self._looked, self._failure = began, error
            raise
        self._looked, self._failure = began, None

    async def _advance(self, head: str, *, is_child: bool = False) -> None:
        index, before = self._index, self._index.last
        if head != index.head:
            await index.advance(self._copy, head, is_child=is_child)
            self._advanced.fire()
        self._mark()
        if before and index.last // _PACK_AFTER != before // _PACK_AFTER:
            await self._copy.pack()

    def _mark(self) -> None:
        """The branch has gone back if it lacks the last commit that was seen on it."""
        index, bookmark = self._index, self.bookmark
        if bookmark.position and index.mtime_of(bookmark.position) is None:
            bookmark.on_gone_back(index.forked * 1000, index.forked * 1000)
        bookmark.position = index.head

    async def _current(self) -> Index:
        """A host is asked only once in an interval, and by `watch` alone while that runs."""
        if not self.traits.rationed:
            await self._look(trio.current_time())
        elif self._watchers and not self._failure:
            await self._look(-math.inf)
        else:
            await self._look(trio.current_time() - LOOK_INTERVAL)
        return self._index

    async def check(self) -> None:
        await self._current()

    async def catch_up(self) -> None:
        await self._look(trio.current_time())

    async def continues(self, earlier: "GitStore") -> bool:
        """Whether this is the branch that `earlier` followed, or what that has been renamed to."""
        seen, is_gone = earlier._index.head, False
        try:
            await earlier.check()
        except BrainMissing:
            is_gone = True
        try:
            await self.check()
        except BrainMissing:
            return False
        if is_gone:
            return self._index.mtime_of(seen) is not None
        return self._copy.ref == earlier._copy.ref

    async def create(self) -> None:
        """Start the branch, with no files. The repository has to exist."""
        async with self._alone():
            try:
                await self._fetch()
            except BrainMissing:
                first = await self._copy.commit("", {}, "brainfs", "[brainfs] Start the brain\n")
                await self._copy.push(first, "")
                await self._fetch()

    async def watch(self, emit: Callable[[Event], None], *, heartbeats: bool = False) -> None:
        """A heartbeat speaks for the copy, which is behind the remote by up to an interval."""
        index = await self._current()

        async def announce(history: int, last: int) -> None:
            while True:
                if history != index.history and last:
                    emit(Event("ready"))
                else:
                    for version in index.since(last):
                        if version.action != "moved":
                            emit(_event(version))
                history, last = index.history, index.last
                if heartbeats:
                    emit(Event("heartbeat"))
                await self._advanced.wait(trio.current_time() + _HEARTBEAT)

        interval = LOOK_INTERVAL if self.traits.rationed else _LOCAL_INTERVAL
        emit(Event("ready"))
        self._watchers += 1
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(announce, index.history, index.last)
                while True:
                    await trio.sleep(interval)
                    await self._look(trio.current_time() - interval / 2)
        except BaseExceptionGroup as group:
            raise group.exceptions[0] from None
        finally:
            self._watchers -= 1

    def surplus(self, seconds: float) -> int:
        """The period ends at the last commit, so that a clock that is ahead drops nothing more."""
        if self._failure or self._looked == -math.inf or not self._copy.may_cut:
            return 0
        self._mark()
        first, last = self._index.span()
        horizon = min(last, time.time() * 10**6) - seconds * 10**6
        return int(horizon) if first + _SLACK < horizon else 0

    async def trim(self, surplus: int) -> None:
        async with self._alone():
            if kept := self._index.cut(surplus):
                await self._copy.cut(kept)

    # Reading.

    async def _file(self, path: str) -> Version:
        check_path(path)
        if version := (await self._current()).file(path):
            return version
        raise NotFound(f"{path!r} does not exist")

    async def stat(self, path: str) -> Entry:
        return (await self._file(path)).entry

    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        index, top, after = await self._current(), join(folder, ""), ""
        found = []
        while batch := index.files(top + prefix, 64, after=after):
            for entry in batch:
                name, is_folder, _ = entry.path.removeprefix(top).partition("/")
                found.append(Entry(top + name, is_dir=True) if is_folder else entry)
                after = top + name + ("0" if is_folder else "\1")
                if is_folder:  # Go on after all that is in it.
                    break
        return found

    async def walk(self, folder: str) -> list[Entry]:
        return (await self._current()).files(join(folder, ""))

    async def read(self, path: str, sink: Sink) -> Entry | None:
        version = await self._file(path)
        if path == SIDECAR:
            sink(self._index.sidecar())
        else:
            await self._copy.read(version.blob, sink)
        return version.entry

    async def read_rest(self, path: str, have: Entry, head: Payload, sink: Sink) -> Entry | None:
        content = bytearray()
        entry = await self.read(path, content.extend)
        if not content.startswith(b"".join(pieces(head))):
            return None
        sink(bytes(content[head.size :]))
        return entry

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        await self._look(-math.inf)
        index = self._index
        tags = {entry.path: entry.tag for entry in entries}
        blobs = {p: now.blob for p, now in index.files_at(tags).items() if tags[p] in ("", now.tag)}
        found = {SIDECAR: index.sidecar()} if blobs.pop(SIDECAR, None) else {}
        contents = await self._copy.read_many({*blobs.values()})
        return found | {path: contents[blob] for path, blob in blobs.items() if blob in contents}

    async def authors(self, states: Mapping[str, Entry | None]) -> dict[str, str]:
        """Git does not say who forced the push that has brought an old version back."""
        await self._look(-math.inf)
        index = self._index
        files = (one for one in index.files_at(states).values() if one.entry == states[one.path])
        return {
            one.path: one.author for one in files if index.follows_loss(one.made_by) is not False
        }

    async def past(self, after: int) -> PastPage:
        await self._look(-math.inf)
        return await past.page(self._index, self._copy, after)

    async def read_past(self, parts: Sequence[Stretch]) -> list[bytes | None]:
        return await past.read(self._index, self._copy, parts)

    async def forget(self, path: str, author: str) -> Erasure:
        raise Refused(self.traits.indelible)

    # Writing.

    @property
    def rests_until(self) -> float:
        latest = max(self._pushed, self._looked) if self._failure else self._pushed
        return latest + PUSH_INTERVAL if self.traits.rationed else -math.inf

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str = ""
    ) -> dict[str, Entry]:
        """The push finds out whether the copy is behind, so it is not fetched first."""
        ops = checked(ops)
        async with self._alone():
            if self._looked == -math.inf or self._failure:
                await self._fetch()
            self._mark()
            for _ in range(_RACES):
                if key and (landed := self._index.commit_with(key)):
                    return self._index.result_of(landed)
                if not ops:
                    return {}
                if landed := await self._attempt(ops, reason, author, key):
                    return self._index.result_of(landed)
        raise Conflict(f"others keep pushing to {self.location}")

    async def _attempt(self, ops: Sequence[Op], reason: str, author: str, key: str) -> str | None:
        """The commit, or None if the branch has moved, so that the batch is to be checked anew."""
        if self._refusals >= _REFUSALS:
            await self._try_empty_commit(author)
        edits, parent = Edits(self._index), self._index.head
        try:
            await edits.add(ops, self._copy)
        except (Conflict, NotFound, Refused):
            await self._fetch()
            if self._index.head == parent:
                raise
            return None
        paths = list(edits.tree) if any(op.path != SIDECAR for op in ops) else None
        text = message.compose(reason, paths, key, edits.raced)
        return await self._push(await self._copy.commit(parent, edits.tree, author, text), parent)

    async def _push(self, commit: str, parent: str) -> str | None:
        """Hosts word a lost race in many ways, and a reply can be lost. The branch itself tells."""
        earlier, self._pushed = self._pushed, trio.current_time()
        try:
            await self._copy.push(commit, parent)
            await self._advance(commit, is_child=True)
        except StoreError as error:
            try:
                await self._fetch()
            except StoreError:
                is_open = isinstance(error, ServerFault)
                raise Unavailable(str(error)) if is_open else error from None
            if self._index.head == parent:
                self._refusals += isinstance(error, Refused)
                self._pushed = trio.current_time()
                raise self._closed(error) if isinstance(error, Unauthorized) else error from None
            if self._index.mtime_of(commit) is None:
                self._pushed = earlier
                return None
        self._pushed, self._refusals, self._is_closed = trio.current_time(), 0, False
        return commit

    def _closed(self, error: StoreError) -> Closed:
        if not self._is_closed:
            log.info("changes queue, for the remote takes none: %s", error)
        self._is_closed = True
        return Closed(str(error))

    async def _try_empty_commit(self, author: str) -> None:
        """If a hook refuses even this, no file is at fault, and none need be tried by itself."""
        parent, text = self._index.head, "[brainfs] See whether the remote takes any commit\n"
        try:
            await self._push(await self._copy.commit(parent, {}, author, text), parent)
        except Refused as error:
            raise self._closed(error) from None

    async def receipt(self, key: str) -> dict[str, Entry] | None:
        await self._look(trio.current_time())
        landed = self._index.commit_with(key)
        return self._index.result_of(landed) if landed else None


def _event(version: Version) -> Event:
    about = version.path, version.other, version.reason or None, version.author or None
    if not version.blob:
        return Event("deleted", *about)
    if version.other:
        return Event("renamed", *about, version.entry)
    return Event("updated" if version.earlier else "created", *about, version.entry)
