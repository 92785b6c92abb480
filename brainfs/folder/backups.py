"""Notices that the folder or the state folder is back from a backup, and finds new agreed states.

The marker and the ledger both count passes, so the one with the lower count has gone back. What was
agreed is then no longer what the disk's files started from.
"""

import contextlib
from collections.abc import Iterator

import trio
from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.agreed import PathState
from brainfs.engine.data.report import Until
from brainfs.folder.brain_side import BrainSide
from brainfs.folder.compare import Comparer
from brainfs.folder.decide import digest_of, same
from brainfs.folder.disk import FolderDisk
from brainfs.folder.reconciler import batches
from brainfs.folder.troubles import NotYet
from brainfs.stores.errors import AWAY, StoreError
from brainfs.text.ancestor import later_start, shared_lines
from brainfs.text.kinds import is_log
from brainfs.text.merge import MERGE_LIMIT


class Backups:
    """The marker is counted up first, so after a crash it can be ahead by one."""

    def __init__(self, brain: Brain, side: BrainSide, disk: FolderDisk, comparer: Comparer) -> None:
        self._brain = brain
        self._ledger = brain.ledger
        self._side = side
        self._disk = disk
        self._comparer = comparer

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        """A copy that is made before the block, or during it, is behind afterwards."""
        self._count()
        try:
            yield
        finally:
            self._count()

    def _count(self) -> None:
        root = self._ledger.agreed[""]
        with contextlib.suppress(OSError):  # A full disk must not stop what would free it.
            if not self.gone_back() and self._disk.marker() == root.digest:
                self._disk.count_passes(root.digest, root.passes + 1)
                self._ledger.agree({"": replace(root, passes=root.passes + 1)})

    def gone_back(self) -> str | None:
        """Which of the two has, in words."""
        if (root := self._ledger.agreed.get("")) is None:
            return None
        if (passes := self._disk.passes()) < root.passes:
            return "folder"
        return "state folder" if passes > root.passes + 1 or root.in_doubt else None

    async def recover(self) -> None:
        """What the journal holds goes first, since the brain would show it on top of itself."""
        if not self._brain.settings.read_only:
            try:
                await self._brain.flush(until=Until.STORED)
            except AWAY:
                raise
            except StoreError:  # A refused change holds up no other.
                pass
        states, root = await self.new_states(), self._ledger.agreed[""]
        # The count never goes down, or a later backup would look like one of the state folder.
        root = replace(root, passes=max(root.passes, self._disk.passes()), in_doubt=False)
        self._ledger.agree(states | {"": root})
        self._disk.count_passes(root.digest, root.passes)

    async def new_states(self) -> dict[str, PathState | None]:
        """What to take as agreed, so that no newer work is undone and nothing is sent twice."""
        is_folder = self.gone_back() == "folder"
        paths = await self._comparer.differences({""}, None)
        states: dict[str, PathState | None] = {}
        for batch in batches(self._brain, sorted(paths)):
            loaded = await self._side.load(batch)
            for path in batch:
                if isinstance(error := loaded.get(path), AWAY):
                    raise error
                try:
                    states[path] = await self._start_of(path, is_folder=is_folder)
                except (NotYet, StoreError, OSError):  # With nothing agreed, both sides are kept.
                    if is_folder:
                        states[path] = None
        return states

    async def _start_of(self, path: str, *, is_folder: bool) -> PathState | None:
        _, agreed, disk, brain, _ = self._comparer.case(path)
        if same(disk, agreed) or same(disk, brain):
            return agreed
        if is_folder and disk and disk.blob and self._brain.had(path, disk.blob):
            return disk
        unknown = None if is_folder else agreed
        if not (disk and disk.blob and brain and brain.blob):
            return unknown
        old = unknown.blob if unknown else None
        if disk.blob.size and brain.blob.starts_with(disk.blob) and not same(brain, unknown):
            return replace(disk, executable=(unknown or disk).executable)
        if max(disk.blob.size, brain.blob.size) > MERGE_LIMIT or same(brain, unknown):
            return unknown
        texts = disk.blob.whole(), brain.blob.whole()
        if old:
            text = await trio.to_thread.run_sync(later_start, old.whole(), *texts)
        else:
            text = await trio.to_thread.run_sync(shared_lines, *texts)
        start = self._brain.pool.store(text)
        # Alone, the shared lines are a start only if both sides have done nothing but add.
        if old or is_log(path) or (text and self._brain.had(path, start)):
            return PathState("file", digest_of(start), (unknown or disk).executable, start)
        return unknown
