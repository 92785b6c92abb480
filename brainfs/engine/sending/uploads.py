"""Large contents go to the store ahead of their commit, so that small changes can pass them."""

import contextlib
import time
from typing import NamedTuple

import trio

from brainfs.engine.data.blobs import Blob
from brainfs.engine.journal.followups import Upload
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.records import Change
from brainfs.engine.replica.connection import Connection
from brainfs.engine.sending.progress import Progress
from brainfs.engine.sending.troubles import PARTICULAR, after_failure
from brainfs.stores.base import Payload
from brainfs.stores.errors import Damaged, Forbidden, TimedOut
from brainfs.system.waking import Signal

_TIDY_PERIOD = 1.0


class _Uploaded(NamedTuple):
    change: Change
    # The overlay's, from when the upload began.
    sequence: int
    payload: Payload


def _name(blob: Blob) -> str:
    return "upload-{}-{}-{}".format(*blob.key)


class Uploads:
    """Uploads one large content at a time, and removes uploads that no commit will use."""

    def __init__(
        self, overlay: Overlay, pending: Pending, connection: Connection, progress: Progress
    ) -> None:
        self._overlay = overlay
        self._pending = pending
        self._connection = connection
        self._progress = progress
        self._wanted: dict[str, None] = {}
        self._done: dict[Blob, _Uploaded] = {}
        self._work = Signal()

    def claim(self, change: Change) -> Change | None:
        """The change if its content is up, or else an earlier state of it whose content is.

        Otherwise it is uploaded, and None is returned. Sending the earlier state lets a file
        arrive that changes faster than it can be uploaded.
        """
        if change.data in self._done:
            return change
        for done in self._done.values():
            if _is_earlier(done.change, change):
                return done.change
        self._wanted[change.path] = None
        self._work.fire()
        return None

    def payload(self, blob: Blob) -> Payload:
        done = self._done.get(blob)
        return done.payload if done else blob

    def sequence(self, change: Change) -> int | None:
        """If `claim` gave an earlier state: the overlay's sequence at that time."""
        done = self._done.get(change.data) if change.data else None
        return (
            done.sequence if done and change is not self._overlay.changes.get(change.path) else None
        )

    def forget(self, blob: Blob | None) -> None:
        """A commit has used the upload, or may have."""
        if blob and self._done.pop(blob, None):
            self._work.fire()

    async def run(self) -> None:
        await self._progress.keep_going("uploads", self._wait, self._next)

    def _is_needed(self, uploaded: Change) -> bool:
        return any(
            change.data == uploaded.data or _is_earlier(uploaded, change)
            for change in self._overlay.changes.values()
        )

    def _litter(self) -> list[str]:
        self._done = {b: done for b, done in self._done.items() if self._is_needed(done.change)}
        used = {_name(blob) for blob in self._done}
        used.update(_name(step.data) for step in self._overlay.flight if step.data)
        return [name for name in self._overlay.followups.of(Upload) if name not in used]

    async def _wait(self) -> None:
        while not self._wanted and not self._litter():
            idle = not self._overlay.followups.of(Upload)
            await self._work.wait(float("inf") if idle else trio.current_time() + _TIDY_PERIOD)

    async def _next(self) -> None:
        for name in self._litter():
            with contextlib.suppress(Forbidden):  # A token that may only read has left nothing.
                await self._connection.call(self._connection.store.discard_upload, name)
            self._overlay.apply({}, followups={name: None})
        if path := next(iter(self._wanted), None):
            change = self._overlay.changes.get(path)
            if change and change.action == "write" and change.data:
                await self._upload(change, change.data)
            del self._wanted[path]
            self._pending.wake()

    async def _upload(self, change: Change, blob: Blob) -> None:
        if blob in self._done:
            return
        name, sequence = _name(blob), self._overlay.sequence
        self._overlay.apply({}, followups={name: Upload(path=name, since=time.time())})
        failure: list[Exception] = []

        async def upload() -> None:
            try:
                if not await trio.to_thread.run_sync(blob.intact):
                    raise Damaged
                with self._connection.working():
                    payload = await self._connection.call(self._connection.store.upload, name, blob)
                self._done[blob] = _Uploaded(change, sequence, payload)
            except Exception as error:
                failure.append(error)
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(upload)
            while self._is_needed(change):
                await trio.sleep(_TIDY_PERIOD)
            nursery.cancel_scope.cancel()
        for error in failure:
            if not isinstance(error, PARTICULAR) or isinstance(error, TimedOut):
                raise error
            await self._connection.call(self._connection.store.check)
            troubles = self._pending.troubles
            troubles[change.path] = after_failure(change.path, troubles.get(change.path), error)


def _is_earlier(old: Change, new: Change) -> bool:
    """Whether `new` is `old` with later writes to the same file."""
    same = (old.path, old.sequence, old.base, old.came_from)
    return new.action == "write" and same == (new.path, new.sequence, new.base, new.came_from)
