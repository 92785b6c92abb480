"""The Store interface. `tests/stores/test_contract.py` holds every writable store to it."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol, TypeAlias

import msgspec
import trio

from brainfs.stores.base import (
    MIB,
    Entry,
    Payload,
)
from brainfs.stores.disk import Disk
from brainfs.stores.errors import Invalid, NotFound, ReadOnly
from brainfs.stores.guard import Guard
from brainfs.stores.ops import (
    Op,
)
from brainfs.stores.past import Erasure, PastPage, Stretch
from brainfs.stores.paths import MAX_PATH
from brainfs.text.fingerprint import Fingerprint

# From this size on, it is worth asking for only the new end of a file that has grown.
LONG_FILE = 16 * 1024


class Traits(msgspec.Struct, frozen=True):
    """What a store can do. Any request may change it, since a server can be replaced."""

    writable: bool = True
    atomic_batches: bool = False
    # How much one commit should hold. A single larger write is still taken.
    batch_ops: int = 1024
    batch_bytes: int = 8 * MIB
    # How many files one `read_many` takes. Zero means that it takes one.
    read_batch: int = 0
    # The files are on this machine, so a copy would make them neither quicker nor safer to read.
    local: bool = False
    # Content is computed at each read, folders exist by themselves and listings may leave names
    # out. Such a store is asked name by name, and its content is never cached.
    live: bool = False
    # A commit holds to every `expect`, or keeps both versions by itself. Entries carry tags.
    conditional: bool = False
    # A commit that is repeated with its `key` lands once. Without `atomic_batches`, the repeat
    # finishes what the first attempt began.
    idempotent: bool = False
    # The feed loses nothing, and has heartbeats.
    complete_feed: bool = False
    # `read_rest` can fetch the new end of a file alone.
    ranges: bool = False
    # It keeps earlier versions and their authors, for `past`, `read_past` and `forget`.
    remembers: bool = False
    # If nothing can erase those: a sentence that says where a forgotten text remains.
    indelible: str = ""
    # Its host limits how often it is asked. Saves are gathered into large commits, which no `fsync`
    # waits for, and reads and the feed are some seconds behind. See `rests_until` and `catch_up`.
    rationed: bool = False
    # In bytes.
    longest_path: int = MAX_PATH


class Event(msgspec.Struct, frozen=True):
    """Something changed at `path`. After "ready", anything may have changed unannounced.

    "resumed" takes the place of "ready" when all that was missed follows it. "heartbeat" says
    that every change up to now has been emitted.
    """

    kind: Literal["ready", "resumed", "heartbeat", "created", "updated", "deleted", "renamed"]
    path: str = ""
    old_path: str | None = None
    reason: str | None = None
    author: str | None = None
    # The version that the change made, where the feed knows it. A later one may exist by now.
    entry: Entry | None = None
    # Of a heartbeat: for how many seconds it may have been on its way. It speaks of that long ago.
    age: float = 0.0
    # Of a rename: the tag that the bytes of `entry` had at `old_path`, where the feed knows it.
    old_tag: str = ""


class Usage(msgspec.Struct, frozen=True):
    """The size of a whole brain."""

    files: int
    bytes: int


Sink: TypeAlias = Callable[[bytes], object]


class Page(NamedTuple):
    """A part of a listing, sorted by path."""

    entries: list[Entry]
    # What to ask for the following page with, as `after`. None on the last one.
    next: str | None


class Bookmark:
    """The latest state that this client has seen of a store which can tell if it has lost that."""

    def __init__(self, cause: str = "as to a backup") -> None:
        # How such a store goes back, in words.
        self.cause = cause
        # The store's own name for the state. The engine carries it from one run to the next.
        self.position = ""
        # A store that has lost the state calls this before it gives any result, and before it
        # moves `position` on. It remembers nothing between the two times, which are like mtimes.
        self.on_gone_back: Callable[[int, int], None] = lambda since_ns, until_ns: None


class Store(ABC):
    """One brain. Every call ends in bounded time, or makes steady progress, except `watch`.

    Only files are stored: a folder exists because a file is below it.
    """

    traits: Traits
    # Where the brain is, for people. It holds no secret.
    location: str
    # The rest of the brain, if it is a folder on this machine.
    disk: Disk | None = None
    # What makes up for conditional commits, in a store that can be without them.
    guard: Guard | None = None
    # How it says that it is back from a backup, if it can know that.
    bookmark: Bookmark | None = None

    @abstractmethod
    async def check(self) -> None:
        """Cheaply prove that the store answers, takes the credentials and has the brain."""

    async def create(self) -> None:
        """Make the brain unless it exists."""
        raise ReadOnly(f"{self.location} cannot be created")

    @abstractmethod
    async def stat(self, path: str) -> Entry:
        """Describe a file or raise `NotFound`. For a folder, either can happen."""

    @abstractmethod
    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        """Every file and folder directly in `folder` whose name starts with `prefix`.

        It may name folders that have no file left. What is not a folder lists as empty. A store
        that `serve` offers shows `.brain-tmp-*` files to a prefix that starts so.
        """

    @abstractmethod
    async def walk(self, folder: str) -> list[Entry]:
        """Every file below `folder`, at any depth, and no folders."""

    async def page(self, folder: str, prefix: str, *, deep: bool, after: str, limit: int) -> Page:
        """Up to `limit` of what `children` gives, or with `deep` of what `walk` gives.

        Their names start with `prefix`, and their paths follow `after`. It takes time in proportion
        to `limit`, so a page can be short and yet not the last. Only `serve` needs it.
        """
        raise Invalid(f"{self.location} cannot be listed in pages")

    @abstractmethod
    async def read(self, path: str, sink: Sink) -> Entry | None:
        """Pass a file's content to `sink` in pieces. After an error, drop what it got.

        Returns the version that was read, where the store can name it exactly.
        """

    async def read_rest(self, path: str, have: Entry, head: Payload, sink: Sink) -> Entry | None:
        """Pass on only what follows `head`, the bytes of the version `have`.

        Returns the file's version. If the file does not start with `head`, or the store cannot
        tell, it passes nothing and returns None.
        """
        return None

    async def read_current(self, paths: Sequence[str], budget: int) -> list[tuple[Entry, bytes]]:
        """The present version and bytes of each file, as far as `budget` bytes go.

        It leaves out what is missing, does not fit, or cannot be named exactly.
        """
        return []

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        """Fetch small listed files ahead of need, leaving out those that are gone.

        For an entry with a tag it gives that version's bytes, or leaves the file out.
        Raises `Busy` rather than wait for a server that asks for a pause.
        """
        found = {}
        for entry in entries:
            try:
                found[entry.path] = await self.read_bytes(entry.path)
            except NotFound:
                continue
        return found

    async def read_bytes(self, path: str) -> bytes:
        pieces: list[bytes] = []
        await self.read(path, pieces.append)
        return b"".join(pieces)

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str = ""
    ) -> dict[str, Entry]:
        """Apply net effects: no path occurs twice, nor below another, and their order is free.

        Deletes are applied last. Without `atomic_batches`, any part may have landed after an
        error. Returns the tagged entries, where known, of the versions that it made. An empty
        commit returns once earlier commits have finished, where the store can tell.

        On an `idempotent` store, a commit whose `key` has landed returns the first result and
        changes nothing. A commit that was refused leaves its key unused.
        """
        raise ReadOnly(f"{self.location} is read-only")

    @property
    def rests_until(self) -> float:
        """On trio's clock, until when a `rationed` store wants no commit that nobody waits for."""
        return -math.inf

    async def catch_up(self) -> None:  # noqa: B027
        """Have a `rationed` store look for changes now."""

    async def authors(self, states: Mapping[str, Entry | None]) -> dict[str, str]:
        """Who gave each path this version, or deleted it, where the store keeps that beside it."""
        return {}

    def may_write(self, path: str) -> bool:
        """False if the store has said that these credentials are limited to other paths."""
        return True

    async def receipt(self, key: str) -> dict[str, Entry] | None:
        """The result of the commit that landed with `key`, if the store can look it up."""
        return None

    async def upload(self, path: str, data: Payload) -> Payload:
        """Move a large file's bytes to the store, out of sight, while other commits go on.

        A `Write` of the result is quick, to whichever path. After a failure, a call with the same
        arguments may go on where the last one stopped.
        """
        return data

    async def discard_upload(self, path: str) -> None:  # noqa: B027
        """Remove what an `upload` for `path` has left, if no commit has used it."""

    async def watch(self, emit: Callable[[Event], None], *, heartbeats: bool = False) -> None:
        """Emit "ready", then changes, until the feed breaks with a `StoreError`.

        A store without a feed waits for ever. Events echo one's own commits, and can be lost
        unless the feed is complete. Only a caller that asks for `heartbeats` gets those, and
        "resumed".
        """
        await trio.sleep_forever()

    async def past(self, after: int) -> PastPage:
        """The next versions that a store which `remembers` has, after the one with this number."""
        raise Invalid(f"{self.location} keeps no history")

    async def read_past(self, parts: Sequence[Stretch]) -> list[bytes | None]:
        """None for each that the store does not have any more."""
        raise Invalid(f"{self.location} keeps no history")

    def surplus(self, seconds: float) -> int:
        """For `trim`, if it keeps much more of its past on this machine than so long. Else 0."""
        return 0

    async def trim(self, surplus: int) -> None:
        """Drop that past here. It may forget the keys and bookmarks from before `surplus` ran."""
        raise Invalid(f"{self.location} keeps no history")

    async def forget(self, path: str, author: str) -> Erasure:
        """Erase the earlier versions of `path`, and of all below it."""
        raise Invalid(f"{self.location} keeps no history")

    @property
    def erasures_made(self) -> int | None:
        """How many `erasures` there were at its last answer. None if it keeps no such record."""
        return None

    async def erasures(self) -> list[Erasure]:
        """The record of each `forget` and `forget_text`, for other machines to repeat."""
        return []

    async def forget_text(self, text: Fingerprint, author: str) -> Erasure:
        """Replace a text wherever it is, and refuse it from now on. It needs `erasures_made`."""
        raise Invalid(f"{self.location} cannot forget a text")

    async def usage(self) -> Usage | None:
        """The brain's size, if the store knows it without a listing."""
        return None

    def now_ns(self) -> int:
        """The time on the clock that sets this store's mtimes."""
        return time.time_ns()

    async def aclose(self) -> None:  # noqa: B027
        """Release connections."""


class Committer(Protocol):
    """A store, or what records the commits to one."""

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str
    ) -> dict[str, Entry]: ...


class Catalog(ABC):
    """The brains in one place."""

    @abstractmethod
    async def brains(self) -> list[str]:
        """Their ids, sorted."""

    @abstractmethod
    def open(self, brain: str) -> Store:
        """A store for `brain`, which need not exist yet. It makes no request."""

    def annex(self, brain: str) -> Store:
        """A store beside the brain, in which `serve` keeps proposals. It is no brain itself."""
        raise Invalid("these brains cannot be served")

    async def aclose(self) -> None:  # noqa: B027
        """Release connections."""
