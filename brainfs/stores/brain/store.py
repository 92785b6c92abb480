"""A brain on a server, as a Store."""

import contextlib
import functools
import hashlib
import os
import secrets
import time
from collections.abc import Callable, Sequence

import msgspec
from msgspec.structs import replace

from brainfs.stores.base import MIB, Entry, Payload
from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.api import BATCH_BYTES, Api
from brainfs.stores.brain.commit import BrainCommitter, unguarded
from brainfs.stores.brain.extended import Extended
from brainfs.stores.brain.guard import BrainGuard
from brainfs.stores.brain.listing import Lister, prefix_glob
from brainfs.stores.brain.session import HttpSession
from brainfs.stores.brain.upload import BrainUploads
from brainfs.stores.errors import Busy, ExtensionsGone, Forbidden, NotFound, Refused, Unauthorized
from brainfs.stores.http import TIMEOUT, Http, Reply, decode_json
from brainfs.stores.interface import Catalog, Event, Sink, Store, Traits
from brainfs.stores.ops import Op, checked, expectations
from brainfs.stores.past import Erasure, PastPage, Stretch
from brainfs.stores.paths import is_reserved, is_within
from brainfs.stores.tasks import gather
from brainfs.stores.token import Token
from brainfs.text.fingerprint import Fingerprint


@functools.cache
def _traits(offered: frozenset[str]) -> Traits:
    conditional = ext.VERSIONS in offered
    return Traits(
        # The protocol promises atomic batches, but not every server keeps that promise.
        atomic_batches=conditional and ext.ATOMIC in offered,
        # The slowest known server needs half of the timeout for 1,024 writes.
        batch_ops=512,
        batch_bytes=BATCH_BYTES,
        read_batch=512 if ext.READ_MANY in offered else 16,
        conditional=conditional,
        idempotent=conditional and ext.KEYS in offered,
        complete_feed={ext.REPLAY, ext.HEARTBEAT} <= offered,
        ranges=conditional and ext.RANGE in offered,
        remembers=ext.HISTORY in offered,
    )


