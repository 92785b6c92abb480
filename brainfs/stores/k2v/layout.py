"""Keys and values, format 1. What is stored must stay readable: `docs/internals/formats.md`."""

import hashlib
from typing import Annotated, NamedTuple

import msgspec

from brainfs.stores.base import MIB, Entry
from brainfs.stores.errors import Garbled, Invalid
from brainfs.stores.http import decode_json
from brainfs.stores.paths import check_path

FORMAT = 1
CHUNK = MIB
META_PREFIX = "brainfs:meta:"
FORMAT_KEY = "format"
LEDGER_PREFIX = "l/"
# Whatever its grace period, gc leaves a blob whose commit has not finished for this long.
UPLOAD_TIME = 24 * 3600
# Garage's default database takes sort keys of up to 479 bytes.
_KEY_BYTES = 400


class Partitions(NamedTuple):
    """The keys of one brain's four partitions."""

    meta: str
    tree: str
    blob: str
    # Removals and the keys of commits. Format 1 does not depend on it.
    notes: str

    @classmethod
    def of(cls, brain: str, prefix: str = "") -> "Partitions":
        return cls(*(f"brainfs:{prefix}{kind}:{brain}" for kind in cls._fields))


class Ref(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """An immutable blob."""

    id: str
    size: Annotated[int, msgspec.Meta(ge=0, le=2**40)]

    @property
    def chunk_keys(self) -> list[str]:
        return [f"c/{self.id}/{number}" for number in range(-(-self.size // CHUNK))]


class Appended(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """One append to a file. Its writer and serial let a join take it exactly once."""

    writer: str
    serial: int
    ref: Ref


class K2vVersion(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """A file, as a value in the tree partition."""

    format: int
    path: str
    id: str
    mtime_ns: Annotated[int, msgspec.Meta(ge=0)]
    host: str
    # The content is these blobs, one after the other.
    parts: tuple[Ref, ...]
    # Names the last full write. Appends keep it. It is empty before the first one.
    edition: str = ""
    # The editions that this one replaced, nearest first, and the content of the nearest.
    lineage: tuple[str, ...] = ()
    parent: tuple[Ref, ...] | None = None
    # For each writer, the serial of its latest append that this version accounts for.
    clock: dict[str, int] = {}
    # The latest appends, for a concurrent version that lacks them.
    recent: tuple[Appended, ...] = ()
    # Who made this version. It is empty if that is not known, or if it joins those of several.
    author: str = ""

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def seniority(self) -> tuple[int, str]:
        """Of concurrent versions, the lowest keeps the name, on every mount."""
        return self.mtime_ns, self.id

    def entry(self) -> Entry:
        return Entry(self.path, self.size, self.mtime_ns, tag=self.id)

    def encode(self) -> bytes:
        """Deterministic, so that two mounts that resolve alike write one value."""
        return msgspec.json.encode(self, order="deterministic")


class LedgerRow(msgspec.Struct, omit_defaults=True):
    """A blob's row. K2V cannot list keys without their values, so `gc` finds blobs by these."""

    size: Annotated[int, msgspec.Meta(ge=0, le=2**40)]
    created: float
    # The commit that it was uploaded for has finished.
    committed: bool = False
    unused_since: float | None = None


class Removal(msgspec.Struct, frozen=True, omit_defaults=True):
    """A version that was deleted or renamed away, or is about to be."""

    time: float
    id: str
    edition: str
    clock: dict[str, int]
    parts: tuple[Ref, ...]
    # The digest of the commit's key, if it had one.
    by: str = ""
    # Who removed it.
    author: str = ""


class CommitAttempt(msgspec.Struct, frozen=True, omit_defaults=True):
    """One try of a commit that has a key. Its appends bear this writer and serial."""

    time: float
    writer: str
    serial: int
    # Set once all of the commit has landed.
    result: list[Entry] | None = None


class _Stamped(msgspec.Struct):
    format: int


def check_format(value: bytes) -> None:
    if (found := decode_json(value, _Stamped).format) > FORMAT:
        raise Invalid(
            f"the brain has format {found}, from a newer brainfs, and this one reads format "
            f"{FORMAT}; upgrade brainfs"
        )


def decode_version(key: str, value: bytes) -> K2vVersion:
    try:
        version = decode_json(value, K2vVersion)
    except Garbled:
        check_format(value)
        raise
    if version.format > FORMAT:
        check_format(value)
    try:
        check_path(version.path)
    except Invalid as error:
        raise Garbled(f"the brain holds an impossible path: {error}") from None
    if tree_key(version.path) != key:
        raise Garbled(f"the brain holds {version.path!r} under another key")
    return version


def key_prefix(prefix: str) -> str:
    """What the keys of all paths that start with `prefix` start with."""
    return prefix.encode()[:_KEY_BYTES].decode(errors="ignore")


def tree_key(path: str) -> str:
    """The path itself, or its start and a hash. No path holds a backslash."""
    start = key_prefix(path)
    return path if start == path else f"{start}\\{hashlib.sha256(path.encode()).hexdigest()}"
