"""A commit: content first, then the tree entries that name it, then the deletes.

Each stage is acknowledged before the next, so a crash leaves old files or new ones, and garbage.
"""

import contextlib
import itertools
import secrets
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from brainfs.stores.base import Bytes, Entry, Payload
from brainfs.stores.errors import Conflict, NotFound, StoreError, TooLarge
from brainfs.stores.k2v.blobs import Blobs, new_id
from brainfs.stores.k2v.client import Insert, Item, K2vClient, RangeQuery
from brainfs.stores.k2v.layout import FORMAT, Appended, CommitAttempt, K2vVersion, Ref, key_prefix
from brainfs.stores.k2v.receipts import K2vReceipts, attempts_in, key_digest, result_of
from brainfs.stores.k2v.removals import Removals
from brainfs.stores.k2v.siblings import LINEAGE, derived_id, with_appends
from brainfs.stores.k2v.tree import K2vTree, Slot
from brainfs.stores.k2v.uploads import K2vUpload
from brainfs.stores.ops import (
    Append,
    Delete,
    Mismatch,
    Op,
    Rename,
    Write,
    expectations,
    holds,
    named_paths,
    removed_paths,
)
from brainfs.stores.paths import ancestors
from brainfs.stores.tasks import together
from brainfs.text.merge import MERGE_LIMIT

# This many small appends at a file's end are rewritten as one blob.
_MOST_SMALL_PARTS = 32
_SMALL_PART = 128 * 1024


@dataclass
class _Commit:
    ops: Sequence[Op]
    key: str
    author: str
    # What its appends are stamped with.
    writer: str
    serial: int
    # The content of each write and append, and all blobs that it must mark as committed.
    parts: dict[str, tuple[Ref, ...]] = field(default_factory=dict)
    blobs: list[Ref] = field(default_factory=list)
    slots: dict[str, Slot] = field(default_factory=dict)
    earlier: list[CommitAttempt] = field(default_factory=list)
    # For paths that it writes: whether files stay below them.
    is_folder: dict[str, bool] = field(default_factory=dict)

    def edition(self, path: str) -> str:
        """With a key, every attempt gives a path the same edition, and so can recognise it."""
        return derived_id(key_digest(self.key), path) if self.key else new_id()

    def entry(self, path: str) -> Entry | None:
        version = self.slots[path].version
        return version.entry() if version else None


def _folders_above(ops: Sequence[Op]) -> set[str]:
    return {folder for op in ops if not isinstance(op, Delete) for folder in ancestors(op.path)}


