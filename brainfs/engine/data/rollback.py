"""What the journal holds once the store has gone back. Change these only with a migration."""

import msgspec

from brainfs.engine.data.blobs import Blob
from brainfs.stores.base import Entry
from brainfs.stores.sidecar import SidecarEntry


class Newer(msgspec.Struct, frozen=True, array_like=True):
    """A version that the store had before it went back. Its bytes may never have come here."""

    entry: Entry
    blob: Blob | None


class Stated(msgspec.Struct, frozen=True, array_like=True):
    """What the sidecar said of a path before the store went back, and when, in microseconds."""

    entry: SidecarEntry
    time: int


class Rollback(msgspec.Struct, frozen=True):
    """The store has been put back from a backup, and nobody has said yet what to do about it."""

    # On the store's clock. It has lost what came after the first, and went on at the second.
    since_ns: int
    until_ns: int
    # At first all that was known here, and then only what the store lacks.
    files: dict[str, Newer]
    # Otherwise there is only a sign, which a look at the whole brain may explain.
    is_sure: bool
    is_reviewed: bool = False
    # A review takes the sidecar out of `files`, and leaves here what the store lacks of it.
    stated: dict[str, Stated] = {}
