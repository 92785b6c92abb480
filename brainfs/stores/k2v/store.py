"""A brain in a Garage bucket, as a Store."""

from collections.abc import Callable, Mapping, Sequence

import msgspec
import trio
from cachetools import LRUCache

from brainfs.stores.base import MIB, Entry, Payload
from brainfs.stores.errors import BrainMissing, NotFound
from brainfs.stores.interface import LONG_FILE, Catalog, Event, Page, Sink, Store, Traits, Usage
from brainfs.stores.k2v import garbage
from brainfs.stores.k2v.blobs import Blobs
from brainfs.stores.k2v.client import Credentials, K2vClient
from brainfs.stores.k2v.commit import K2vCommitter
from brainfs.stores.k2v.layout import (
    FORMAT,
    FORMAT_KEY,
    META_PREFIX,
    K2vVersion,
    Partitions,
    Ref,
    check_format,
    tree_key,
)
from brainfs.stores.k2v.mirror import Mirrors
from brainfs.stores.k2v.receipts import K2vReceipts, result_of
from brainfs.stores.k2v.removals import Removals
from brainfs.stores.k2v.siblings import shared_parts
from brainfs.stores.k2v.tree import K2vTree, listed_as
from brainfs.stores.k2v.uploads import K2vUpload, K2vUploads
from brainfs.stores.ops import Append, Op, Write, checked
from brainfs.stores.paths import (
    UPLOAD_PREFIX,
    check_brain_id,
    check_path,
    is_off_limits,
    is_reserved,
    join,
    split,
)

# More than a run of small appends can be rewritten into.
_LARGEST_OVERLAP = 5 * MIB
# A listing is decoded this many files at a time.
_PAGE = 5_000