class K2vCommitter:
    """Applies commits. Each file is always whole, but a batch can land in part."""

    def __init__(
        self,
        client: K2vClient,
        partition: str,
        tree: K2vTree,
        blobs: Blobs,
        removals: Removals,
        receipts: K2vReceipts,
    ) -> None:
        self._client = client
        self._partition = partition
        self._tree = tree
        self._blobs = blobs
        self._removals = removals
        self._receipts = receipts
        self._writer = secrets.token_hex(6)
        self._serial = 0
        self._host = socket.gethostname()

    async def commit(
        self, ops: Sequence[Op], key: str, author: str
    ) -> tuple[dict[str, Entry], list[K2vVersion]]:
        """Returns the commit's result, and the versions that this attempt wrote."""
        self._serial = max(self._serial + 1, time.time_ns() // 1000)
        try:
            return await self._run(_Commit(ops, key, author, self._writer, self._serial))
        except BaseException as error:
            # A file's clock must never cover an append that has not landed, but still may.
            if key or not isinstance(error, Conflict | NotFound):
                self._writer = secrets.token_hex(6)
            raise

    async def _run(self, commit: _Commit) -> tuple[dict[str, Entry], list[K2vVersion]]:
        await self._begin(commit)
        if (result := result_of(commit.earlier)) is not None:
            await self._blobs.mark_committed(commit.blobs)
            return result, []
        result = {}
        if not (commit.earlier and await self._resume(commit, result)):
            try:
                await self._check(commit)
            except (Conflict, NotFound):
                # Nothing will name them, so gc need not wait. An upload may be tried again.
                sent = (op.data for op in commit.ops if isinstance(op, Write | Append))
                kept = {ref for data in sent if isinstance(data, K2vUpload) for ref in data.parts}
                await self._blobs.mark_committed(ref for ref in commit.blobs if ref not in kept)
                raise
        slots = commit.slots
        placed = [op for op in commit.ops if not isinstance(op, Delete)]
        versions = [await self._version(commit, op) for op in placed]
        for op, version in zip(placed, versions, strict=True):
            if not isinstance(op, Append) or holds(op.onto, commit.entry(op.path)):
                result[op.path] = version.entry()
        removed = [old for path in removed_paths(commit.ops) if (old := slots[path].version)]
        await self._tree.write((v.path, slots[v.path].token, v) for v in versions)
        await self._removals.record(
            removed, time.time(), commit.key and key_digest(commit.key), commit.author
        )
        await self._tree.write((v.path, slots[v.path].token, None) for v in removed)

        async def read_back() -> None:
            slots.update(await self._tree.slots(v.path for v in (*versions, *removed)))

        async def record() -> None:
            await self._blobs.mark_committed(commit.blobs, self._receipt(commit, result))

        # All has landed. If this fails, the next reader resolves what it would have found, and a
        # repeat finds out from the tree.
        with contextlib.suppress(StoreError):
            await together(read_back, record)
        if outdated := [path for path, entry in result.items() if commit.entry(path) != entry]:
            for path in outdated:
                del result[path]
            with contextlib.suppress(StoreError):
                await self._client.insert_batch(self._receipt(commit, result))
        return result, versions

    def _receipt(self, commit: _Commit, result: dict[str, Entry] | None = None) -> list[Insert]:
        """Without a result, it says that the attempt has begun."""
        if not commit.key:
            return []
        return [self._receipts.row(commit.key, commit.writer, commit.serial, result)]

    async def _begin(self, commit: _Commit) -> None:
        """Upload the content, and meanwhile read the tree and what is known of the key."""

        async def look() -> None:
            paths = {*named_paths(commit.ops), *_folders_above(commit.ops)}
            commit.slots = await self._tree.slots(paths, for_writing=True)

        async def look_around() -> None:
            new = [op.path for op in commit.ops if isinstance(op, Write) and op.expect is None]
            of_key = [self._receipts.query(commit.key)] if commit.key else []
            for items in await self._look_below(commit, new, of_key):
                commit.earlier = [a for a in attempts_in(items) if a.serial != commit.serial]

        await together(look, look_around, lambda: self._upload(commit))
        if commit.earlier:  # The tree has to be read after what an attempt has said of it.
            await look()

    async def _upload(self, commit: _Commit) -> None:
        """Give each write and append its blobs. An append has one at most."""
        files: list[tuple[tuple[Ref, ...], Payload]] = []
        whole: list[Ref] = []
        for op in commit.ops:
            if not isinstance(op, Write | Append):
                continue
            parts = op.data.parts if isinstance(op.data, K2vUpload) and op.data.is_safe else ()
            if isinstance(op, Append) and len(parts) != 1:
                parts = (Ref(new_id(), op.data.size),)
                files.append((parts, op.data))
            elif not parts:
                parts = self._blobs.plan(op.data.size)
                files.append((parts, op.data))
                whole += parts
            commit.parts[op.path] = parts
            commit.blobs += [ref for ref in parts if ref.size]
        try:
            await self._blobs.upload_files(files, self._receipt(commit))
        except TooLarge:
            if not self._blobs.outgrows_gateway(whole):
                raise
            await self._upload(commit)

    async def _resume(self, commit: _Commit, result: dict[str, Entry]) -> bool:
        """Cut a commit down to what earlier attempts left undone. False if none landed anything.

        The rest cannot be refused any more, so where a file has changed, both versions are kept.
        """
        first = min(commit.earlier, key=lambda attempt: attempt.serial)
        # Should that attempt's request still arrive, its appends and these count as the same.
        commit.writer, commit.serial = first.writer, first.serial
        removals = await self._removals.at(named_paths(commit.ops))

        def is_placed(op: Op) -> bool:
            now, past = commit.slots[op.path].version, removals[op.path]
            if isinstance(op, Append):
                clocks = [r.clock for r in past] + ([now.clock] if now else [])
                return any(c.get(a.writer, 0) >= a.serial for c in clocks for a in commit.earlier)
            editions = [r.edition for r in past] + ([now.edition, *now.lineage] if now else [])
            return commit.edition(op.path) in editions

        def is_noted(path: str) -> bool:
            return any(removal.by == key_digest(commit.key) for removal in removals[path])

        landed = [
            op
            for op in commit.ops
            if (is_noted(op.path) if isinstance(op, Delete) else is_placed(op))
        ]
        if not landed:
            return False
        left: list[Op] = []
        for op in commit.ops:
            now = commit.slots[op.path].version
            if isinstance(op, Delete):
                noted = now and any(removal.id == now.id for removal in removals[op.path])
                due = noted if op in landed else now and holds(op.expect, now.entry())
                left += [op] if due else []
            elif op not in landed:
                if not isinstance(op, Append) and not holds(op.expect, commit.entry(op.path)):
                    commit.slots[op.path] = Slot()
                if not isinstance(op, Rename) or commit.slots[op.source].version:
                    left.append(op)
            elif not isinstance(op, Append):
                if now and now.edition == commit.edition(op.path) and not now.recent:
                    result[op.path] = now.entry()
                source = commit.slots[op.source].version if isinstance(op, Rename) else None
                if now and source and source.parts == now.parts[: len(source.parts)]:
                    left.append(Delete(source.path))
        commit.ops = left
        return True

    async def _check(self, commit: _Commit) -> None:
        ops, slots, removed = commit.ops, commit.slots, set(removed_paths(commit.ops))
        for path, expect in (pair for op in ops for pair in expectations(op)):
            if not holds(expect, commit.entry(path)):
                raise Mismatch(path)
        for path in removed:
            if slots[path].version is None:
                raise NotFound(f"there is no file {path!r}")
        placed = [op for op in ops if not isinstance(op, Delete)]
        for path in _folders_above(ops) - removed:
            if slots[path].version or any(op.path == path for op in placed):
                raise Conflict(f"{path!r} is not a folder")
        new = [op.path for op in placed if slots[op.path].version is None]
        await self._look_below(commit, [path for path in new if path not in commit.is_folder])
        for path in filter(commit.is_folder.get, new):
            raise Conflict(f"{path!r} is a folder with files in it")

    async def _look_below(
        self, commit: _Commit, paths: list[str], along: Sequence[RangeQuery] = ()
    ) -> list[list[Item]]:
        """Find out which of `paths` are folders. Returns the answers to the queries `along`."""
        removed = set(removed_paths(commit.ops))
        paths = [path for path in paths if key_prefix(path + "/") == path + "/"]
        queries = [
            RangeQuery(self._partition, f"{path}/", limit=len(removed) + 1) for path in paths
        ]
        answers = await self._client.read_batch([*queries, *along])
        for path, items in zip(paths, answers, strict=False):
            commit.is_folder[path] = any(item.sk not in removed for item in items)
        return answers[len(paths) :]

    async def _version(self, commit: _Commit, op: Write | Append | Rename) -> K2vVersion:
        old = commit.slots[op.path].version or K2vVersion(FORMAT, op.path, "", 0, "", ())
        new = replace(
            old, id=new_id(), mtime_ns=time.time_ns(), host=self._host, author=commit.author
        )
        if isinstance(op, Append):
            append = Appended(commit.writer, commit.serial, commit.parts[op.path][0])
            return await self._compacted(with_appends(new, [append]), commit.blobs)
        if isinstance(op, Rename):
            source = commit.slots[op.source].version
            assert source
            new = replace(new, parts=source.parts, mtime_ns=source.mtime_ns)
        else:
            new = replace(new, parts=commit.parts[op.path])
            if op.meta and op.meta.mtime_ns is not None:
                new = replace(new, mtime_ns=max(op.meta.mtime_ns, 0))
        return replace(
            new,
            edition=commit.edition(op.path),
            lineage=(old.edition, *old.lineage)[:LINEAGE],
            parent=old.parts if old.size <= MERGE_LIMIT else None,
            recent=(),
        )

    async def _compacted(self, version: K2vVersion, blobs: list[Ref]) -> K2vVersion:
        small = len(list(itertools.takewhile(lambda p: p.size < _SMALL_PART, version.parts[::-1])))
        if small <= _MOST_SMALL_PARTS:
            return version
        data = await self._blobs.load(version.parts[-small:])
        parts = self._blobs.plan(len(data))
        blobs += parts
        try:
            await self._blobs.upload_files([(parts, Bytes(data))])
        except TooLarge:  # The next append tries smaller blobs.
            return version
        return replace(version, parts=(*version.parts[:-small], *parts))
