"""Which changes `fsync` and `brainfs sync` wait for."""

import errno
from collections.abc import Iterable

from brainfs.stores.paths import FACTS, is_below
from brainfs.vfs.edits.drafts import Drafts
from brainfs.vfs.edits.factsfile import FactsFile
from brainfs.vfs.edits.handles import OpenFiles, Standing
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.pending import Pending
from brainfs.vfs.edits.records import Change
from brainfs.vfs.interface import Program, Settings
from brainfs.vfs.nodes import Node
from brainfs.vfs.sending.sharing import Sharer
from brainfs.vfs.sending.waiting import Until, Waiter


class Syncer:
    def __init__(
        self,
        settings: Settings,
        overlay: Overlay,
        pending: Pending,
        open_files: OpenFiles,
        drafts: Drafts,
        facts: FactsFile,
        sharer: Sharer,
        waiter: Waiter,
    ) -> None:
        self._settings = settings
        self._overlay = overlay
        self._pending = pending
        self._open_files = open_files
        self._drafts = drafts
        self._facts = facts
        self._sharer = sharer
        self._waiter = waiter

    async def fsync(self, node: Node, program: Program) -> None:
        file = self._open_files.get(node)
        is_editor = self._settings.is_editor(program)
        if self._settings.read_only:
            return
        if node.is_dir and node.path is not None:
            await self.sync(node.path, Until.SAVED if is_editor else Until.CHECKED)
        elif file and file.standing is not Standing.UNLINKED:
            self._drafts.queue_for_sync(file)

            def own() -> Iterable[Change]:
                change = self._overlay.changes.get(file.path)
                return [change] if change else []

            await self._waiter.send(own, lambda _: True, Until.SAVED if is_editor else Until.STORED)

    async def sync(self, folder: str, until: Until) -> None:
        """Send every closed change, and the open files below `folder`."""
        if self._settings.read_only:
            if any(self._overlay.unsent()):
                raise OSError(errno.EROFS, "the mount is read-only")
            return
        self._drafts.queue_open(below=folder)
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
