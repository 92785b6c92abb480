"""Finds where the folder and the brain differ from what they last agreed on."""

import stat
from typing import NamedTuple

from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.agreed import PathState
from brainfs.folder.brain_side import BrainSide
from brainfs.folder.decide import Verdict, decide, same
from brainfs.folder.disk import FolderDisk, stamp_of
from brainfs.folder.ignore import Ignored
from brainfs.folder.reads import Unread, as_read
from brainfs.folder.troubles import NotYet
from brainfs.stores.paths import ancestors
from brainfs.system.watches import Watches


class Case(NamedTuple):
    """One path's three states, and the next step. It holds until the next `await`."""

    path: str
    # It lists earlier versions only if no program has read it since it came to the disk.
    agreed: PathState | None
    disk: PathState | None
    brain: PathState | None
    verdict: Verdict


class Comparer:
    """It finds and describes differences. Acting on them is left to those who use it."""

    def __init__(
        self, disk: FolderDisk, brain: Brain, side: BrainSide, ignored: Ignored, unread: Unread
    ) -> None:
        self._disk = disk
        self._brain = brain
        self._side = side
        self._ledger = brain.ledger
        self._ignored = ignored
        self._unread = unread

    def case(self, path: str) -> Case:
        """The brain's side must have been loaded."""
        with self._unread.own_reading(path) as is_unread:
            agreed = self._ledger.agreed.get(path)
            brain, disk = self._side.look(path, agreed), self._disk.look(path, agreed)
        if agreed and agreed.blob and disk and not same(disk, agreed) and not agreed.blob.intact():
            self._ledger.agree({path: replace(agreed, blob=None, entry=None)})
            raise NotYet
        agreed = as_read(agreed) if agreed and not is_unread else agreed
        return Case(path, agreed, disk, brain, decide(agreed, disk, brain))

    def differences(self, tops: set[str], watches: Watches | None) -> set[str]:
        """The paths below `tops` that may not be as agreed. It reads no content."""
        agreed, side, ignored = self._ledger.agreed, self._side, self._ignored

        def counts(folder: str) -> bool:
            return not ignored.has(folder, is_folder=True)

        def watch(folder: str) -> bool:
            if (verdict := counts(folder)) and watches:
                watches.add(folder)
            return verdict

        def is_below_tops(path: str) -> bool:
            return bool(path) and ("" in tops or not tops.isdisjoint(ancestors(path)))

        on_disk: set[str] = set()
        in_brain: set[str] = set()
        found: set[str] = set()
        for top in (top for top in tops if not is_below_tops(top)):
            for path, info in self._disk.walk(top, watch):
                state = agreed.get(path)
                if isinstance(info, OSError):
                    on_disk.discard(path)
                    found.add(path)
                elif state is None:
                    if not ignored.has(path, is_folder=stat.S_ISDIR(info.st_mode)):
                        found.add(path)
                elif state.stamp == stamp_of(info) or (
                    state.kind == "folder" and stat.S_ISDIR(info.st_mode)
                ):
                    on_disk.add(path)
            for path in side.walk(top, counts):
                if (state := agreed.get(path)) is None:
                    if not ignored.has(path, is_folder=self._brain.kind(path) == "dir"):
                        found.add(path)
                elif state.kind == "folder":
                    in_brain.update([path] if self._brain.kind(path) == "dir" else ())
                elif side.has_content_of(path, state) and (
                    self._brain.is_executable(path) == state.executable
                ):
                    in_brain.add(path)
        found.update(filter(is_below_tops, agreed.keys() - (on_disk & in_brain)))
        return found - {""}

    def is_ignored(self, path: str) -> bool:
        info = self._disk.root.lstat(path)
        is_folder = bool(info and stat.S_ISDIR(info.st_mode)) or self._brain.kind(path) == "dir"
        return self._ignored.has(path, is_folder=is_folder)
