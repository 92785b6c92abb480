"""The brain as the folder sees and changes it.

Only `load` waits. So the brain cannot change between a look, a decision and the change that
follows, which is why this uses the engine's view and writer, as the mount does.
"""

import stat
from collections.abc import Callable, Iterable, Iterator

from msgspec.structs import replace

from brainfs.engine.journal.agreed import FolderRows, PathState, Swap
from brainfs.engine.journal.attributes import NewAttributes
from brainfs.engine.journal.merging import conflict_name, is_binary, merge_blobs
from brainfs.engine.journal.metadata import with_execute
from brainfs.engine.journal.records import Base, Content
from brainfs.engine.journal.symlinks import SymlinkGuard
from brainfs.engine.journal.writer import Move
from brainfs.engine.parts import Engine
from brainfs.engine.replica.blobs import EMPTY, Blob, Body
from brainfs.engine.sending.troubles import Damaged
from brainfs.folder.decide import is_edit_of, newest_seen
from brainfs.folder.ledger import FOLDER, Ledger, digest_of
from brainfs.folder.troubles import NotYet, Unsyncable
from brainfs.stores.paths import ancestors, join
from brainfs.text.merge import MERGE_LIMIT

# The folder hands over whole files, and has already waited for a save's steps.
_DELAY = 0.0


