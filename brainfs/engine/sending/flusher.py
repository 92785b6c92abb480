"""Which changes `fsync` and `brainfs sync` wait for."""

from collections.abc import Callable, Iterable

from brainfs.engine.data.report import Until
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.records import Change
from brainfs.engine.journal.sidecar import SidecarFile
from brainfs.engine.journal.view import View
from brainfs.engine.sending.metadata import MetadataSender
from brainfs.engine.sending.waiting import Waiter
from brainfs.stores.errors import ReadOnly
from brainfs.stores.paths import SIDECAR, is_below


class Flusher:
    """Sends what is queued now, and returns when the store has it."""

    def __init__(
        self,
        view: View,
        pending: Pending,
        sidecar_file: SidecarFile,
        metadata_sender: MetadataSender,
        waiter: Waiter,
    ) -> None:
        self._settings = view.settings
        self._overlay = view.overlay
        self._pending = pending
        self._sidecar_file = sidecar_file
        self._metadata_sender = metadata_sender
        self._waiter = waiter

    async def file(self, path: Callable[[], str], until: Until) -> None:
        """Send one file's change. `path` gives its present name, since it can be renamed."""

        def own() -> Iterable[Change]:
            change = self._overlay.changes.get(path())
            return [change] if change else []

        await self._waiter.send(own, lambda _: True, until)

    async def everything(self, folder: str, until: Until) -> None:
        """Send every change that is queued. Only a refusal below `folder` is an error."""
        if self._settings.read_only:
            if any(self._overlay.unsent()):
                raise ReadOnly("the mount is read-only")
            return
        overlay, held = self._overlay, self._pending.held

        def closed() -> Iterable[Change]:
            writing = held | {path for path in overlay.drafts if not overlay.changes[path].data}
            return (
                change
                for path, change in overlay.changes.items()
                if path not in writing and overlay.successors.get(path) not in writing
            )

        def sidecar_file() -> Iterable[Change]:
            return [overlay.changes[SIDECAR]] if SIDECAR in overlay.changes else []

        self._metadata_sender.flush()
        await self._waiter.send(closed, lambda path: is_below(path, folder), until)
        # Some links and modes wait for the files around them, and tidying up waits for those.
        for _ in range(2):
            self._metadata_sender.flush()
            if until is not Until.SAVED:
                await self._sidecar_file.compact()
            if SIDECAR in overlay.changes:
                await self._waiter.send(sidecar_file, lambda _: True, until)
