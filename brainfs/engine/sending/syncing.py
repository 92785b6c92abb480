"""Which changes `fsync` and `brainfs sync` wait for."""

from collections.abc import Callable, Iterable

from brainfs.engine.journal.factsfile import FactsFile
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.records import Change
from brainfs.engine.journal.view import View
from brainfs.engine.sending.sharing import Sharer
from brainfs.engine.sending.waiting import Until, Waiter
from brainfs.stores.errors import ReadOnly
from brainfs.stores.paths import FACTS, is_below


class Flusher:
    def __init__(
        self, view: View, pending: Pending, facts: FactsFile, sharer: Sharer, waiter: Waiter
    ) -> None:
        self._settings = view.settings
        self._overlay = view.overlay
        self._pending = pending
        self._facts = facts
        self._sharer = sharer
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

        def facts() -> Iterable[Change]:
            return [overlay.changes[FACTS]] if FACTS in overlay.changes else []

        self._sharer.flush()
        await self._waiter.send(closed, lambda path: is_below(path, folder), until)
        # Some links and modes wait for the files around them, and tidying up waits for those.
        for _ in range(2):
            self._sharer.flush()
            if until is not Until.SAVED:
                await self._facts.compact()
            if FACTS in overlay.changes:
                await self._waiter.send(facts, lambda _: True, until)