class BrainSide:
    """Each change is one entry in the journal, together with the rows that it is given."""

    def __init__(self, engine: Engine, ledger: Ledger) -> None:
        self.engine = engine
        self.view = engine.view
        self._writer = engine.writer
        self._ledger = ledger
        self._guard = SymlinkGuard(engine.view, engine.overlay, engine.look)

    def walk(self, top: str, enter: Callable[[str], bool]) -> Iterator[str]:
        """The paths below `top`, but for those in a folder that `enter` refuses."""
        stack = [top]
        while stack:
            if self.view.kind(folder := stack.pop()) == "dir" and enter(folder):
                for name in self.view.names(folder):
                    yield (path := join(folder, name))
                    if not self.view.tree.file(path) or self.view.is_unsent(path):
                        stack.append(path)

    def has_content_of(self, path: str, agreed: PathState | None) -> bool:
        """Whether the listing alone shows that."""
        if not (agreed and agreed.entry) or self.view.is_unsent(path):
            return False
        return agreed.entry == self.view.tree.file(path)

    def mode(self, path: str) -> int:
        info = self.view.stat(path)
        return info.mode & 0o777 if info else 0

    async def load(self, paths: Iterable[str]) -> dict[str, object]:
        """Get ready to `look` at these, for as long as the result is kept. It has their errors."""
        origins, links = {}, {}
        for path in paths:
            kind, agreed = self.view.kind(path), self._ledger.agreed.get(path)
            if kind == "file" and not self.has_content_of(path, agreed):
                if origin := self.view.origin(path):
                    origins[origin] = path
            elif kind == "link" and (link := self.view.link(path)):
                links[path] = link
        loaded = await self.engine.replica.load_many(origins)
        results: dict[str, object] = {origins[origin]: one for origin, one in loaded.items()}
        for path, link in links.items():
            # A link that leads out is refused only where it would have to be made.
            results[path] = link.target if await self._guard.may_follow(path, link) else None
        return results

    def look(self, path: str, agreed: PathState | None) -> PathState | None:
        kind = self.view.kind(path)
        if kind == "link" and (link := self.view.link(path)):
            return PathState("link", link.target)
        if kind != "file":
            return FOLDER if kind == "dir" else None
        executable = self.view.is_executable(path)
        if agreed and self.has_content_of(path, agreed):
            return PathState("file", agreed.digest, executable, agreed.blob, entry=agreed.entry)
        body = self.view.body(path)
        # An append that is on its way may or may not be in what the store last showed.
        is_landing = path in self.engine.overlay.busy and self.view.origin(path) is not None
        if not isinstance(body, Body) or is_landing:
            raise self.engine.connection.problem or NotYet
        # A power cut can spoil the state folder, and that must never reach the disk.
        if body.head.is_spoilt or body.tail.is_spoilt:
            if cached := self.engine.replica.cached(path):
                cached.unverified = True
            raise Damaged if self.view.is_unsent(path) else NotYet
        blob, cached = self.view.flatten(body), self.engine.replica.cached(path)
        is_certain = cached and cached.settled and not self.view.is_unsent(path)
        digest = agreed.digest if agreed and blob == agreed.blob else digest_of(blob)
        entry = cached.entry if cached and is_certain else None
        return PathState("file", digest, executable, blob, entry=entry)

    def _check(self, path: str) -> None:
        if self.engine.settings.read_only:
            raise Unsyncable("it was changed here, and the folder is attached read-only")
        self.engine.check_name(path)
        for above in ancestors(path):
            if self.view.kind(above) not in (None, "dir"):
                raise Unsyncable(f"{above!r} is not a folder in the brain")

    def create(self, path: str, state: PathState, mode: int, rows: FolderRows) -> None:
        """`path` is free, or has a link that a link replaces."""
        self._check(path)
        kind = {"file": stat.S_IFREG, "link": stat.S_IFLNK, "folder": stat.S_IFDIR}[state.kind]
        target = state.digest if state.kind == "link" else None
        mode = with_execute(mode) if state.executable else mode & ~0o111 if state.blob else mode
        attr = self._writer.attributes.new(path, kind | mode, target=target)
        with self._ledger.along_with(rows):
            self._writer.add(path, attr, state.blob)
        if state.blob:
            self.engine.pending.add(path, _DELAY)

    def keep_beside(self, path: str, state: PathState, mode: int, rows: FolderRows) -> str:
        """Create `state` under a conflict name for `path`, and return that name."""
        self.create(name := self.conflict_name(path), state, mode, rows)
        return name

    def conflict_name(self, path: str) -> str:
        return conflict_name(self.view, self.engine.overlay, self.engine.pool, path)

    def start_of(
        self, path: str, agreed: PathState, saved: Blob, *, is_unread: bool
    ) -> Blob | None:
        """The content that a save on the disk was made from.

        It is the agreed one unless nobody has read that. A save that puts an earlier version
        back, or keeps no line of the version before, replaces the file as on any disk.
        """
        versions = [*agreed.earlier, agreed.blob or EMPTY]
        is_known = all(one.size <= MERGE_LIMIT for one in (*versions, saved))
        is_seen, start = True, agreed.blob
        if agreed.earlier and is_known and all(one.intact() for one in versions):
            texts, text = [one.whole() for one in versions], saved.whole()
            seen = newest_seen(texts, text)
            is_seen = seen == len(versions) - 1
            is_edit = not is_seen and text not in texts and is_edit_of(texts[seen], text)
            if is_unread and is_edit and not self._writer.rebaser.past(path, saved):
                is_seen, start = True, versions[seen]
        self.view.record_read(path, is_seen)  # If not, `status` tells of the words that go.
        return start

    def save(
        self, path: str, start: Blob | None, ours: Blob, theirs: Blob, rows: FolderRows
    ) -> bool:
        """Make the change from `start` to `ours` in the file, which holds `theirs`.

        False, with nothing done, if the two cannot be merged.
        """
        self._check(path)
        engine, view = self.engine, self.view
        if start and _is_append(start, ours) and theirs.ends_line():
            with self._ledger.along_with(rows):
                self._writer.append(path, ours.read(start.size, ours.size))
            engine.pending.add(path, _DELAY)
            return True
        is_plain = start is not None and start.same_bytes(theirs)
        merged = ours if is_plain else merge_blobs(engine.pool, path, start, ours, theirs)
        if merged is None:
            return False
        if merged.same_bytes(theirs):
            self._ledger.store(rows)
            return True
        entry = None if view.is_unsent(path) else view.tree.file(path)
        shown = view.version(path, Body(theirs), entry)
        self._writer.begin(path, merged)
        try:
            with self._ledger.along_with(rows):
                self._writer.save(path, shown)
        except OSError:
            self._writer.abandon(path)
            raise
        if not merged.same_bytes(ours):
            engine.followers.on_merged(path, ours)
        engine.pending.add(path, _DELAY)
        return True

    def set_executable(self, path: str, executable: bool, rows: FolderRows) -> None:
        self._check(path)
        mode = with_execute(self.mode(path)) if executable else self.mode(path) & ~0o111
        self.engine.followers.prepare_chmod(path)
        with self._ledger.along_with(rows):
            self._writer.attributes.set(path, NewAttributes(mode=mode))
        self.engine.followers.record_chmod(path)

    def delete(self, path: str, rows: FolderRows) -> None:
        self._check(path)
        with self._ledger.along_with(rows):
            self._writer.delete(path)

    def rename(self, source: str, target: str, rows: FolderRows) -> None:
        self._check(target)
        with self._ledger.along_with(rows):
            self._writer.rename(source, target, Move())

    def unsent_blobs(self, swaps: Iterable[Swap]) -> list[Blob]:
        """Those that must be safe from a power cut before the files that these displace may go."""
        changes = self.engine.overlay.changes
        unsent, blobs = {change.data for change in changes.values()}, []
        for swap in swaps:
            blobs += [changes[swap.path].data] if swap.path in changes else []
            blobs += [swap.old.blob] if swap.old and swap.old.blob in unsent else []
        return [blob for blob in blobs if blob]

    def damaged(self) -> list[str]:
        """The paths whose unsent content a power cut has spoilt."""
        overlay, troubles = self.engine.overlay, self.engine.pending.troubles
        paths = (path for path, one in troubles.items() if isinstance(one.error, Damaged))
        return [path for path in paths if path in overlay.changes and path not in overlay.busy]

    def mend(self, path: str, state: PathState) -> None:
        """Queue the disk's file in place of a damaged change. If in doubt, both are kept."""
        overlay = self.engine.overlay
        old = overlay.changes[path]
        base = old.base if old.origin is None else Base(None)
        if base and base.blob and not base.blob.intact():
            base = replace(base, blob=None)
        with self._ledger.along_with(FolderRows({path: replace(state, stamp=None)})):
            overlay.apply({path: overlay.revise(path, Content(None, state.blob), base)})
        self.engine.pending.renew(path, _DELAY)


def _is_append(old: Blob, new: Blob) -> bool:
    """Whether `new` is the text `old` with lines added at its end."""
    if not old.size < new.size <= old.size + MERGE_LIMIT or is_binary(new):
        return False
    return old.ends_line() and new.ends_line() and new.starts_with(old)
