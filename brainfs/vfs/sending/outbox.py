"""The queue as people meet it: waiting for it, looking at it, and dealing with refusals."""

import errno
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import trio
from msgspec.structs import replace

from brainfs.stores.base import MIB
from brainfs.stores.errors import Busy, Invalid, Unavailable, printable
from brainfs.vfs.edits.journal import Journal
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.pending import Pending
from brainfs.vfs.edits.records import Change
from brainfs.vfs.edits.updates import Updates
from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import Queued
from brainfs.vfs.replica.blobs import Blob
from brainfs.vfs.replica.link import Link
from brainfs.vfs.replica.replica import Replica
from brainfs.vfs.sending.uploader import Uploader

# A wait fails when this many rounds that began after it have failed.
_SETBACKS = 2
_LONGEST_BUSY = 30.0


class Outbox:
    def __init__(
        self,
        view: View,
        overlay: Overlay,
        pending: Pending,
        replica: Replica,
        link: Link,
        updates: Updates,
        journal: Journal,
        uploader: Uploader,
    ) -> None:
        self._view = view
        self._overlay = overlay
        self._pending = pending
        self._replica = replica
        self._link = link
        self._updates = updates
        self._journal = journal
        self._uploader = uploader

    def queue(self) -> list[Queued]:
        now = time.time()
        return [
            Queued(change.path, change.action, max(now - change.since, 0), self._refusal(change))
            for change in sorted(self._overlay.unsent(), key=lambda change: change.ticket)
        ]

    def _refusal(self, change: Change) -> str | None:
        error = self._refused_with(change.path)
        return None if error is None else printable(str(error))

    def _refused_with(self, path: str) -> Exception | None:
        """A renamed file's delete shares the fate of its new name."""
        for candidate in (path, self._overlay.successors.get(path, path)):
            trouble = self._pending.troubles.get(candidate)
            if trouble and trouble.refused:
                return trouble.error
        return None

    async def send(
        self, select: Callable[[], Iterable[Change]], answers_for: Callable[[str], bool]
    ) -> None:
        """Send the selected changes, as they are now, and wait until the store has them.

        A refusal is an error if `answers_for` its path, and is passed over if not. After an
        error the changes stay queued, and are safe from a power cut too.
        """
        ticket = self._overlay.ticket

        def waiting() -> list[Change]:
            return [
                change
                for change in select()
                if change.ticket <= ticket
                and (not change.is_noop or self._is_undoing(change))
                and not self._overlay.stays_local(change)
            ]

        self._retry(change.path for change in waiting() if answers_for(change.path))
        done = trio.Event()
        failure: list[Exception] = []

        async def follow() -> None:
            try:
                await self._follow(waiting, answers_for)
            except Exception as error:
                failure.append(error)
            done.set()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(follow)
            try:
                await self._link.wait(done)
            except Unavailable as error:
                failure.append(error)
            nursery.cancel_scope.cancel()
        if failure:
            await self.harden(waiting())
            raise failure[0]

    async def harden(self, changes: Iterable[Change] | None = None) -> None:
        """Make changes, by default all of them, safe from a power cut."""
        changes = self._overlay.changes.values() if changes is None else changes
        blobs = [change.data for change in changes if change.data]
        await trio.to_thread.run_sync(self._journal.harden, blobs)

    async def retry(self, paths: list[str]) -> list[str]:
        """Send refused changes again."""
        chosen = {change.path for change in self.pick(paths, refused=True)}
        chosen.update([self._overlay.successors.get(path, path) for path in chosen])
        changes = self._overlay.changes
        await self.send(lambda: (changes[p] for p in chosen if p in changes), lambda _: True)
        return sorted(chosen)

    def _is_undoing(self, change: Change) -> bool:
        """It does nothing yet, but will have to undo what is in flight."""
        return change.path in self._overlay.busy and change.path not in self._overlay.drafts

    async def _follow(
        self, waiting: Callable[[], list[Change]], answers_for: Callable[[str], bool]
    ) -> None:
        began = trio.current_time()
        setbacks: set[float] = set()
        while True:
            refusals = {change.path: self._refused_with(change.path) for change in waiting()}
            open_paths = [path for path, error in refusals.items() if error is None]
            if not open_paths:
                for path, error in refusals.items():
                    if error and answers_for(path):
                        raise error
                return
            if setback := self._uploader.setback:
                error, when = setback
                if isinstance(error, Busy):
                    if trio.current_time() + error.retry_after - began > _LONGEST_BUSY:
                        raise error
                elif when >= began:
                    setbacks.add(when)
                if len(setbacks) >= _SETBACKS:
                    raise error
            self._pending.hurry(path for path in open_paths if path not in self._overlay.busy)
            self._uploader.poke()
            await self._uploader.progress.wait(trio.current_time() + 0.5)

    def _retry(self, paths: Iterable[str]) -> None:
        for path in paths:
            trouble = self._pending.troubles.get(path)
            if trouble and trouble.refused:
                trouble.refused, trouble.retry_at = False, 0.0

    def pick(self, paths: list[str], *, refused: bool) -> list[Change]:
        """The named changes, or all of them."""
        changes = {
            change.path: change
            for change in self._overlay.unsent()
            if not refused or self._refused_with(change.path)
        }
        for path in paths:
            if path not in changes:
                raise Invalid(f"{path!r} has no {'refused' if refused else 'queued'} change")
        return [changes[path] for path in paths or changes]

    async def export(self, paths: list[str], folder: Path) -> list[str]:
        """Copy queued files into `folder`, never over a file that is there."""
        exported = []
        for change in self.pick(paths, refused=False):
            body = self._view.body(change.path)
            if body is None and change.origin and await self._replica.load(change.origin):
                body = self._view.body(change.path)
            if body is None:
                continue
            await trio.to_thread.run_sync(_copy, self._view.flatten(body), folder / change.path)
            exported.append(change.path)
        return exported

    def discard(self, paths: list[str]) -> list[str]:
        """Give up refused changes. The store's version shows again."""
        overlay = self._overlay
        doomed = {change.path for change in self.pick(paths, refused=True)}
        changes: dict[str, Change | None] = dict.fromkeys(doomed)
        for path in doomed:
            # Undoing half of a rename would leave the file under no name, or under two.
            source = overlay.changes.get(overlay.changes[path].came_from or "")
            if source and source.content is None:
                changes[source.path] = None
            if overlay.changes[path].content is None and path in overlay.successors:
                changes[overlay.successors[path]] = None
        if any(path in overlay.busy or path in overlay.drafts for path in changes):
            raise OSError(errno.EBUSY, "it is being written or sent: try again in a moment")
        attrs = {path: replace(overlay.attr(path), mtime_ns=None) for path in changes}
        overlay.apply(changes, attrs)
        for path in changes:
            self._pending.forget(path)
        self._updates.on_surprises(changes)
        return sorted(changes)


def _copy(blob: Blob, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("xb") as file:
        for offset in range(0, blob.size, MIB):
            file.write(blob.read(offset, MIB))
