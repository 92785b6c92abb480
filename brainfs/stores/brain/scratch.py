"""Hidden files on a brain server, and the trial that shows what they can be used for."""

import contextlib
import logging
import secrets
from collections.abc import Iterable, Sequence

from brainfs.stores.base import Bytes, Entry
from brainfs.stores.brain.api import BATCH_OPS, Api
from brainfs.stores.errors import Conflict, NotFound, Refused
from brainfs.stores.ops import Append, Delete, Op, Rename, Write
from brainfs.stores.paths import ASIDE_FOLDER, OPEN_ASIDE_FOLDER, UPLOAD_PREFIX, split
from brainfs.stores.tasks import gather, together

log = logging.getLogger(__name__)

# The known servers list the inside of the first folder, so mounts can see each other's files there.
# The other places are for servers that refuse it or hide it.
_PREFIXES = (f"{ASIDE_FOLDER}/_", f"{UPLOAD_PREFIX}aside-", f"{OPEN_ASIDE_FOLDER}/_")
_REASON = "brainfs: scratch"


async def content_of(api: Api, path: str) -> bytes | None:
    """None may be a gateway's 404, so it proves nothing."""
    pieces: list[bytes] = []
    try:
        await api.read(path, pieces.append)
    except NotFound:
        return None
    return b"".join(pieces)


async def remove(api: Api, paths: Sequence[str]) -> None:
    """Delete scratch files that are believed to exist. A missing one does no harm."""

    async def delete(path: str) -> None:
        try:
            await api.delete(path)
        except NotFound:
            if await api.find(path):
                raise

    for start in range(0, len(paths), BATCH_OPS):
        part = paths[start : start + BATCH_OPS]
        try:
            await api.batch([Delete(path) for path in part], _REASON, "")
        except (NotFound, Refused):  # One is missing, or the batch is too large.
            await gather(delete, part, 16)


async def sends_together(api: Api) -> bool:
    """Whether several requests can reach the server at once, on one connection."""
    if not api.session.http.answers_many:
        await api.absent_among([_PREFIXES[0] + "none"] * 2)
    return api.session.http.answers_many


class Scratch:
    """The place for scratch files that all mounts of a brain find, and can list."""

    def __init__(self, api: Api, prefix: str) -> None:
        # What the path of each scratch file starts with.
        self.prefix = prefix
        # Whether one batch can replace a file and keep what was there.
        self.has_batches = False
        # What the trial saw there.
        self.names: list[str] = []
        self._api = api
        self._keeps_time: bool | None = None

    @classmethod
    async def tried(cls, api: Api, client: str, litter: list[str]) -> "Scratch | None":
        """None if the server has no such place. The trial's files are added to `litter`."""
        for prefix in _PREFIXES:
            with contextlib.suppress(Refused):
                scratch = cls(api, prefix)
                if await scratch._try(client, litter):
                    return scratch
        return None

    def _trial_name(self, client: str) -> str:
        return f"{self.prefix}trial-{client}-{secrets.token_hex(4)}"

    def trials_among(self, names: Iterable[str], client: str) -> list[str]:
        """What this client's trials have left, also in earlier runs."""
        return [name for name in names if name.startswith(f"{self.prefix}trial-{client}-")]

    async def _try(self, client: str, litter: list[str]) -> bool:
        # The names are new, since the removal of an earlier trial may still be on its way.
        stem, api = self._trial_name(client), self._api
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

        async def send() -> None:
            # A server that takes a renamed path for deleted can fail this batch as well.
            with contextlib.suppress(NotFound, Conflict):
                await api.batch(ops, _REASON, "")

        async def read(path: str) -> None:
            if (content := await content_of(api, path)) is not None:
                found[path] = content

        async def list_them() -> None:
            self.names = list(await self.listing())

        await together(send, lambda: sends_together(api))
        await together(lambda: gather(read, expected), list_them)
        listed = self.trials_among(self.names, client)
        litter += {*found, *listed}.difference(litter)
        if any(path in listed and path not in found for path in expected):
            raise Conflict("the server lists a scratch file that it does not find")
        self.has_batches = found == expected
        if not self.has_batches:
            await api.confirm_brain()
            log.info("the server's batches cannot set a file aside, so its single routes will")
        return bool(listed)

    async def listing(self) -> dict[str, Entry]:
        folder, start = split(self.prefix)
        entries, _ = await self._api.listing(folder, glob=start + "*")
        return {entry.path: entry for entry in entries if entry.path.startswith(self.prefix)}

    async def renames_keep_time(self, client: str) -> bool:
        """Whether another mtime means another version, in a file that has been renamed."""
        if self._keeps_time is None:
            api, name = self._api, self._trial_name(client)
            await api.append(name, b"")
            old = await api.stat(name)
            await api.rename(name, name + "b")
            self._keeps_time = (await api.stat(name + "b")).mtime_ns == old.mtime_ns
            await api.delete(name + "b")
        return self._keeps_time
