"""Plans the commits that bring back what was overwritten."""

import logging
from collections import Counter

import trio
from msgspec.structs import replace

from brainfs.engine.journal.followups import Rescue
from brainfs.engine.journal.merging import conflict_name, is_binary, merge_blobs
from brainfs.engine.journal.records import Change, Content
from brainfs.engine.journal.steps import Step
from brainfs.engine.replica.blobs import EMPTY, Blob, BlobPool
from brainfs.engine.sending.appends import find_tear, is_version_of, offset_of
from brainfs.engine.sending.check import Check
from brainfs.engine.sending.context import Context
from brainfs.engine.sending.set_aside import SetAsideFiles
from brainfs.stores.base import Bytes
from brainfs.stores.merge import is_note, merge
from brainfs.stores.scratch import Scratch
from brainfs.stores.tasks import gather, together
from brainfs.text.merge import MERGE_LIMIT, includes, is_text, with_additions

log = logging.getLogger(__name__)

# A log that grows faster than a round trip would overtake every rewrite. After this many, its
# lines are appended, though they may then follow later ones.
_MOST_REWRITES = 4


class Rescuer:
    """Merges a write that a commit has displaced back into its file, or into a conflict copy."""

    def __init__(self, context: Context, asides: SetAsideFiles) -> None:
        self._view = context.view
        self._overlay = context.overlay
        self._replica = context.replica
        self._asides = asides
        self._pool = context.journal.pool

    async def plan(self, rescues: dict[str, Rescue], scratch: Scratch | None) -> list[Step]:
        """`rescues` are for different paths."""
        paths = [rescue.path for rescue in rescues.values()]
        checks: list[Check] = []
        contested: set[str] = set()

        async def check() -> None:
            checks.append(await Check.made(self._replica, paths, paths))

        async def ask(rescue: Rescue) -> None:
            if scratch and rescue.aside and await self._asides.is_contested(scratch, rescue.path):
                contested.add(rescue.path)

        await together(check, lambda: gather(ask, rescues.values()))
        return await gather(
            lambda key: self._step(key, rescues[key], checks[0], rescues[key].path in contested),
            rescues,
        )

    async def _step(self, key: str, rescue: Rescue, check: Check, contested: bool) -> Step:
        path, lost = rescue.path, rescue.lost
        change = Change(
            path, Content(None, lost), None, since=rescue.since, sequence=rescue.sequence
        )
        current = await check.read(path) if check.entries[path] else None
        entry, depth = check.entries[path], rescue.depth + 1

        def copy(data: Blob, taken: str = "") -> Step:
            name = conflict_name(self._view, self._overlay, self._pool, path, taken)
            log.info("two versions of %r cannot be merged; one is now %r", path, name)
            return Step(change, "write", name, None, data, rescue=key)

        if obstacle := check.obstacle(path):
            return copy(lost, obstacle)
        if rescue.how == "append":
            if current and current.count(lost.whole()) > rescue.count:
                return Step(change, "keep", path, entry, current, rescue=key)
            return Step(change, "append", path, entry, lost, current or EMPTY, rescue=key)
        if rescue.how == "complete":
            tear = find_tear(lost, current, rescue.count) if current else None
            if not (current and tear):
                return Step(change, "keep", path, entry, current, rescue=key)
            whole = self._pool.join(current.head(tear.position), lost, tear.kept)
            whole = self._pool.join(whole, current, tear.position)
            return Step(change, "write", path, entry, whole, current, rescue=key, depth=depth)
        if rescue.how in ("unstack", "strip"):
            offset = offset_of(lost, current) if current else None
            if not (current and offset):
                return Step(change, "keep", path, entry, current, rescue=key)
            front = self._pool.join(EMPTY, current.head(offset), 0)
            joined: Blob | None = self._pool.join(EMPTY, current, offset)
            if joined and rescue.how == "unstack":
                joined = await trio.to_thread.run_sync(
                    _unstacked, self._pool, rescue, front, joined, abandon_on_cancel=True
                )
            if joined is None:
                return copy(front)
            return Step(change, "write", path, entry, joined, current, rescue=key, depth=depth)
        result: Blob | None = lost
        untouched = bool(current and rescue.ours and current.same_bytes(rescue.ours))
        if current and not (rescue.how == "yield" and untouched):
            result = await trio.to_thread.run_sync(
                _rescued, self._pool, rescue, current, contested, abandon_on_cancel=True
            )
        if result is None:  # The earlier write keeps the name, unless the file has moved on since.
            return copy(rescue.ours if untouched and rescue.ours else lost)
        if current and result.same_bytes(current):
            return Step(change, "keep", path, entry, current, rescue=key)
        base = rescue.base
        grew = current and base and is_note(path) and lost.starts_with(base)
        if grew and base and depth > _MOST_REWRITES and not contested:
            tail = self._pool.concat(EMPTY, lost, base.size)
            if current and result.size == current.size + tail.size:
                return Step(change, "append", path, entry, tail, current, rescue=key)
        return Step(change, "write", path, entry, result, current, rescue=key, depth=depth)