class K2vStore(Store):
    """A brain on Garage. Concurrent writes are all kept, but a commit is not atomic."""

    # The feed is not complete: a poll can be seconds late with a write, and has no heartbeat.
    traits = Traits(batch_ops=512, read_batch=256, conditional=True, idempotent=True, ranges=True)

    def __init__(self, client: K2vClient, brain: str, *, is_annex: bool = False) -> None:
        check_brain_id(brain)
        self.location = client.location
        self._client = client
        self._brain = brain
        self._partitions = partitions = Partitions.of(brain, "review-" * is_annex)
        self._blobs = blobs = Blobs(client, partitions.blob)
        self._uploads = K2vUploads(blobs)
        self._mirrors = Mirrors(client, partitions.tree)
        self._receipts = K2vReceipts(client, partitions.notes)
        self._removals = removals = Removals(client, partitions.notes)
        self._tree = K2vTree(client, partitions.tree, blobs, removals, self._mirrors)
        self._committer = K2vCommitter(
            client, partitions.tree, self._tree, blobs, removals, self._receipts
        )
        self._committing = trio.Lock()
        # The blobs of versions that were listed or read, by tag.
        self._parts: LRUCache[str, tuple[Ref, ...]] = LRUCache(20_000)

    async def check(self) -> None:
        item = await self._client.read_item(self._partitions.meta, FORMAT_KEY)
        if item is None or not item.values:
            raise BrainMissing(f"there is no brain {self._brain!r} in {self._client.bucket!r}")
        for value in item.values:
            check_format(value)

    async def create(self) -> None:
        item = await self._client.read_item(self._partitions.meta, FORMAT_KEY)
        if item is None or not item.values:
            value = msgspec.json.encode({"format": FORMAT})
            token = item.ct if item else None
            await self._client.insert_item(self._partitions.meta, FORMAT_KEY, token, value)

    async def _scan(self, folder: str, prefix: str = "", *, deep: bool) -> list[Entry]:
        entries: list[Entry] = []
        after: str | None = ""
        while after is not None:
            more, after = await self.page(folder, prefix, deep=deep, after=after, limit=_PAGE)
            entries += more
            await trio.lowlevel.checkpoint()
        return entries

    async def page(self, folder: str, prefix: str, *, deep: bool, after: str, limit: int) -> Page:
        if folder:
            check_path(folder)
        base, inside = join(folder, ""), None if deep else folder
        versions, end = await self._tree.page(base if deep else base + prefix, inside, after, limit)
        if not (versions or folder or prefix or after):
            await self.check()
        # The mirror has the others' for as long as they are current.
        least = LONG_FILE if self._mirrors.current() else 0
        self._parts.update((v.id, v.parts) for v in versions if v.size >= least)
        is_hidden = is_off_limits if prefix.startswith(UPLOAD_PREFIX) else is_reserved
        found = {}
        for version in versions:
            path = listed_as(version.path, inside)
            is_due = path > after and (end is None or path <= end)
            if is_due and split(path)[1].startswith(prefix) and not is_hidden(path):
                found[path] = version.entry() if path == version.path else Entry(path, is_dir=True)
        paths = sorted(found)
        end = paths[limit - 1] if len(paths) > limit else end
        return Page([found[path] for path in paths[:limit]], end)

    async def _version(self, path: str) -> K2vVersion:
        check_path(path)
        version = (await self._tree.slots([path]))[path].version
        if version is None:
            raise NotFound(f"there is no file {path!r}")
        self._parts[version.id] = version.parts
        return version

    async def stat(self, path: str) -> Entry:
        try:
            return (await self._version(path)).entry()
        except NotFound:
            if await self._tree.has_files(path):
                return Entry(path, is_dir=True)
            raise

    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        return await self._scan(folder, prefix, deep=False)

    async def walk(self, folder: str) -> list[Entry]:
        return await self._scan(folder, deep=True)

    async def read(self, path: str, sink: Sink) -> Entry:
        version = await self._version(path)
        await self._blobs.stream(version.parts, sink)
        return version.entry()

    async def read_rest(self, path: str, have: Entry, head: Payload, sink: Sink) -> Entry | None:
        version = await self._version(path)
        known = self._parts.get(have.tag, ()) if have.size == head.size else ()
        shared = shared_parts(known, version.parts)
        offset = sum(part.size for part in version.parts[:shared])
        if version.size < head.size or (head.size and not known):
            return None
        # Small parts are rewritten as one now and then. Those that overlap `head` are compared.
        for part in version.parts[shared:]:
            if offset >= head.size:
                break
            if part.size > _LARGEST_OVERLAP:
                return None
            data, held = await self._blobs.load([part]), head.read(offset, part.size)
            if not data.startswith(held):
                return None
            shared, offset = shared + 1, offset + part.size
            if offset > head.size:
                sink(data[len(held) :])
        await self._blobs.stream(version.parts[shared:], sink)
        return version.entry()

    async def read_current(self, paths: Sequence[str], budget: int) -> list[tuple[Entry, bytes]]:
        for path in paths:
            check_path(path)
        versions = []
        for slot in (await self._tree.slots(paths)).values():
            if slot.version and slot.version.size <= budget:
                versions.append(slot.version)
                budget -= slot.version.size
        self._parts.update((version.id, version.parts) for version in versions)
        contents = await self._blobs.load_many([version.parts for version in versions])
        pairs = zip(versions, contents, strict=True)
        return [(version.entry(), data) for version, data in pairs if data is not None]

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        files = {e.path: parts for e in entries if (parts := self._parts_of(e)) is not None}
        tags = {entry.path: entry.tag for entry in entries if entry.path not in files}
        for path, (version, _) in (await self._tree.slots(tags)).items():
            if version and tags[path] in ("", version.id):
                files[path] = self._parts[version.id] = version.parts
        contents = await self._blobs.load_many(list(files.values()))
        return {path: data for path, data in zip(files, contents, strict=True) if data is not None}

    def _parts_of(self, entry: Entry) -> tuple[Ref, ...] | None:
        """The blobs of a listed version, if they are known without asking."""
        if entry.tag in self._parts:
            return self._parts[entry.tag]
        for version in self._mirrors.versions(tree_key(entry.path)):
            if version.id == entry.tag:
                if version.size >= LONG_FILE:
                    self._parts[version.id] = version.parts
                return version.parts
        return None

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str = ""
    ) -> dict[str, Entry]:
        ops = checked(ops)
        # One writer's appends must each build on the one before.
        async with self._committing:
            if not ops:
                return (await self.receipt(key) or {}) if key else {}
            result, versions = await self._committer.commit(ops, key, author)
        self._parts.update((version.id, version.parts) for version in versions)
        for op in ops:
            if isinstance(op, Write | Append) and isinstance(op.data, K2vUpload):
                self._uploads.forget(op.data)
        return result

    async def authors(self, states: Mapping[str, Entry | None]) -> dict[str, str]:
        wanted = {path: entry.tag for path, entry in states.items() if entry}
        held = (version for path in wanted for version in self._mirrors.versions(tree_key(path)))
        found = {v.path: v.author for v in held if v.id == wanted[v.path]}
        for path, (version, _) in (await self._tree.slots(wanted.keys() - found.keys())).items():
            if version and version.id == wanted[path]:
                found[path] = version.author
        for path, removals in (
            await self._removals.at(list(states.keys() - wanted.keys()))
        ).items():
            if removals:
                found[path] = max(removals, key=lambda removal: removal.time).author
        return found

    async def receipt(self, key: str) -> dict[str, Entry] | None:
        return result_of(await self._receipts.attempts(key))

    async def upload(self, path: str, data: Payload) -> Payload:
        return await self._uploads.upload(path, data)

    async def discard_upload(self, path: str) -> None:
        await self._uploads.discard(path)

    async def watch(self, emit: Callable[[Event], None], *, heartbeats: bool = False) -> None:
        await self._mirrors.follow(emit)

    async def usage(self) -> Usage:
        async def counts(partition: str) -> tuple[int, int]:
            index = await self._client.read_index(partition)
            return next(((p.entries, p.bytes) for p in index if p.pk == partition), (0, 0))

        files, _ = await counts(self._partitions.tree)
        _, size = await counts(self._partitions.blob)
        return Usage(max(files, 0), max(size, 0))

    async def collect_garbage(self, grace: float, *, dry_run: bool = False) -> garbage.Collected:
        await self.check()
        return await garbage.collect(self._client, self._partitions, grace, dry_run)

    async def aclose(self) -> None:
        await self._client.aclose()


class K2vCatalog(Catalog):
    """The brains in one bucket."""

    def __init__(self, urls: Sequence[str], bucket: str, credentials: Credentials) -> None:
        self.client = K2vClient(urls, bucket, credentials)

    async def brains(self) -> list[str]:
        index = await self.client.read_index(META_PREFIX)
        return sorted(item.pk.removeprefix(META_PREFIX) for item in index if item.entries)

    def open(self, brain: str) -> K2vStore:
        return K2vStore(self.client, brain)

    def annex(self, brain: str) -> K2vStore:
        return K2vStore(self.client, brain, is_annex=True)

    async def aclose(self) -> None:
        await self.client.aclose()
