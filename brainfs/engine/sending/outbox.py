"""The queue as people meet it: looking at it, and dealing with refusals."""

import errno
import time
from collections.abc import Callable
from pathlib import Path

import trio
from msgspec.structs import replace

from brainfs.engine.data.blobs import Blob
from brainfs.engine.data.report import Queued, Until
from brainfs.engine.data.version import flatten
from brainfs.engine.journal.followups import Displacement, Remark, Unreviewed
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.records import Change
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.view import View
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.waiting import Waiter
from brainfs.stores.base import pieces
from brainfs.stores.errors import Invalid, printable


class Outbox:
    """Lists unsent work for `status`, and retries, exports or discards it when asked to."""

    def __init__(
        self, view: View, pending: Pending, replica: Replica, updates: Updates, waiter: Waiter
    ) -> None:
        self._view = view
        self._overlay = view.overlay
        self._pending = pending
        self._replica = replica
        self._updates = updates
        self._waiter = waiter

    @property
    def backlog(self) -> int:
        """About the length of `queue`, at no cost."""
        return len(self._overlay.changes)

    def queue(self) -> list[Queued]:
        """The unsent changes, then the commits that are unreviewed or have displaced something."""
        followups, now = self._overlay.followups, time.time()
        changes = sorted(self._overlay.unsent(), key=lambda change: change.sequence)
        items = [(c.path, str(c.action), c.since, self._waiter.refusal(c.path)) for c in changes]

        def refusal(key: str) -> Exception | None:
            trouble = self._pending.followup_troubles.get(key)
            return trouble.error if trouble and trouble.refused else None

        for key, commit in followups.of(Unreviewed).items():
            items += [(path, "check", commit.since, refusal(key)) for path in sorted(commit.paths)]
        for key, displacement in followups.of(Displacement).items():
            items.append((displacement.path, "rescue", displacement.since, refusal(key)))
        return [
            Queued(path, action, max(now - since, 0), printable(str(error)) if error else None)
            for path, action, since, error in items
        ]

    def dismiss(self, path: str) -> None:
        """Stop listing a revived file as a conflict."""
        remarks = self._overlay.followups.of(Remark).items()
        keys = [key for key, r in remarks if r.path == path and r.kind == "revived"]
        self._overlay.apply({}, followups=dict.fromkeys(keys))

    def forget_commits(self, is_meant: Callable[[str], bool]) -> None:
        """Drop what `status` would say of these paths' commits."""
        keys = [key for key, r in self._overlay.followups.of(Remark).items() if is_meant(r.path)]
        self._overlay.apply({}, followups=dict.fromkeys(keys))

    def remarks(self, kind: str) -> dict[str, float]:
        """The paths that have a remark of this kind from the last 30 days, and its time."""
        remarks, oldest = self._overlay.followups.of(Remark).values(), time.time() - 30 * 24 * 3600
        return {r.path: r.since for r in remarks if r.kind == kind and r.since > oldest}

    async def retry(self, paths: list[str]) -> list[str]:
        """Send refused changes again."""
        chosen = {change.path for change in self.pick(paths, refused=True)}
        chosen.update([self._overlay.successors.get(path, path) for path in chosen])
        changes = self._overlay.changes
        await self._waiter.send(
            lambda: (changes[p] for p in chosen if p in changes), lambda _: True, Until.CHECKED
        )
        return sorted(chosen)

    def pick(self, paths: list[str], *, refused: bool) -> list[Change]:
        """The named changes, or all of them."""
        changes = {
            change.path: change
            for change in self._overlay.unsent()
            if not refused or self._waiter.refusal(change.path)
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
            await trio.to_thread.run_sync(
                _copy, flatten(self._view.pool, body), folder / change.path
            )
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
        file.writelines(pieces(blob))
