"""Looks at the files that commits have set aside: whether they landed, and what they displaced.

An aside is named `HASH-MARK-CLIENT-KEY`, with the hash of its path and the commit's key. The mark
describes what was to take its place, so that another mount can tell whether that has arrived.
"""

import hashlib
import logging
import secrets
import socket
import time
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from brainfs.stores.base import MIB, Bytes, Entry, Payload
from brainfs.stores.brain.api import BODY_LIMIT, Api
from brainfs.stores.brain.appends import Tear, find_tear
from brainfs.stores.brain.commit import BrainCommitter
from brainfs.stores.brain.routes import Send
from brainfs.stores.brain.scratch import Scratch, content_of
from brainfs.stores.errors import Conflict
from brainfs.stores.guard import Displaced, Sent
from brainfs.stores.merge import conflict_path
from brainfs.stores.ops import Append, Write
from brainfs.stores.patience import patiently, worked_out
from brainfs.text.kinds import is_note
from brainfs.text.merge import includes

log = logging.getLogger(__name__)

# Larger files are compared by their size.
COMPARED = 8 * MIB
# Earlier releases take no turns. Their asides have no client in their names, and get this ending
# once what they displaced is back.
MERGED = "-merged"
# The other marks. A tail is what had been appended to a file that was missing, as it was put back.
_DELETE, _TAIL, _OTHER = "delete", "tail", "other"


def _hash(path: str) -> str:
    return hashlib.sha256(path.encode()).hexdigest()[:16]


def _checksum(data: bytes) -> str:
    return f"{len(data):x}y{zlib.crc32(data):x}"


def _whole(data: Payload) -> bytes:
    return data.read(0, data.size)


def _expected(sent: Sent) -> bytes | None:
    """The bytes that it was to replace, if they are known."""
    if sent.before is None or not sent.before.size:
        return b""
    return _whole(sent.prior) if sent.prior else None


def _only_adds(old: bytes, new: bytes) -> bool:
    """Whether `new` has every line of `old`, in order."""
    rest = iter(new.splitlines())
    return new.startswith(old) or all(line in rest for line in old.splitlines())


def _is_fragment(path: str, text: bytes, old: bytes) -> bool:
    """Whether `text` is what appends have made of a note while it was missing: no line is old.

    An empty file of any name is one too.
    """
    words = set(filter(bytes.strip, old.splitlines()))
    return (is_note(path) or not text) and b"\0" not in text and words.isdisjoint(text.splitlines())


def _is_tail(name: str) -> bool:
    return f"-{_TAIL}-" in name


def _tear(sent: Sent, now: bytes) -> Tear | None:
    earliest = sent.before.size if sent.action == "append" and sent.before else 0
    return find_tear(_whole(sent.data), now, earliest) if sent.data else None


def by_hash(scratch: Scratch, names: Iterable[str]) -> dict[str, list[str]]:
    """The asides among the scratch files `names`."""
    asides = defaultdict(list)
    for name in names:
        first = name.removeprefix(scratch.prefix).partition("-")[0]
        if len(first) == 16:
            asides[first].append(name)
    return asides


class _Aside(NamedTuple):
    mark: str
    client: str
    key: str


def _parse(scratch: Scratch, name: str) -> _Aside | None:
    _, *parts = name.removeprefix(scratch.prefix).split("-")
    if len(parts) != 3 or name.endswith(MERGED):
        return None
    return _Aside(parts[0], parts[1], parts[2].rpartition("_")[2])


def is_turnless(scratch: Scratch, name: str) -> bool:
    """Whether a mount that takes no turns has set it aside, and may have yet to merge it."""
    return name.removeprefix(scratch.prefix).count("-") == 2


def name_for(
    scratch: Scratch, path: str, action: str, data: Payload | None, client: str, key: str
) -> str:
    mark = action if action in (_DELETE, _TAIL) else _OTHER
    if action == "write" and data and data.size <= BODY_LIMIT and not scratch.has_batches:
        mark = _checksum(_whole(data))
    return f"{scratch.prefix}{_hash(path)}-{mark}-{client}-{key}"


