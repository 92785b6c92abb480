"""The two sides and what lies between them, put together for one attached folder."""

import stat
from typing import NamedTuple

from msgspec.structs import replace

from brainfs.engine.journal.agreed import PathState
from brainfs.engine.journal.database import Journal
from brainfs.engine.parts import Engine
from brainfs.folder.agenda import Agenda
from brainfs.folder.brain_side import BrainSide
from brainfs.folder.decide import Verdict, decide, same
from brainfs.folder.disk import FolderDisk, stamp_of
from brainfs.folder.ignore import Ignored
from brainfs.folder.ledger import Ledger
from brainfs.folder.reads import Unread
from brainfs.folder.swaps import Swaps
from brainfs.folder.troubles import NotYet
from brainfs.stores.paths import ancestors
from brainfs.system.watches import Watches


class Case(NamedTuple):
    """One path's three states, and the next step. It holds until the next `await`."""

    path: str
    agreed: PathState | None
    disk: PathState | None
    brain: PathState | None
    verdict: Verdict
    # No program has read the agreed version since it came to the disk.
    is_unread: bool


class Sides:
    """It finds and describes differences. Acting on them is left to those who use it."""

    def __init__(self, engine: Engine, journal: Journal, path: str) -> None:
        self.ledger = Ledger(journal)
        self.disk = FolderDisk(path, engine.pool)
        self.brain = BrainSide(engine, self.ledger)
        self.ignored = Ignored(self.disk, engine.settings)
        self.unread = Unread(self.disk, self.ledger)
        self.swaps = Swaps(self.disk, self.ledger, self.unread)
        self.agenda = Agenda()

    def case(self, path: str) -> Case:
        """The brain's side must have been loaded."""
        with self.unread.own_reading(path) as is_unread:
            agreed = self.ledger.agreed.get(path)
            brain, disk = self.brain.look(path, agreed), self.disk.look(path, agreed)
        if agreed and agreed.blob and disk and not same(disk, agreed) and not agreed.blob.intact():
            self.ledger.agree({path: replace(agreed, blob=None, entry=None)})
            raise NotYet
        return Case(path, agreed, disk, brain, decide(agreed, disk, brain), is_unread)

    def differences(self, tops: set[str], watches: Watches | None) -> set[str]:
        """The paths below `tops` that may not be as agreed. It reads no content."""
        agreed, brain, ignored = self.ledger.agreed, self.brain, self.ignored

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
            for path, info in self.disk.walk(top, watch):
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
            for path in brain.walk(top, counts):
                if (state := agreed.get(path)) is None:
                    if not ignored.has(path, is_folder=brain.view.kind(path) == "dir"):
                        found.add(path)
                elif state.kind == "folder":
                    in_brain.update([path] if brain.view.kind(path) == "dir" else ())
                elif brain.has_content_of(path, state) and (
                    brain.view.is_executable(path) == state.executable
                ):
                    in_brain.add(path)
        found.update(filter(is_below_tops, agreed.keys() - (on_disk & in_brain)))
        return found - {""}

    def is_ignored(self, path: str) -> bool:
        info = self.disk.root.lstat(path)
        is_folder = bool(info and stat.S_ISDIR(info.st_mode)) or self.brain.view.kind(path) == "dir"
        return self.ignored.has(path, is_folder=is_folder)

    def mode_on_disk(self, path: str) -> int:
        info = self.disk.lstat(path)
        return info.st_mode & 0o777 if info else 0o644
