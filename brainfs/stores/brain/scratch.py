"""Hidden files on a brain server, and the trial that shows what they can be used for."""

import contextlib
import logging
import secrets
from collections.abc import Sequence
from functools import partial

from brainfs.stores.base import Bytes, Entry
from brainfs.stores.brain.api import BATCH_OPS, Api
from brainfs.stores.errors import Conflict, NotFound, Refused
from brainfs.stores.ops import Append, Delete, Op, Rename, Write
from brainfs.stores.paths import ASIDE_FOLDER, OPEN_ASIDE_FOLDER, UPLOAD_PREFIX, split
from brainfs.stores.scratch import Scratch, SetAsideBy
from brainfs.stores.tasks import gather, together

log = logging.getLogger(__name__)

# The known servers list the inside of the first folder, so mounts can see each other's files there.
# The other places are for servers that refuse it or hide it.
_PREFIXES = (f"{ASIDE_FOLDER}/_", f"{UPLOAD_PREFIX}aside-", f"{OPEN_ASIDE_FOLDER}/_")
_REASON = "brainfs: scratch"


class BrainScratch(Scratch):
    """Scratch files on a brain server. It promises only what `tried` has seen the server do."""

    def __init__(self, api: Api, prefix: str = _PREFIXES[0]) -> None:
        self.prefix = prefix
        self.set_aside_by = SetAsideBy.NOTHING
        self._api = api
        self.is_listed = False
        # The trial's files go with the next removal, which saves the first commit a round trip.
        self._litter: list[str] = []

    @classmethod
    async def tried(cls, api: Api, client: str) -> "BrainScratch":
        """Try, on names of no value, the batches that replace a file and keep what was there."""
        best = cls(api)
        for prefix in _PREFIXES:
            with contextlib.suppress(Refused):
                scratch = cls(api, prefix)
                await together(partial(scratch._try, f"{prefix}trial-{client}-"), scratch._probe)
                best._litter = scratch._litter = best._litter + scratch._litter
                if scratch.is_listed:
                    return scratch
                best = scratch if best.set_aside_by is SetAsideBy.NOTHING else best
        return best

    async def sends_together(self) -> bool:
        await self._probe()
        return self._api.session.http.answers_many

    async def _probe(self) -> None:
        if not self._api.session.http.answers_many:
            await self._api.absent_among([self.prefix + "none"] * 2)

    async def _try(self, family: str) -> None:
        """The files of this client's earlier trials start with `family` too."""
        # The names are new, since the removal of an earlier trial may still be on its way.
        stem = f"{family}{secrets.token_hex(4)}"
        file, aside, source, target, replaced = (stem + letter for letter in "abcde")
        ops: list[Op] = [
            Write(file, Bytes(b"old")),
            Rename(aside, file),
            Write(file, Bytes(b"new")),
            Write(source, Bytes(b"moved")),
            Write(target, Bytes(b"replaced")),
            Append(target, Bytes(b"")),
            Rename(replaced, target),
            Rename(target, source),
        ]
        expected = {file: b"new", aside: b"old", target: b"moved", replaced: b"replaced"}
        found: dict[str, bytes] = {}
        listed: list[str] = []

        async def read(path: str) -> None:
            pieces: list[bytes] = []
            with contextlib.suppress(NotFound):
                await self._api.read(path, pieces.append)
                found[path] = b"".join(pieces)

        async def list_them() -> None:
            listed.extend(await self.starting_with(family))

        # A server that takes a renamed path for deleted can fail this batch as well.
        with contextlib.suppress(NotFound, Conflict):
            await self._api.batch(ops, _REASON, "")
        await together(lambda: gather(read, expected), list_them)
        if any(path in listed and path not in found for path in expected):
            raise Conflict("the server lists a scratch file that it does not find")
        if found != expected:
            await self._api.confirm_brain()
            log.info("the server's batches cannot set a file aside, so its single routes will")
        self.set_aside_by = SetAsideBy.BATCHES if found == expected else SetAsideBy.ROUTES
        self.is_listed = bool(listed)
        self._litter = sorted({*found, *listed})

    async def _list(self, prefix: str) -> list[Entry]:
        folder, name = split(prefix)
        entries, _ = await self._api.listing(folder, glob=name + "*")
        return [entry for entry in entries if entry.path.startswith(prefix)]

    async def starting_with(self, prefix: str) -> list[str]:
        return [entry.path for entry in await self._list(prefix)]

    async def find(self, paths: Sequence[str]) -> dict[str, Entry]:
        listable = {path for path in paths if self.is_listed and path.startswith(self.prefix)}
        found = [e for e in await self._list(self.prefix) if e.path in listable] if listable else []
        others = await gather(self._api.find, [path for path in paths if path not in listable])
        return {entry.path: entry for entry in (*found, *others) if entry}

    async def append(self, path: str, data: bytes) -> None:
        await self._api.append(path, data)

    async def rename(self, source: str, target: str) -> None:
        await self._api.rename(source, target)

    async def remove(self, paths: Sequence[str]) -> None:
        doomed = [*self._litter, *paths]
        for start in range(0, len(doomed), BATCH_OPS):
            part = doomed[start : start + BATCH_OPS]
            try:
                await self._api.batch([Delete(path) for path in part], _REASON, "")
            except (NotFound, Refused):  # One is missing, or the batch is too large.
                await gather(self._delete, await self.find(part), 16)
        self._litter = []

    async def _delete(self, path: str) -> None:
        try:
            await self._api.delete(path)
        except NotFound:
            if await self.find([path]):
                raise