class Asides:
    """The asides that one listing has shown."""

    def __init__(
        self,
        api: Api,
        committer: BrainCommitter,
        scratch: Scratch,
        client: str,
        listing: dict[str, Entry],
    ) -> None:
        self.listing = listing
        # The asides' bytes that have been read.
        self.contents: dict[str, bytes] = {}
        self._api = api
        self._committer = committer
        self._scratch = scratch
        self._client = client
        self._by_hash = by_hash(scratch, listing)

    def of(self, sent: Sent) -> list[str]:
        """Its own aside comes first. Any other is from an attempt to put that back."""
        names = self._by_hash.get(_hash(sent.path), ()) if sent.key else ()
        return sorted((name for name in names if name.endswith(sent.key)), key=_is_tail)

    def to_undo(self, sent: Sent, *, has_landed: bool) -> list[str]:
        return [name for name in self.of(sent) if _is_tail(name) or not has_landed]

    async def _read(self, path: str) -> bytes | None:
        content = await content_of(self._api, path)
        if content is None and await self._api.find(path):
            raise Conflict(f"{path!r} keeps changing")
        return content

    async def _content(self, name: str) -> bytes:
        if name not in self.contents:
            if (content := await content_of(self._api, name)) is None:
                raise Conflict("a file that was set aside cannot be read")
            self.contents[name] = content
        return self.contents[name]

    async def has_landed(self, sent: Sent, entry: Entry | None) -> bool | None:
        """`entry` is what its path has now. A wrong yes could lose the file."""
        names = [name for name in self.of(sent) if not _is_tail(name)]
        if sent.action == "delete":
            # A batch sets a file aside by copying it and then deleting it, and can stop between.
            return entry != sent.before if names else None
        if sent.data is None or entry is None or (now := await self._read(sent.path)) is None:
            return None
        data = _whole(sent.data)
        if not names or self.listing[names[0]].is_dir:
            if sent.action == "write" and (sent.before or self._scratch.has_batches):
                return None  # Nothing was appended, so nothing is cut short or behind other bytes.
            return True if (sent.action == "write" and data in now) or _tear(sent, now) else None
        old = await self._content(names[0])
        if old and now.startswith(old):  # It is still there or back, unless ours begins with it.
            return data in now and (data == old or data not in old)
        if data in now or _tear(sent, now):
            return True
        prior = _expected(sent) or b""
        if _only_adds(data, prior):  # Any fragment lacks the lines that it has removed.
            return _only_adds(data, now)
        if old and _is_fragment(sent.path, now, old):
            return False
        return await patiently(lambda: worked_out(includes, prior, data, now))

    async def undo(self, sent: Sent, *, has_landed: bool) -> list[Displaced]:
        """Put back what an operation that has not landed has set aside, and any tail."""
        displaced = []
        for name in self.to_undo(sent, has_landed=has_landed):
            if await self._returned_folder(sent.path, name):
                continue
            old, now = await self._content(name), await self._read(sent.path)
            if not old and (now is not None or sent.before is None):
                continue
            if now is None or _is_fragment(sent.path, now, old):
                await self._put_back(sent.path, name)
            elif not _only_adds(old, now):
                displaced.append(Displaced(sent.path, None, old, now))
        return displaced

    async def undo_for(self, losers: Collection[str], path: str) -> list[str]:
        """Put back a file that one of these clients has left missing as it lost its turn.

        Returns the asides that are spent. All else is left for that mount to find out.
        """
        named = {name: _parse(self._scratch, name) for name in self._by_hash.get(_hash(path), ())}
        asides = {name: aside for name, aside in named.items() if aside}
        latest = max((aside.key for aside in asides.values()), default="")
        spent = []
        for name in sorted(asides, key=_is_tail):
            mark, client, key = asides[name]
            # Any commit but the last to a path was finished or undone, tail and all.
            is_open = client in losers and key == latest
            if not is_open or mark == _DELETE or self.listing[name].is_dir:
                continue
            old, now = await self._content(name), await self._read(path)
            if now is not None and (mark == _OTHER or (mark != _TAIL and _has_mark(now, mark))):
                continue
            if old and (now is None or _is_fragment(path, now, old)):
                await self._put_back(path, name)
                spent.append(name)
        return spent

    async def _put_back(self, path: str, name: str) -> None:
        """What has been appended since goes behind it. If this stops, it can be done again."""
        log.info("a commit to %r has stopped half-way, so the file is put back", path)
        text, commit = Bytes(await self._content(name)), self._committer.commit
        if _is_tail(name):
            await commit([Send(Append(path, text), "route")], "", "")
            return
        aside = _parse(self._scratch, name)
        client, key = aside[1:] if aside else (self._client, name.rpartition("-")[2])
        later = name_for(self._scratch, path, _TAIL, None, client, f"{secrets.token_hex(4)}_{key}")
        await commit([Send(Write(path, text), "route", later)], "", "")
        if (tail := await self._read(later)) is not None:
            await commit([Send(Append(path, Bytes(tail)), "route")], "", "")
            await self._api.delete(later)

    async def _returned_folder(self, path: str, name: str) -> bool:
        """A folder may have taken the file's name just before the commit."""
        if not self.listing[name].is_dir:
            return False
        if await self._api.find(path):
            path = conflict_path(path, socket.gethostname(), time.time(), self._client[:4])
        await self._api.rename(name, path)
        return True

    async def displaced_by(self, sent: Sent) -> list[Displaced]:
        """What a landed operation has set aside, if that is not what its check had found."""
        name = next(iter(self.of(sent)), "")
        if not name or _is_tail(name) or await self._returned_folder(sent.path, name):
            return []
        if not await self._differs(sent, name):
            return []
        theirs = await self._content(name)
        if not theirs and not (sent.action == "delete" and sent.before):
            return []  # An empty one is what a batch leaves where there was no file.
        log.info("a commit to %r has replaced a version that it did not expect", sent.path)
        base = _expected(sent)
        rivals = [other for other in self._by_hash[_hash(sent.path)] if other != name]
        if any(is_turnless(self._scratch, other.removesuffix(MERGED)) for other in rivals):
            # That mount may have overwritten the lines that its version lacks.
            base = base if base is not None and _only_adds(base, theirs) else None
        if sent.action == "delete":
            return [Displaced(sent.path, base, theirs, None)]
        ours = _whole(sent.data) if sent.data else await self._read(sent.path)
        return [Displaced(sent.path, base, theirs, ours)]

    async def _differs(self, sent: Sent, name: str) -> bool:
        entry, before = self.listing[name], sent.before
        if before is None or entry.size != before.size:
            return bool(entry.size or before)
        is_untouched = entry.mtime_ns == before.mtime_ns
        if entry.size > COMPARED or (is_untouched and sent.action != "write"):
            return False
        if sent.prior:
            return await self._content(name) != _whole(sent.prior)
        return sent.action == "delete" and await self._scratch.renames_keep_time(self._client)

    async def disorder_in(self, sent: Sent, *, may_be_torn: bool) -> list[Displaced]:
        """What is wrong with a file that has got `sent.data` by an append."""
        path, now = sent.path, await self._read(sent.path)
        if now is None or sent.data is None:
            return []
        data = _whole(sent.data)
        if may_be_torn and (tear := _tear(sent, now)):
            whole = now[: tear.position] + data[tear.kept :] + now[tear.position :]
            return [Displaced(path, now, whole, now)]
        if sent.action == "append" or not data or (offset := now.rfind(data)) <= 0:
            return []
        # Somebody wrote while the path was vacant, and ours has landed behind that.
        front, rest = now[:offset], now[offset:]
        old = _expected(sent)
        is_version = front == data or (old is not None and _only_adds(old, front))
        if not is_version and _is_fragment(path, front, old or b""):
            line_end = b"" if data.endswith(b"\n") else b"\n"
            return [Displaced(path, now, data + line_end + front + rest[len(data) :], now)]
        base = old if is_version else None
        return [Displaced(path, now, rest, now), Displaced(path, base, front, data)]


def _has_mark(now: bytes, mark: str) -> bool:
    """Whether `now` starts or ends with the bytes that `mark` describes."""
    size = int(mark.partition("y")[0], 16)
    return mark in (_checksum(now[:size]), _checksum(now[len(now) - size :]))
