"""Reading the tree partition. Concurrent values are resolved, and written back, as they are met."""

import contextlib
import sys
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from brainfs.stores import progress
from brainfs.stores.base import Bytes
from brainfs.stores.errors import Conflict, Forbidden, TooLarge
from brainfs.stores.k2v.blobs import Blobs
from brainfs.stores.k2v.client import Insert, Item, K2vClient
from brainfs.stores.k2v.layout import K2vVersion, decode_version, key_prefix, tree_key
from brainfs.stores.k2v.mirror import Mirrors
from brainfs.stores.k2v.removals import Removals
from brainfs.stores.k2v.siblings import conflict_copy, resolve_after_removals
from brainfs.stores.paths import ancestors, join, split
from brainfs.stores.tasks import gather

_ROUNDS = 5
_LARGEST_PAGE = 5_000
# The size of a page that may well lie inside a subfolder, where all but one key is waste.
_PROBE_PAGE = 4

# From a prefix, a first key and a limit to the live items, and the key to go on from.
_Pager: TypeAlias = Callable[[str, str, int], Awaitable[tuple[list[Item], str | None]]]


class Slot(NamedTuple):
    """What a path holds, and the token that a write to it must carry."""

    version: K2vVersion | None = None
    token: str | None = None


def _versions(item: Item) -> list[K2vVersion]:
    return [decode_version(item.sk, value) for value in item.values]


def _earliest(versions: Sequence[K2vVersion]) -> K2vVersion | None:
    if len(versions) == 1:
        return versions[0]
    return min(versions, key=K2vVersion.seniority, default=None)


def _is_contested(item: Item) -> bool:
    return len(item.v) > 1 and bool(item.values)


def _is_long(key: str) -> bool:
    """Whether it is shortened, or one more character could make it so."""
    longer = key + "\U0010ffff"
    return key_prefix(longer) != longer


def listed_as(path: str, inside: str | None) -> str:
    """The path itself, or the subfolder of `inside` that stands for it."""
    end = -1 if inside is None else path.find("/", len(join(inside, "")))
    return path if end < 0 else path[:end]


