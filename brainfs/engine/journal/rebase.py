"""Turns a save into a change of what its path holds now, in the way that `rule` decides.

What the store got in the meantime is merged when the change is sent. What other programs on this
machine did, and is not sent yet, is merged here, since the new change takes the place of theirs.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from cachetools import LRUCache

from brainfs.engine.data.blobs import EMPTY, Blob
from brainfs.engine.data.version import Author, Knew, Version, flatten, is_tracked
from brainfs.engine.journal.merging import merge_blobs
from brainfs.engine.journal.records import Base, Change, Content, Replaced
from brainfs.engine.journal.rule import Present, Ruling, Way, judge
from brainfs.engine.journal.traces import drops_words
from brainfs.engine.journal.view import View
from brainfs.stores.base import ends_with
from brainfs.text.merge import MERGE_LIMIT

_MOST_REMOVALS = 256


class _Removal(NamedTuple):
    """An editor moves a file to its backup name just before it writes the new one."""

    by: Author
    # What the path showed, and what of that was unsent.
    present: Present
    content: Content | None


class Save(NamedTuple):
    """A save that has been begun."""

    knew: Knew
    by: Author
    # From a folder: what the path holds in the brain.
    onto: Blob | None = None


class Rebased(NamedTuple):
    """A save, restated as a change of what its path holds now."""

    content: Content
    base: Base | None
    # It could not be merged, so `content` lacks it and it needs a conflict copy.
    is_conflict: bool = False
    # What the save replaces, though its writer may not have seen it.
    replaced: tuple[Replaced, ...] = ()
    ruling: Ruling = Ruling(Way.EDIT)


def _same_base(one: Base | None, two: Base | None) -> bool:
    if one is None or two is None:
        return one is two
    if one.blob and two.blob:
        return Version(one.blob).fingerprint == Version(two.blob).fingerprint
    return one.entry == two.entry


class Rebaser:
    """Gathers the facts for the rule, and follows its ruling. It changes no path itself."""

    def __init__(self, view: View, had: Callable[[str, Blob], bool]) -> None:
        """`had` says whether some bytes were ever a version of a file."""
        self._had = had
        self._view = view
        self._overlay = view.overlay
        self._pool = view.pool
        self._removals: LRUCache[str, _Removal] = LRUCache(_MOST_REMOVALS)
        # The former names of the files that have lately been renamed.
        self._moved_from: LRUCache[str, str] = LRUCache(_MOST_REMOVALS)

    def record_removal(self, path: str, by: Author, target: str | None = None) -> None:
        """`path` is about to be deleted, or renamed to `target`."""
        change = self._overlay.changes.get(path)
        present, content = self._present(path, Knew(), change), change.content if change else None
        if content and content.origin not in (None, path):
            # Once the move has been sent, its source may come to hold another file.
            content = (
                Content(None, flatten(self._pool, present.version)) if present.version else None
            )
        self._removals[path] = _Removal(by, present, content)
        self._moved_from.pop(path, None)
        if target:
            self._moved_from[target] = path

    def record_new_file(self, path: str) -> None:
        self._removals.pop(path, None)

    def forget_removals(self, is_meant: Callable[[str], bool]) -> None:
        for path in list(filter(is_meant, self._removals)):
            del self._removals[path]

    def starts_anew(self, path: str, by: Author) -> bool:
        """Whether a new file at `path` is another one than that which was removed there."""
        removal = self._removals.get(path)
        if removal is None or self._view.kind(path) or path in self._overlay.changes:
            return False
        return removal.by.number != by.number or removal.content is None

    def rebase(self, path: str, data: Blob, save: Save, change: Change | None) -> Rebased:
        """The save of `data`, in place of the unsent `change`."""
        knew = save.knew
        if knew.grown:
            knew = knew._replace(versions=(*knew.versions[:-1], self._as_read(knew, data)))
        present = self._present(path, knew, change)
        ruling = judge(
            Version(data), knew, present, lambda: is_tracked(path) and self._had(path, data)
        )
        stored = self._view.stored(path, blind=True)
        if save.onto:
            result = self._from_disk(path, ruling.start or present.version, data, save.onto)
        elif ruling.start:
            result = self._from(path, ruling.start, data, change)
        else:
            is_shown = change is not None and ruling.way is not Way.PUT_BACK
            result = Rebased(Content(None, data), change.base if change and is_shown else stored)
        replaced = self._replaced(path, ruling, present)
        if ruling.way is Way.PUT_BACK and present.is_stale and change and stored:
            replaced.append(Replaced(change.base.blob if change.base else None, stored.blob))
        dropped = tuple(one for one in replaced if drops_words(one, data))
        return result._replace(replaced=dropped, ruling=ruling)

    def deleting(self, path: str, knew: Knew) -> tuple[Replaced, ...]:
        """What a deletion replaces, though whoever deletes may not have seen it."""
        if not knew.versions:
            return ()
        present = self._present(path, knew, self._overlay.changes.get(path))
        replaced = self._replaced(path, judge(None, knew, present, bool), present)
        # A backup's words are not lost if the file that was written in its place has them.
        successor = self._view.body(self._moved_from.get(path, "")) if replaced else None
        kept = flatten(self._pool, successor) if isinstance(successor, Version) else None
        return tuple(one for one in replaced if drops_words(one, kept))

    def _present(self, path: str, knew: Knew, change: Change | None) -> Present:
        view = self._view
        if knew.through == "anyone":  # A folder shows its disk, which may be behind the brain.
            shown = (*knew.versions, *knew.unread)[-1]
            is_unread = bool(knew.unread)
            return Present(shown, None, knew.is_news or is_unread, is_unread, knew.is_news)
        content, entry = change.content if change else Content(path), view.tree.file(path)
        is_stale = change is not None and not _same_base(change.base, view.stored(path))
        if change and content is None and (removal := self._removals.get(path)):
            return removal.present._replace(is_stale=is_stale)
        version = view.body_of(path, content) if content else None
        if entry is None or content != Content(path):
            return Present(version and version.let_go(), is_stale=is_stale)
        facts = view.is_foreign(entry), not view.is_read(path), path in view.news, is_stale
        return Present(version and version.let_go(), entry, *facts)

    def _replaced(self, path: str, ruling: Ruling, present: Present) -> list[Replaced]:
        text = ruling.start or present.version
        if not (ruling.has_trace and is_tracked(path)) or (text and text.size > MERGE_LIMIT):
            return []
        if text is None and present.entry is None:
            return []
        return [Replaced(self._bytes_of(ruling.seen), self._bytes_of(text))]

    def _bytes_of(self, version: Version | None) -> Blob | None:
        return flatten(self._pool, version) if version and version.has_bytes else None

    def _as_read(self, knew: Knew, data: Blob) -> Version:
        """The last version, with those lines of its growth that `data` has."""
        start, grown = knew.versions[-1], knew.grown
        if not (grown and start.has_bytes) or max(grown.size, data.size) > MERGE_LIMIT:
            return start
        kept = Counter(data.whole().splitlines()) - Counter(start.whole().splitlines())
        taken = b""
        for line in grown.read(start.size, MERGE_LIMIT).splitlines(keepends=True):
            kept[text := line.rstrip(b"\r\n")] -= 1
            if kept[text] < 0:
                break
            taken += line
        if not taken:
            return start
        read = self._pool.extend(flatten(self._pool, start), taken)
        return Version(read, appended=min(start.appended + len(taken), grown.appended))

    def _from_disk(self, path: str, start: Version | None, data: Blob, theirs: Blob) -> Rebased:
        """A folder's version says nothing of what is unsent, so it is merged with all at once."""
        view, change, base = self._view, self._overlay.changes.get(path), self._bytes_of(start)
        is_plain = base is not None and base.same_bytes(theirs)
        merged = data if is_plain else merge_blobs(self._pool, path, base, data, theirs)
        if merged and not merged.same_bytes(theirs):
            now = Version(
                theirs, EMPTY, None if change else view.tree.file(path), view.appended[path]
            )
            return self._from(path, now, merged, change)
        unsent = change.content if change and change.content else Content(path)
        return Rebased(unsent, self._view.base(path), is_conflict=merged is None)

    def _from(self, path: str, start: Version, data: Blob, change: Change | None) -> Rebased:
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

    def _split(self, path: str, start: Version, data: Blob, appended_at: int) -> tuple[Blob, Blob]:
        """`data` without what was appended to it after `start` was read, and that part."""
        cut = max(data.size - (self._view.appended[path] - start.appended), appended_at)
        return data.head(cut), self._pool.concat(EMPTY, data, cut)

    def _followed_by(self, text: Blob, appended: Blob) -> Content:
        return Content(
            None, self._pool.concat(text, appended), text.size if appended.size else None
        )

    def _onto_stored(self, path: str, start: Version, data: Blob, tail: Blob) -> Rebased:
        """Nothing is unsent but the appended `tail`, of which the writer may have seen a part."""
        seen, unseen = self._split(path, start, tail, 0)
        blob = self._bytes_of(start)
        if blob and seen.size and ends_with(blob, seen):
            blob = blob.head(blob.size - seen.size)
        stored = self._view.stored(path)
        fingerprint = Version(blob).fingerprint if blob else start.fingerprint
        if not (stored and stored.blob and Version(stored.blob).fingerprint == fingerprint):
            stored = Base(None if start.tail.size else start.entry, blob)
        return Rebased(self._followed_by(data, unseen), stored)

    def _onto_unsent(
        self, path: str, start: Version, data: Blob, unsent: Content | None, base: Base | None
    ) -> Rebased:
        now = self._view.body_of(path, unsent) if unsent else None
        if unsent is None or now is None:
            return Rebased(Content(None, data), base)
        whole = flatten(self._pool, now)
        appended_at = now.head.size if unsent.origin else unsent.appended_at
        theirs, unseen = self._split(
            path, start, whole, whole.size if appended_at is None else appended_at
        )
        merged: Blob | None = data
        if Version(theirs).fingerprint != start.fingerprint:
            merged = merge_blobs(self._pool, path, self._bytes_of(start), data, theirs)
        return Rebased(self._followed_by(merged or theirs, unseen), base, merged is None)
