"""A brain on a server, as a Store."""

import contextlib
import hashlib
import os
import secrets
import time
from collections.abc import Callable, Sequence

import msgspec
import trio

from brainfs.stores.base import MIB, Catalog, Entry, Event, Op, Payload, Sink, Store, Traits
from brainfs.stores.brain.api import BATCH_BYTES, Api
from brainfs.stores.brain.commit import Committer
from brainfs.stores.brain.listing import Lister
from brainfs.stores.brain.scratch import BrainScratch
from brainfs.stores.brain.session import Session
from brainfs.stores.brain.upload import Uploads
from brainfs.stores.errors import Forbidden, NotFound, Refused, Unauthorized
from brainfs.stores.http import TIMEOUT, Http, Reply, decode_json
from brainfs.stores.paths import is_reserved
from brainfs.stores.scratch import Scratch
from brainfs.stores.token import Token


class BrainStore(Store):
    # The protocol promises atomic batches, but not every server keeps that promise. The slowest
    # known one needs half of the timeout for 1,024 writes, so commits stay at half of that.
    traits = Traits(batch_ops=512, batch_bytes=BATCH_BYTES, read_batch=1)

    def __init__(self, session: Session, brain: str, client_id: str) -> None:
        self.api = Api(session, brain)
        self.location = session.http.base
        self._lister = Lister(self.api)
        self._uploads = Uploads(self.api, client_id)
        self._committer = Committer(self.api, self._lister, self._uploads)
        self._client = hashlib.sha256(os.fsencode(client_id)).hexdigest()[:12]
        # What the trial found, and how often the server had been lost by then.
        self._trial: tuple[BrainScratch, int] | None = None
        self._trying = trio.Lock()
        self._described = False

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
        entries = await self._lister.children(folder, prefix)
        if not entries and not prefix:
            await self._confirm_empty(folder)
        return entries

    async def walk(self, folder: str) -> list[Entry]:
        entries = await self._lister.walk(folder)
        if not entries:
            await self._confirm_empty(folder)
        return entries

    async def _confirm_empty(self, folder: str) -> None:
        """A brain removed from the server's disk lists as empty, where it should be missing."""
        had_files = folder in self._lister.folders if folder else self._lister.saw_files
        if self._described and had_files:
            await self.check()

    async def read(self, path: str, sink: Sink) -> None:
        await self.api.read(path, sink)

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        found = {}
        for entry in entries:
            pieces: list[bytes] = []
            with contextlib.suppress(NotFound):
                await self.api.read(
                    entry.path, pieces.append, limit=entry.size + MIB, patient=False
                )
                found[entry.path] = b"".join(pieces)
        return found

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str = ""
    ) -> dict[str, Entry]:
        await self._committer.commit(ops, reason, author)
        return {}

    async def upload(self, path: str, data: Payload) -> Payload:
        return await self._uploads.upload(path, data)

    async def discard_upload(self, path: str) -> None:
        await self._uploads.discard(path)

    async def scratch(self) -> Scratch | None:
        async with self._trying:
            # After a break, another kind of server may answer at this address.
            breaks = self.api.session.breaks
            if self._trial is None or self._trial[1] != breaks:
                self._trial = await BrainScratch.tried(self.api, self._client), breaks
            return self._trial[0]

    async def watch(self, emit: Callable[[Event], None], *, heartbeats: bool = False) -> None:
        attached = False

        def relay(event: Event) -> None:
            nonlocal attached
            attached = True
            if is_reserved(event.path):
                if event.old_path is None or is_reserved(event.old_path):
                    return
                event = Event("deleted", event.old_path)
            elif event.old_path and is_reserved(event.old_path):
                event = Event("updated", event.path)
            if event.kind not in ("ready", "deleted"):
                self._lister.note(event.path)
            emit(event)

        try:
            await self.api.events(relay)
        finally:
            self.api.session.breaks += attached

    def now_ns(self) -> int:
        return time.time_ns() + int(self.api.session.clock_offset * 1e9)

    async def aclose(self) -> None:
        await self.api.session.http.aclose()


class _Brain(msgspec.Struct, rename="camel"):
    brain_id: str


class _Brains(msgspec.Struct):
    items: list[_Brain] | None


class BrainCatalog(Catalog):
    """The brains on one server. `client_id` keeps this client's large uploads apart."""

    def __init__(
        self, url: str, token: Token | None = None, *, client_id: str = "", timeout: float = TIMEOUT
    ) -> None:
        self._session = Session(Http(url, timeout=timeout), token)
        self._client_id = client_id or secrets.token_hex(8)

    async def brains(self) -> list[str]:
        body = await self._session.call("GET", "/v1/brains", Reply.body)
        return sorted(item.brain_id for item in decode_json(body, _Brains).items or [])

    def open(self, brain: str) -> BrainStore:
        return BrainStore(self._session, brain, self._client_id)

    async def aclose(self) -> None:
        await self._session.http.aclose()