class K2vTree:
    """The version at each path. Its callers never see more than one for a path."""

    def __init__(
        self, client: K2vClient, partition: str, blobs: Blobs, removals: Removals, mirrors: Mirrors
    ) -> None:
        self._client = client
        self._partition = partition
        self._blobs = blobs
        self._removals = removals
        self._mirrors = mirrors

    async def write(self, changes: Iterable[tuple[str, str | None, K2vVersion | None]]) -> None:
        """Store each path's version, or tombstone, with its token."""
        puts = [
            Insert(self._partition, tree_key(path), token, version.encode() if version else None)
            for path, token, version in changes
        ]
        try:
            await self._client.insert_batch(puts)
        finally:
            self._mirrors.invalidate([put.sk for put in puts])

    async def _read(self, keys: Sequence[str]) -> dict[str, Item]:
        writes = self._mirrors.writes
        items = await self._client.read_keys(self._partition, keys)
        self._mirrors.compare(keys, items, writes)
        return items

    async def slots(self, paths: Iterable[str], *, for_writing: bool = False) -> dict[str, Slot]:
        keys = {tree_key(path): path for path in paths}
        for _ in range(_ROUNDS):
            items = await self._read(list(keys))
            contested = [item for item in items.values() if _is_contested(item)]
            if not contested or not await self._settle(contested):
                break
        if contested and for_writing:  # This token would cover a value that nothing has kept.
            raise Conflict(f"{keys[contested[0].sk]!r} has concurrent versions")
        return {
            path: Slot(_earliest(_versions(items[key])), items[key].ct) if key in items else Slot()
            for key, path in keys.items()
        }

    async def has_files(self, folder: str) -> bool:
        prefix = folder + "/"
        if key_prefix(prefix) != prefix:
            return bool(await self.scan(prefix))
        return bool((await (await self._pager(prefix))(prefix, prefix, 1))[0])

    async def scan(self, prefix: str) -> list[K2vVersion]:
        """The files whose path starts with `prefix`."""
        return await self._files(prefix, lambda: self._items(prefix, None))

    async def page(
        self, prefix: str, inside: str | None, after: str, limit: int
    ) -> tuple[list[K2vVersion], str | None]:
        """Like `scan`, but of about `limit` keys from the path `after` on.

        With `inside`, a folder, one file may stand for each of its subfolders.

        It also gives the path up to which nothing is missing, or None if that is the end. What
        lies before `after` or beyond that path is for the caller to drop.
        """
        end: str | None = None

        async def read() -> list[Item]:
            nonlocal end
            items, more = await self._range(prefix, inside, after, limit)
            # Keys are in the order of their paths only as long as none is shortened.
            if _is_long(after) or any(_is_long(item.sk) for item in items):
                end = None
                return await self._items(prefix, inside)
            names = (listed_as(item.sk, inside) for item in items)
            end = max(names, default=after) if more else None
            # The keys in the folder "a" come after "a.md", and its name comes before.
            stems = [end[:i] for i, c in enumerate(end + " ") if c < "/"] if end else []
            for stem in stems:
                if stem.startswith(prefix) and stem > after:
                    items += (await self._range(stem + "/", None, "", 1))[0]
            return list({item.sk: item for item in items}.values())

        return await self._files(prefix, read), end

    async def _files(
        self, prefix: str, read: Callable[[], Awaitable[list[Item]]]
    ) -> list[K2vVersion]:
        for _ in range(_ROUNDS):
            found = [(item, _versions(item)) for item in await read()]
            parents = {split(versions[0].path)[0] for _, versions in found}
            folders = parents.union(*map(ancestors, parents))
            unsure = [
                item.sk for item, seen in found if _is_contested(item) or seen[0].path in folders
            ]
            if not unsure:
                break
            # A range read can show what a lagging replica holds, so the keys are read themselves.
            items = list((await self._read(unsure)).values())
            contested = [item for item in items if _is_contested(item)]
            displaced = [i for i in items if i.values and _versions(i)[0].path in folders]
            if not await self._settle(contested, displaced):
                break
        winners = (_earliest(versions) for _, versions in found)
        return [v for v in winners if v and v.path.startswith(prefix) and v.path not in folders]

    async def _items(self, prefix: str, inside: str | None) -> list[Item]:
        return (await self._range(prefix, inside, "", sys.maxsize))[0]

    async def _range(
        self, prefix: str, inside: str | None, after: str, most: int
    ) -> tuple[list[Item], bool]:
        """About `most` live items that are listed later than `after`, and whether more follow."""
        prefix, pager = key_prefix(prefix), await self._pager(key_prefix(prefix))
        is_mirrored = self._mirrors.current() is not None
        items: list[Item] = []
        limit = _LARGEST_PAGE if inside is None else 8 * _PROBE_PAGE
        start: str | None = max(prefix, key_prefix(after))
        while start is not None and len(items) < most:
            if not is_mirrored and self._mirrors.current():  # The feed has attached meanwhile.
                is_mirrored, pager = True, await self._pager(prefix)
            page, start = await pager(prefix, start, min(limit, most + 1))
            items += (item for item in page if not after or listed_as(item.sk, inside) > after)
            progress.report()
            limit = min(4 * limit, _LARGEST_PAGE)
            if inside is not None and start is not None and page:
                depth = len(join(inside, ""))
                name, slash, _ = page[-1].sk[depth:].partition("/")
                subfolder = page[-1].sk[:depth] + name
                if slash and start.startswith(subfolder + "/"):
                    # "0" is the character after "/".
                    start, limit = subfolder + "0", _PROBE_PAGE
                    start = start if start.startswith(prefix) else None
        return items, start is not None

    async def _pager(self, prefix: str) -> _Pager:
        """Pages from the mirror while it is current, and otherwise from Garage."""
        if mirror := self._mirrors.current():
            keys = [key for key in mirror.stale if key.startswith(prefix)]
            # With nothing stale, any key is read if the poll's node may have gone away.
            read = await self._read(keys or ["\\"]) if keys or not mirror.is_recent else {}
            fresh = {key: read.get(key) for key in keys}

            async def held(prefix: str, start: str, limit: int) -> tuple[list[Item], str | None]:
                return mirror.page(prefix, start, limit, fresh)

            if mirror.is_current:
                return held
        return lambda *page: self._client.read_page(self._partition, *page)

    async def _settle(self, contested: Sequence[Item], displaced: Sequence[Item] = ()) -> bool:
        """False if that is left to others: the key only reads, or a gateway refuses the merge."""
        with contextlib.suppress(Forbidden, TooLarge):
            await gather(self._resolve, contested, 8)
            for item in () if contested else displaced:
                # A file and a folder were given one name at once. The folder keeps it.
                (version,) = _versions(item)
                await self._keep_copies([conflict_copy(version)])
                await self.write([(version.path, item.ct, None)])
            return True
        return False

    async def _resolve(self, item: Item) -> None:
        versions = _versions(item)
        path = versions[0].path
        removals = (await self._removals.at([path]))[path]
        resolution = await resolve_after_removals(versions, None in item.v, removals, self._blobs)
        if resolution is None:
            await self.write([(path, item.ct, None)])
            return
        winner = resolution.winner
        blobs = [
            (ref, Bytes(resolution.blobs[ref])) for ref in winner.parts if ref in resolution.blobs
        ]
        await self._blobs.upload(blobs)
        await self._keep_copies(resolution.copies)
        await self.write([(path, item.ct, winner)])
        await self._blobs.mark_committed(ref for ref, _ in blobs)

    async def _keep_copies(self, copies: Sequence[K2vVersion]) -> None:
        """A key that exists, even as a tombstone, means that another mount has made the copy."""
        made = await self._read([tree_key(copy.path) for copy in copies])
        await self.write((c.path, None, c) for c in copies if tree_key(c.path) not in made)