def _unstacked(pool: BlobPool, rescue: Rescue, front: Blob, rest: Blob) -> Blob | None:
    """`rest`, which starts with our write, with what had been written in `front` of it."""
    base = rescue.base
    if base and (front.same_bytes(base) or front.same_bytes(rescue.lost)):
        return rest
    if base and is_version_of(base, front):
        # It may have been made from an older version, so nothing is removed on its account.
        return _rescued(pool, replace(rescue, how="merge", lost=front), rest, contested=True)
    if not is_note(rescue.path) or is_binary(front):
        return None
    ends_line = rest.read(rest.size - 1, 1) == b"\n"
    return pool.join(rest if ends_line else pool.join(rest, Bytes(b"\n"), 0), front, 0)


def _rescued(pool: BlobPool, rescue: Rescue, current: Blob, contested: bool) -> Blob | None:
    """What the file should hold. None if the two cannot be merged."""
    path, base, lost = rescue.path, rescue.base, rescue.lost
    if current.starts_with(lost) and (rescue.how != "merge" or current.size == lost.size):
        return current
    if base is None or max(base.size, lost.size, current.size) > MERGE_LIMIT:
        if rescue.ours and rescue.how == "restore" and base and base.same_bytes(lost):
            return current
        return None if rescue.how == "restore" else merge_blobs(pool, path, base, lost, current)
    old, theirs, now = base.whole(), lost.whole(), current.whole()
    note = is_note(path) and is_text(old, theirs, now)
    if note and _is_stacked(old, theirs) and not includes(old, theirs, now):
        # What was lost had taken a stack apart, and our commit has put the stack back.
        now = _without_second_copies(now, theirs)
        if rescue.how != "restore":
            return pool.store(with_additions(old, theirs, now))
    if note and _is_stacked(theirs, now):
        theirs, contested = b"".join(dict.fromkeys(theirs.splitlines(True))), True
    if rescue.how == "restore":
        if note and rescue.ours is None and not is_version_of(lost, current):
            return pool.store(with_additions(b"", now, theirs))  # It was appended to nothing.
        ours = rescue.ours.whole() if rescue.ours else old
        removed = Counter(old.splitlines(True)) - Counter(ours.splitlines(True))
        dropped = b"".join(sorted(removed.elements(), key=lambda line: not line.endswith(b"\n")))
        return pool.store(with_additions(dropped, theirs, now)) if note else None
    if includes(old, theirs, now):
        return current
    # A version that another mount wrote over something lacks lines that nobody meant to remove.
    merged = None if contested else merge(old, theirs, now, path)
    if note and (contested or (merged is not None and _doubles(merged, theirs, now))):
        merged = with_additions(old, theirs, now)
    return None if merged is None else pool.store(merged)


def _is_stacked(text: bytes, other: bytes) -> bool:
    """Whether `text` is two swaps, one behind the other: it has most lines twice as often."""
    lines, usual = Counter(filter(bytes.strip, text.splitlines())), Counter(other.splitlines())
    twice = sum(count >= 2 * usual[line] > 0 for line, count in lines.items())
    return twice > 1 and 2 * twice > len(lines)


def _without_second_copies(text: bytes, other: bytes) -> bytes:
    """Of a line that `text` has twice as often as `other`, the last copies go. No line vanishes."""
    lines, spare = text.splitlines(True), Counter(other.splitlines(True))
    counts, kept = Counter(lines), []
    spare = Counter({line: count for line, count in spare.items() if counts[line] >= 2 * count})
    for line in reversed(lines):
        if spare[line]:
            spare[line] -= 1
        else:
            kept.append(line)
    return b"".join(reversed(kept))


def _doubles(merged: bytes, one: bytes, two: bytes) -> bool:
    """Whether a line of words is there more often than on either side."""
    most = Counter(one.splitlines()) | Counter(two.splitlines())
    return any(line.strip(b" \t-=*_`~#|") for line in Counter(merged.splitlines()) - most)
