"""Turns a program's new content into a change, given the version that the program started from.

A save is merged only with changes that its writer cannot have seen. One that puts an earlier
version back is not merged at all.

What the store got in the meantime is merged when the change is sent. What other programs on this
mount did, and is not sent yet, is merged here, since the new change takes the place of theirs.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from cachetools import LRUCache

from brainfs.engine.journal.merging import conflict_name, merge_blobs
from brainfs.engine.journal.records import Base, Change, Content
from brainfs.engine.journal.version import Version, is_tracked
from brainfs.engine.journal.view import View
from brainfs.engine.replica.blobs import EMPTY, Blob, Body
from brainfs.stores.base import ends_with
from brainfs.text.merge import MERGE_LIMIT

_MOST_REMOVALS = 256


class _RecentRemoval(NamedTuple):
    """An editor moves a file to its backup name just before it writes the new one."""

    by: int
    # What was unsent at the path.
    content: Content | None


class Rebased(NamedTuple):
    """A save, restated as a change of what its path holds now."""

    content: Content
    base: Base | None
    # The new content, as a conflict copy, if it could not be merged.
    copies: dict[str, Change]
    # What the program's next edit starts from.
    version: Version
    # It replaces what the file holds, though its program had not seen that.
    overrides: bool = False

    @property
    def written(self) -> Blob:
        assert self.version.body
        return self.version.body.head

    @property
    def is_merged(self) -> bool:
        """Whether it was merged with other unsent changes. Those of the store come later."""
        return self.content.data != self.written


def _same_version(one: Base | None, two: Base | None) -> bool:
    if one is None or two is None:
        return one is two
    if one.blob and two.blob:
        return Body(one.blob).fingerprint == Body(two.blob).fingerprint
    return one.entry == two.entry


def _is_unrelated(start: Version, data: Blob) -> bool:
    """Whether `data` keeps none of the several lines of `start`."""
    if start.body is None or max(start.body.size, data.size) > MERGE_LIMIT:
        return False
    lines = set(filter(bytes.strip, start.body.read(0, MERGE_LIMIT).splitlines()))
    return len(lines) > 1 and lines.isdisjoint(data.whole().splitlines())


class Rebaser:
    """Decides what each save on this machine is a change from. It changes nothing itself."""

    def __init__(self, view: View) -> None:
        # Says whether some bytes were ever a version of a file. History knows, where it is kept.
        self.past: Callable[[str, Blob], bool] = lambda path, data: False
        self._view = view
        self._overlay = view.overlay
        self._pool = view.pool
        self._removals: LRUCache[str, _RecentRemoval] = LRUCache(_MOST_REMOVALS)

    def record_removal(self, path: str, by: int) -> None:
        """The writer `by` is about to delete `path`, or to rename it."""
        change = self._overlay.changes.get(path)
        content = change.content if change else None
        if content and content.origin not in (None, path):
            # Once the move has been sent, its source may come to hold another file.
            body = self._view.body_of(path, content)
            content = Content(None, self._view.flatten(body)) if body else None
        self._removals[path] = _RecentRemoval(by, content)

    def record_new_file(self, path: str) -> None:
        self._removals.pop(path, None)

    def forget_removals(self, is_meant: Callable[[str], bool]) -> None:
        for path in list(filter(is_meant, self._removals)):
            del self._removals[path]

    def still_counts(self, path: str, by: int) -> bool:
        """Whether a new file at `path` goes on from a file that was read there."""
        removal = self._removals.get(path)
        if removal is None or self._view.kind(path) or path in self._overlay.changes:
            return True
        return removal.by == by and removal.content is not None

    def rebase(
        self, path: str, start: Version | None, data: Blob, change: Change | None
    ) -> Rebased:
        """The save of `data`, in place of the unsent `change`.

        Without a `start`, its program knew no version, so it goes on from the one that was shown.
        """
        stored = self._view.stored(path, blind=True)
        seen = self._view.version(path, Body(data))
        result = as_shown = Rebased(
            Content(None, data), change.base if change else stored, {}, seen
        )
        if start:
            result = self._from(path, start, data, change)
        is_merged = result.content.data != data or not _same_version(result.base, stored)
        if not is_merged or not is_tracked(path):
            return result
        if self._puts_back(path, start, data, change):
            return as_shown._replace(base=stored, overrides=True)
        if start and start.is_borrowed and _is_unrelated(start, data):
            return as_shown._replace(overrides=True)
        return result

    def _puts_back(
        self, path: str, start: Version | None, data: Blob, change: Change | None
    ) -> bool:
        if start is None or start.fingerprint != Body(data).fingerprint:
            return self.past(path, data)
        # A filter that finds nothing to change means to leave the file as it is.
        is_shown = bool(change and change.data and change.data.same_bytes(data))
        return start.is_written or not (is_shown or start.is_overtaken)

    def _from(self, path: str, start: Version, data: Blob, change: Change | None) -> Rebased:
        start = self._as_read(start, data)
        unsent = change.content if change else None
        removal = self._removals.get(path)
        if unsent is None and removal and (change or not self._view.stored(path)):
            unsent = removal.content
            if not (change and change.base):  # The store never had the file, or has it no more.
                unsent = unsent if unsent and unsent.origin is None else None
                return self._onto_unsent(path, start, data, unsent, None)
        if unsent is None or unsent.origin == path:
            return self._onto_stored(path, start, data, (unsent and unsent.data) or EMPTY)
        return self._onto_unsent(path, start, data, unsent, change.base if change else None)

    def _as_read(self, start: Version, data: Blob) -> Version:
        """`start`, with those lines that were appended while it was open and that `data` has."""
        old, grown = start.body, start.grown
        if not (old and grown and grown.body) or max(grown.body.size, data.size) > MERGE_LIMIT:
            return start
        kept = Counter(data.whole().splitlines()) - Counter(old.read(0, old.size).splitlines())
        taken = b""
        for line in grown.body.read(old.size, MERGE_LIMIT).splitlines(keepends=True):
            kept[text := line.rstrip(b"\r\n")] -= 1
            if kept[text] < 0:
                break
            taken += line
        body = Body(self._pool.extend(self._view.flatten(old), taken))
        appended = min(start.appended + len(taken), grown.appended)
        return Version(body, body.fingerprint, None, appended) if taken else start

    def _split(self, path: str, start: Version, data: Blob, appended_at: int) -> tuple[Blob, Blob]:
        """`data` without what was appended to it after `start` was read, and that part."""
        cut = max(data.size - (self._view.appended[path] - start.appended), appended_at)
        return data.head(cut), self._pool.concat(EMPTY, data, cut)

    def _result(
        self, start: Version, data: Blob, merged: Blob, unseen: Blob, base: Base | None
    ) -> Rebased:
        content = Content(
            None, self._pool.concat(merged, unseen), merged.size if unseen.size else None
        )
        body = Body(data)
        return Rebased(content, base, {}, Version(body, body.fingerprint, None, start.appended))

    def _onto_stored(self, path: str, start: Version, data: Blob, tail: Blob) -> Rebased:
        """Nothing is unsent but the appended `tail`, of which the program may have seen a part."""
        seen, unseen = self._split(path, start, tail, 0)
        blob = self._view.flatten(start.body) if start.body else None
        if blob and seen.size and ends_with(blob, seen):
            blob = blob.head(blob.size - seen.size)
        stored = self._view.stored(path)
        fingerprint = Body(blob).fingerprint if blob else start.fingerprint
        if not (stored and stored.blob and Body(stored.blob).fingerprint == fingerprint):
            stored = Base(start.entry, blob)
        return self._result(start, data, data, unseen, stored)

    def _onto_unsent(
        self, path: str, start: Version, data: Blob, unsent: Content | None, base: Base | None
    ) -> Rebased:
        body = self._view.body_of(path, unsent) if unsent else None
        if unsent is None or body is None:
            return self._result(start, data, data, EMPTY, base)
        whole = self._view.flatten(body)
        appended_at = body.head.size if unsent.origin else unsent.appended_at
        theirs, unseen = self._split(
            path, start, whole, whole.size if appended_at is None else appended_at
        )
        if Body(theirs).fingerprint == start.fingerprint:
            return self._result(start, data, data, unseen, base)
        old = self._view.flatten(start.body) if start.body else None
        if merged := merge_blobs(self._pool, path, old, data, theirs):
            return self._result(start, data, merged, unseen, base)
        name = conflict_name(self._view, self._overlay, self._pool, path)
        copy = self._overlay.revise(name, Content(None, data), None)
        return self._result(start, data, theirs, unseen, base)._replace(copies={name: copy})
