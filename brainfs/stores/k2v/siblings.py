"""Makes one version out of concurrent ones. Any mount gets the same result from the same values."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import trio
from msgspec.structs import replace

from brainfs.stores.errors import Conflict
from brainfs.stores.k2v.blobs import Blobs
from brainfs.stores.k2v.layout import Appended, K2vVersion, Ref, Removal
from brainfs.stores.merge import conflict_path, merge
from brainfs.text.merge import MERGE_LIMIT

RECENT_APPENDS = 32
LINEAGE = 8
_WRITERS = 64


@dataclass
class Resolution:
    """The version that keeps a path, those that become conflict copies, and merged content."""

    winner: K2vVersion
    # The losers, under their conflict names.
    copies: list[K2vVersion] = field(default_factory=list)
    # Merged texts that the winner needs.
    blobs: dict[Ref, bytes] = field(default_factory=dict)


def derived_id(*ids: str) -> str:
    return hashlib.sha256("/".join(ids).encode()).hexdigest()[:24]


def _joined_clock(*clocks: Iterable[tuple[str, int]]) -> dict[str, int]:
    pairs = sorted((serial, writer) for clock in clocks for writer, serial in clock)
    latest = {writer: serial for serial, writer in pairs}
    return dict(sorted(latest.items(), key=lambda pair: pair[::-1])[-_WRITERS:])


def with_appends(version: K2vVersion, appends: Sequence[Appended]) -> K2vVersion:
    return replace(
        version,
        parts=version.parts + tuple(append.ref for append in appends if append.ref.size),
        clock=_joined_clock(version.clock.items(), ((a.writer, a.serial) for a in appends)),
        recent=(*version.recent, *appends)[-RECENT_APPENDS:],
    )


def conflict_copy(version: K2vVersion) -> K2vVersion:
    path = conflict_path(version.path, version.host, version.mtime_ns / 1e9, version.id[:6])
    edition = derived_id("copy", version.id)
    return replace(
        version, path=path, id=edition, edition=edition, lineage=("",), parent=None, recent=()
    )


async def resolve(versions: Iterable[K2vVersion], blobs: Blobs) -> Resolution:
    """The earliest version keeps the name, and takes in whatever it can of the others."""
    first, *others = sorted(versions, key=K2vVersion.seniority)
    resolution = Resolution(first)
    for other in others:
        joined = (
            _join_appends(resolution.winner, other)
            or await _join_edits(resolution, other, blobs)
            or _unrivalled(resolution.winner, other)
        )
        if joined:
            sides = resolution.winner, other
            is_shared = joined not in sides and sides[0].author != other.author
            resolution.winner = replace(joined, author="") if is_shared else joined
        else:
            resolution.copies.append(conflict_copy(other))
    return resolution


async def resolve_after_removals(
    versions: Sequence[K2vVersion], deleted: bool, removals: Sequence[Removal], blobs: Blobs
) -> Resolution | None:
    """Like `resolve`, but of a version that only appends to a removed one, the appends count.

    `deleted` says that a tombstone stands beside the versions. None means that nothing is left.
    """
    stale = [v for v in versions if any(_continues(v, removal) for removal in removals)]
    others = [version for version in versions if version not in stale]
    # A note alone proves nothing, as its commit may have stopped before the tombstone.
    if not deleted and not others:
        return await resolve(versions, blobs)
    if deleted and removals and not stale and len(versions) == 1:
        return await _without_removed_bytes(versions[0], removals, blobs)
    if not stale:
        return await resolve(versions, blobs)
    gone = _joined_clock(*(removal.clock.items() for removal in removals))
    ordered = sorted(stale, key=K2vVersion.seniority)
    if others:
        resolution = await resolve(others, blobs)
    else:
        resolution = Resolution(_emptied(ordered[0]))
    start = winner = resolution.winner
    for version in ordered:
        seen = _joined_clock(gone.items(), winner.clock.items())
        winner = with_appends(
            winner, [a for a in version.recent if a.serial > seen.get(a.writer, 0)]
        )
    if winner.recent == start.recent:
        return resolution if others else None
    resolution.winner = replace(
        winner,
        id=derived_id(start.id, *(version.id for version in ordered)),
        mtime_ns=max(version.mtime_ns for version in (start, *ordered)),
        author="",
    )
    return resolution


def _continues(version: K2vVersion, removal: Removal) -> bool:
    """Whether `version` is the removed one with appends, all of which it still lists."""
    if version.edition != removal.edition:
        return False
    if version.recent and version.recent[0].serial <= removal.clock.get(
        version.recent[0].writer, 0
    ):
        return True
    # Files that only appends have made all have the empty edition.
    return bool(version.edition) and len(version.recent) < RECENT_APPENDS


def _emptied(version: K2vVersion) -> K2vVersion:
    """What an append starts from where there is no file."""
    return K2vVersion(version.format, version.path, version.id, version.mtime_ns, version.host, ())


async def _without_removed_bytes(
    version: K2vVersion, removals: Sequence[Removal], blobs: Blobs
) -> Resolution:
    """More appends raced the removal than a version lists, so the bytes must tell."""
    removal = max(removals, key=lambda removal: (removal.time, removal.id))
    size = sum(part.size for part in removal.parts)
    if (
        version.edition != removal.edition
        or len(version.recent) < RECENT_APPENDS
        or not 0 < size < version.size
    ):
        return Resolution(version)
    shared = shared_parts(removal.parts, version.parts)
    try:
        old, new = (
            await blobs.load(removal.parts[shared:]),
            await blobs.load(version.parts[shared:]),
        )
    except Conflict:  # The removed content has been collected.
        return Resolution(version)
    if not new.startswith(old):
        return Resolution(version)
    ref = Ref(derived_id(version.id, removal.id), len(new) - len(old))
    rest = replace(_emptied(version), id=ref.id, parts=(ref,), clock=version.clock)
    # It lists the same appends, so that a later version of the writer's can be joined to it.
    rest = replace(rest, recent=version.recent, edition=ref.id, lineage=("", version.edition))
    return Resolution(rest, blobs={ref: new[len(old) :]})


def shared_parts(one: Sequence[Ref], two: Sequence[Ref]) -> int:
    """How many parts both start with."""
    unequal = (index for index, (a, b) in enumerate(zip(one, two, strict=False)) if a != b)
    return next(unequal, min(len(one), len(two)))


def _join_appends(one: K2vVersion, two: K2vVersion) -> K2vVersion | None:
    """Join versions of which one has nothing that the other lacks, except appends."""
    options = []
    for trunk, branch in ((one, two), (two, one)):
        if branch.edition != trunk.edition and branch.edition not in trunk.lineage:
            continue
        missing = [a for a in branch.recent if a.serial > trunk.clock.get(a.writer, 0)]
        if not missing:
            return trunk
        # If even the oldest that it remembers is missing, there may be more.
        if len(branch.recent) < RECENT_APPENDS or missing[0] != branch.recent[0]:
            options.append(with_appends(trunk, missing))
    if not options:
        return None
    mtime_ns = max(one.mtime_ns, two.mtime_ns)
    return replace(options[0], id=derived_id(one.id, two.id), mtime_ns=mtime_ns)


def _unrivalled(one: K2vVersion, two: K2vVersion) -> K2vVersion | None:
    """The other version, if one is a new and empty file. One that was emptied is a rival."""
    for empty, other in ((two, one), (one, two)):
        is_new = not empty.edition or (empty.parent == () and not any(empty.lineage[:1]))
        if is_new and not empty.size:
            return other
    return None


def _nearest_to_the_fork(one: K2vVersion, two: K2vVersion) -> K2vVersion | None:
    """The one whose parent both come from, if there is one."""
    if one.lineage[:1] == two.lineage[:1]:
        if one.parent is None or two.parent is None:
            return None
        return min(one, two, key=lambda version: sum(part.size for part in version.parent or ()))
    for near, far in ((two, one), (one, two)):
        # An append that only `near` knows may be in its parent, and would seem to be removed.
        knows_its_appends = all(far.clock.get(w, 0) >= serial for w, serial in near.clock.items())
        if any(near.lineage[:1]) and near.lineage[0] in far.lineage and knows_its_appends:
            return near
    return None


async def _join_edits(resolution: Resolution, two: K2vVersion, blobs: Blobs) -> K2vVersion | None:
    one = resolution.winner
    if max(one.size, two.size) > MERGE_LIMIT:
        return one if one.parts == two.parts else None

    async def text(parts: Sequence[Ref]) -> bytes:
        merged = [resolution.blobs[ref] for ref in parts[:1] if ref in resolution.blobs]
        return b"".join(merged) + await blobs.load(parts[len(merged) :])

    nearest = _nearest_to_the_fork(one, two)
    base = nearest.parent if nearest else None
    try:
        ours, theirs = await text(one.parts), await text(two.parts)
        merged = ours if ours == theirs else None
        if merged is None and base is not None:
            merged = await trio.to_thread.run_sync(merge, await text(base), ours, theirs, one.path)
    except Conflict:  # The common ancestor has been collected.
        return None
    if merged is None:
        return None
    edition = derived_id(one.id, two.id)
    ref = Ref(edition, len(merged))
    resolution.blobs[ref] = merged
    # It keeps their parent, so that a third edit of that parent can be merged in as well.
    lineage = (*(nearest or one).lineage[:1], one.edition, two.edition, *one.lineage, *two.lineage)
    return replace(
        one,
        id=edition,
        edition=edition,
        mtime_ns=max(one.mtime_ns, two.mtime_ns),
        parts=(ref,) if merged else (),
        lineage=tuple(dict.fromkeys(lineage))[: 2 * LINEAGE],
        parent=base,
        clock=_joined_clock(one.clock.items(), two.clock.items()),
        recent=(),
    )
