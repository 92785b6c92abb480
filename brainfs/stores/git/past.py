"""The branch's commits as the history of a store that remembers."""

import hashlib
from collections.abc import Mapping, Sequence

from brainfs.stores.base import MIB, in_groups
from brainfs.stores.git.copy import Copy
from brainfs.stores.git.index import Index, Version
from brainfs.stores.past import PastPage, Remembered, Stretch
from brainfs.stores.paths import SIDECAR

_PAGE_VERSIONS, _PAGE_BYTES = 2000, 16 * MIB
# A larger version is listed without its content.
_LARGEST = 64 * MIB


async def page(index: Index, copy: Copy, after: int) -> PastPage:
    history, last = index.history, index.last
    versions = next(in_groups(index.since(after, _PAGE_VERSIONS), _PAGE_VERSIONS, _PAGE_BYTES), [])
    end = versions[-1].number or 0 if versions else after
    versions = [one for one in versions if one.path != SIDECAR]
    small = (one for one in versions if one.size <= _LARGEST)
    follows = {commit: index.follows_loss(commit) for commit in {one.made_by for one in versions}}
    blobs = {blob for one in small for blob in (one.blob, one.earlier) if blob}
    contents = await copy.read_many(blobs)
    items = [_remembered(one, contents, follows[one.made_by]) for one in versions]
    return PastPage(history, index.horizon, items, end, end < last)


def _remembered(
    version: Version, contents: Mapping[str, bytes], follows: bool | None
) -> Remembered:
    new, old = contents.get(version.blob), contents.get(version.earlier)
    has_grown = bool(new and old and new.startswith(old))
    return Remembered(
        version.number or 0,
        version.path,
        version.time,
        "append" if has_grown else version.action,
        version.size,
        digest=_digest(new),
        onto=_digest(old if has_grown else None),
        other=version.other,
        author=version.author or None,
        reason=version.reason or None,
        tag=version.entry.tag if version.blob else "",
        follows_loss=follows,
    )


def _digest(content: bytes | None) -> str:
    return "" if content is None else hashlib.sha256(content).hexdigest()[:32]


async def read(index: Index, copy: Copy, parts: Sequence[Stretch]) -> list[bytes | None]:
    """A short stretch may be the end of a long log, so only some versions are held at a time."""
    wanted = [(part, one) for part in parts for one in index.since(part.version - 1, 1)]
    found: dict[Stretch, bytes] = {}
    for group in in_groups(wanted, _PAGE_VERSIONS, _PAGE_BYTES, lambda pair: pair[1].size):
        contents = await copy.read_many({one.blob for _, one in group if one.blob})
        for part, one in group:
            if one.blob in contents:
                found[part] = contents[one.blob][part.offset : part.offset + part.length]
    return [found.get(part) for part in parts]
