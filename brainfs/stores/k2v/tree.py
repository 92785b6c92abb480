"""Reading the tree partition. Concurrent values are resolved, and written back, as they are met."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from brainfs.stores.base import Bytes
from brainfs.stores.errors import Conflict, Forbidden
from brainfs.stores.k2v.blobs import Blobs
from brainfs.stores.k2v.client import Client, Item, Put
from brainfs.stores.k2v.layout import Version, decode_version, key_prefix, tree_key
from brainfs.stores.k2v.siblings import conflict_copy, resolve
from brainfs.stores.paths import ancestors, split
from brainfs.stores.tasks import gather

_ROUNDS = 5


class Slot(NamedTuple):
    """What a path holds, and the token that a write to it must carry."""

    version: Version | None = None
    token: str | None = None


def _versions(item: Item) -> list[Version]:
    """Beside a value, a tombstone counts for nothing: an edit beats a delete."""
    return [decode_version(item.sk, value) for value in item.values]


def _earliest(versions: Sequence[Version]) -> Version | None:
    return min(versions, key=Version.seniority, default=None)


class Tree:
    def __init__(self, client: Client, partition: str, blobs: Blobs) -> None:
        self._client = client
        self._partition = partition
        self._blobs = blobs

    def put(self, path: str, token: str | None, version: Version | None) -> Put:
        return Put(self._partition, tree_key(path), token, version.encode() if version else None)

    async def slots(self, paths: Iterable[str], *, for_writing: bool = False) -> dict[str, Slot]:
        keys = {tree_key(path): path for path in paths}
        for _ in range(_ROUNDS):
            items = await self._client.read_keys(self._partition, list(keys))
            contested = [item for item in items.values() if len(item.values) > 1]
            if not contested or not await self._settle(contested):
                break
        if contested and for_writing:  # This token would cover a value that nothing has kept.
            raise Conflict(f"{keys[contested[0].sk]!r} has concurrent versions")
        return {
            path: Slot(_earliest(_versions(items[key])), items[key].ct) if key in items else Slot()
            for key, path in keys.items()
        }

    async def scan(self, prefix: str) -> list[Version]:
        """The files whose path starts with `prefix`."""
        for _ in range(_ROUNDS):
            items = await self._client.read_range(self._partition, key_prefix(prefix))
            found = [(item, _versions(item)) for item in items]
            parents = {split(versions[0].path)[0] for _, versions in found}
            folders = parents.union(*map(ancestors, parents))
            contested = [item for item, versions in found if len(versions) > 1]
            displaced = [item for item, versions in found if versions[0].path in folders]
            if not (contested or displaced) or not await self._settle(contested, displaced):
                break
        winners = (_earliest(versions) for _, versions in found)
        return [v for v in winners if v and v.path.startswith(prefix) and v.path not in folders]

    async def _settle(self, contested: Sequence[Item], displaced: Sequence[Item] = ()) -> bool:
        """False with a read-only key, which must leave that to the writers."""
        with contextlib.suppress(Forbidden):
            await gather(self._resolve, contested, 8)
            for item in () if contested else displaced:
                # A file and a folder were given one name at once. The folder keeps it.
                (version,) = _versions(item)
                await self._keep_copies([conflict_copy(version)])
                await self._client.insert_batch([self.put(version.path, item.ct, None)])
            return True
        return False

    async def _resolve(self, item: Item) -> None:
        resolution = await resolve(_versions(item), self._blobs)
        winner = resolution.winner
        blobs = [
            (ref, Bytes(resolution.blobs[ref])) for ref in winner.parts if ref in resolution.blobs
        ]
        await self._blobs.upload(blobs)
        await self._keep_copies(resolution.copies)
        await self._client.insert_batch([self.put(winner.path, item.ct, winner)])
        await self._blobs.mark_committed(ref for ref, _ in blobs)

    async def _keep_copies(self, copies: Sequence[Version]) -> None:
        """A key that exists, even as a tombstone, means that another mount has made the copy."""
        made = await self._client.read_keys(self._partition, [tree_key(c.path) for c in copies])
        await self._client.insert_batch(
            [self.put(copy.path, None, copy) for copy in copies if tree_key(copy.path) not in made]
        )
