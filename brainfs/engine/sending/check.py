"""Asks the store what it has now at the paths of a batch, in one round trip."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from brainfs.engine.data.blobs import Blob
from brainfs.engine.replica.downloads import Read
from brainfs.engine.replica.replica import Replica
from brainfs.stores.base import Entry
from brainfs.stores.errors import Conflict, Forbidden, ServerFault
from brainfs.stores.paths import ancestors
from brainfs.stores.tasks import gather, together


@dataclass
class Check:
    """Listings go on changing the tree, so every decision uses this one reading of it."""

    replica: Replica
    entries: dict[str, Entry | None]
    # The bytes that were read for this batch.
    blobs: dict[str, Blob] = field(default_factory=dict)

    @classmethod
    def assumed(cls, replica: Replica, paths: Iterable[str]) -> "Check":
        """For a store that will refuse the commit if the tree is out of date."""
        return cls(replica, {path: replica.file(path) for path in paths})

    @classmethod
    async def made(cls, replica: Replica, paths: list[str], to_read: Iterable[str]) -> "Check":
        reads: dict[str, Read] = {}

        async def read(path: str) -> None:
            try:
                if found := await replica.download(path):
                    reads[path] = found
            except (ServerFault, Forbidden, Conflict):  # The listing will tell what it is now.
                return

        await together(lambda: replica.verify(paths), lambda: gather(read, to_read))
        check = cls.assumed(replica, paths)
        for path, found in reads.items():
            entry = check.entries[path]
            if entry and (found.entry or found.blob.size >= entry.size):
                check._take(entry, found)
        return check

    def _take(self, entry: Entry, found: Read) -> None:
        """If the file has changed between the listing and the read, the bytes count."""
        self.entries[entry.path] = found.entry or replace(entry, size=found.blob.size)
        self.blobs[entry.path] = found.blob

    async def read(self, path: str) -> Blob:
        """The bytes of a file that the listing showed."""
        entry = self.entries[path]
        if path not in self.blobs:
            found = await self.replica.download(path)
            if entry is None or found is None:
                raise Conflict(f"{path!r} keeps changing")
            self._take(entry, found)
        return self.blobs[path]

    def obstacle(self, path: str) -> str | None:
        """A folder at `path`, or a file above it."""
        if self.replica.count(path):
            return path
        return next((above for above in ancestors(path) if self.replica.file(above)), None)