class BrainStore(Store):
    """A brain on any server of the protocol.

    It uses the extensions while the server offers them, and otherwise keeps to what is safe on
    every known server. So its `traits` can change with any reply.
    """

    def __init__(self, session: HttpSession, brain: str, client_id: str) -> None:
        self.api = Api(session, brain)
        self.location = session.http.base
        self.bookmark = self.api.bookmark
        self._lister = Lister(self.api)
        self._uploads = BrainUploads(self.api, client_id)
        self._committer = BrainCommitter(self.api, self._lister, self._uploads)
        client = hashlib.sha256(os.fsencode(client_id)).hexdigest()[:12]
        self.guard: BrainGuard = BrainGuard(
            self.api, self._committer, client, self.check, self.now_ns
        )
        self._described = False
        self._extended = Extended(self.api, self._uploads)
        # How many of the server's downgrades the caller has been told of, by a refused commit.
        self._downgrades = 0

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return _traits(self.api.offered)

    def may_write(self, path: str) -> bool:
        tops = self.api.writable
        return tops is None or any(is_within(path, top) for top in tops)

    async def _in_pages(
        self, folder: str, *, recursive: bool, glob: str = ""
    ) -> list[Entry] | None:
        if ext.PAGES not in self.api.offered:
            return None
        entries = await self.api.whole_listing(folder, recursive=recursive, glob=glob)
        return None if entries is None else self._lister.keep(entries)

    async def check(self) -> None:
        with contextlib.suppress(Refused):
            if await self.api.describes_brain():
                self._described = True
                return
            if self._described:
                raise self.api.missing()
        # A server with only the protocol's routes: a listing is 404 only without the brain.
        try:
            await self.api.confirm_brain()
        except Forbidden as error:
            raise Unauthorized(str(error)) from None

    async def create(self) -> None:
        await self.api.create_brain()

    async def stat(self, path: str) -> Entry:
        return await self.api.stat(path)

    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        paged = await self._in_pages(folder, recursive=False, glob=prefix_glob(prefix))
        if paged is not None:
            return paged
        entries = await self._lister.children(folder, prefix)
        if not entries and not prefix:
            await self._confirm_empty(folder)
        return entries

    async def walk(self, folder: str) -> list[Entry]:
        if (paged := await self._in_pages(folder, recursive=True)) is not None:
            return [entry for entry in paged if not entry.is_dir]
        entries = await self._lister.walk(folder)
        if not entries:
            await self._confirm_empty(folder)
        return entries

    async def _confirm_empty(self, folder: str) -> None:
        """A brain removed from the server's disk lists as empty, where it should be missing."""
        had_files = folder in self._lister.folders if folder else self._lister.saw_files
        if self._described and had_files:
            await self.check()

    async def read(self, path: str, sink: Sink) -> Entry | None:
        return await self.api.read(path, sink)

    async def read_rest(self, path: str, have: Entry, head: Payload, sink: Sink) -> Entry | None:
        return await self._extended.read_rest(path, head, sink) if self.traits.ranges else None

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        found = {}
        if ext.READ_MANY in self.api.offered:
            with contextlib.suppress(ExtensionsGone):
                small = [entry for entry in entries if entry.size <= ext.READ_MANY_BYTES]
                found = await self._extended.read_many(small)
                entries = [entry for entry in entries if entry.size > ext.READ_MANY_BYTES]
        elif len(entries) > 1 and not any(entry.tag for entry in entries):
            bodies = await self.api.read_pipelined(entries)
            pairs = zip(entries, bodies, strict=False)
            found = {entry.path: body for entry, body in pairs if body is not None}
            entries = entries[len(bodies) :]

        async def read(entry: Entry) -> None:
            pieces: list[bytes] = []
            with contextlib.suppress(NotFound):
                version = await self.api.read(
                    entry.path, pieces.append, limit=entry.size + MIB, patient=False
                )
                is_exact = entry.tag and (self.traits.conditional or self.api.downgrades)
                if not is_exact or (version and version.tag == entry.tag):
                    found[entry.path] = b"".join(pieces)

        try:
            await gather(read, entries, 4)
        except Busy:
            if not found:  # Otherwise the next call raises it.
                raise
        return found

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str = ""
    ) -> dict[str, Entry]:
        if key and not self.api.has_answered:
            await self.check()
        if ops and self.guard.has_begun:
            await self.guard.commit(checked(ops), reason, author, key)
            return {}
        try:
            if self.traits.conditional:
                self._downgrades = self.api.downgrades
                return await self._extended.commit(ops, reason, author, key)
            if ops and self.api.downgrades:
                # The caller may have planned this for the server that was there before.
                tagged = any(e and e.tag for op in ops for _, e in expectations(op))
                if tagged or self._downgrades < self.api.downgrades:
                    raise ExtensionsGone(self.location)
        except ExtensionsGone:
            self._downgrades = self.api.downgrades
            raise
        await self._committer.commit([*map(unguarded, checked(ops))], reason, author)
        return {}

    async def upload(self, path: str, data: Payload) -> Payload:
        return await self._uploads.upload(path, data)

    async def discard_upload(self, path: str) -> None:
        await self._uploads.discard(path)

    async def watch(self, emit: Callable[[Event], None], *, heartbeats: bool = False) -> None:
        attached = False

        def relay(event: Event) -> None:
            nonlocal attached
            attached = True
            self.guard.hear(event)
            if is_reserved(event.path):
                if event.old_path is None or is_reserved(event.old_path):
                    return
                event = Event("deleted", event.old_path, None, event.reason, event.author)
            elif event.old_path and is_reserved(event.old_path):
                event = replace(event, kind="updated", old_path=None)
            if event.path and event.kind != "deleted":
                self._lister.record(event.path)
            emit(event)

        try:
            await self.api.events(relay, heartbeats=heartbeats)
        finally:
            self.api.session.breaks += attached

    async def past(self, after: int) -> PastPage:
        return await self._extended.past(after)

    async def read_past(self, parts: Sequence[Stretch]) -> list[bytes | None]:
        return await self._extended.read_past(parts)

    async def forget(self, path: str, author: str) -> Erasure:
        return await self._extended.forget(path, author)

    async def forget_text(self, text: Fingerprint, author: str) -> Erasure:
        return await self._extended.forget_text(text, author)

    @property
    def erasures_made(self) -> int | None:
        return self.api.erasures

    async def erasures(self) -> list[Erasure]:
        return await self._extended.erasures()

    def now_ns(self) -> int:
        return time.time_ns() + int(self.api.session.clock_offset * 1e9)

    async def aclose(self) -> None:
        await self.api.session.http.aclose()


class _ListedBrain(msgspec.Struct, rename="camel"):
    brain_id: str


class _Brains(msgspec.Struct):
    items: list[_ListedBrain] | None


class BrainCatalog(Catalog):
    """The brains on one server. `client_id` keeps this client's large uploads apart."""

    def __init__(
        self, url: str, token: Token | None = None, *, client_id: str = "", timeout: float = TIMEOUT
    ) -> None:
        self._session = HttpSession(Http(url, timeout=timeout), token)
        self._client_id = client_id or secrets.token_hex(8)

    async def brains(self) -> list[str]:
        body = await self._session.call("GET", "/v1/brains", Reply.body)
        return sorted(item.brain_id for item in decode_json(body, _Brains).items or [])

    def open(self, brain: str) -> BrainStore:
        return BrainStore(self._session, brain, self._client_id)

    async def aclose(self) -> None:
        await self._session.http.aclose()
