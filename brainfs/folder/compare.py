"""Finds where the folder and the brain differ from what they last agreed on."""

import os
import stat
import time
from typing import NamedTuple

from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.agreed import PathState
from brainfs.folder.brain_side import BrainSide
from brainfs.folder.decide import FOLDER, Verdict, decide, same
from brainfs.folder.disk import FolderDisk, stamp_of
from brainfs.folder.ignore import Ignored, Reason
from brainfs.folder.reads import Unread, as_read
from brainfs.folder.troubles import NotYet, Unsyncable
from brainfs.stores.paths import ancestors, is_within, split
from brainfs.stores.tasks import Turn
from brainfs.system.watches import Watches
from brainfs.text.editors import may_be_temporary

# A new file that is named like a program's temporary one is sent once it is this old.
_LASTING_NS = 1_000_000_000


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
        self._unread = unread
        self.ignored = ignored
        # What is not synced, without the paths below it.
        self.passed_over: dict[str, Reason] = {}

    def case(self, path: str) -> Case:
        """The brain's side must have been loaded."""
        with self._unread.own_reading(path) as is_unread:
            agreed = self._ledger.agreed.get(path)
            brain, disk = self._side.look(path, agreed), self._disk.look(path, agreed)
        if agreed and agreed.blob and disk and not same(disk, agreed) and not agreed.blob.intact():
            self._ledger.agree({path: replace(agreed, blob=None, entry=None)})
            raise NotYet
        agreed = as_read(agreed) if agreed and not is_unread else agreed
        if agreed and brain and not disk and not same(agreed, brain):
            agreed = self._side.erased(path, agreed)
        case = Case(path, agreed, disk, brain, decide(agreed, disk, brain))
        if case.verdict.changes_brain:
            self._check_leaving(case)
        return case

    def _check_leaving(self, case: Case) -> None:
        path, is_folder = case.path, (case.disk or case.agreed or FOLDER).kind == "folder"
        if self.ignored.waits(path, is_folder=is_folder) and not (
            is_folder and case.disk and not self._disk.is_empty(path)
        ):
            raise Unsyncable(self.ignored.file.advice())
        info = self._disk.lstat(path) if not case.agreed and may_be_temporary(path) else None
        if info and abs(time.time_ns() - info.st_mtime_ns) < _LASTING_NS:
            raise NotYet

    async def differences(self, tops: set[str], watches: Watches | None) -> set[str]:
        """The paths below `tops` that may not be as agreed. It reads no content.

        Other tasks run meanwhile, so a change that comes then has to be heard of in another way.
        """
        agreed, side, turn = self._ledger.agreed, self._side, Turn()

        def watch(folder: str) -> bool:
            if (verdict := self.ignored.look_in(folder)) and watches:
                watches.add(folder)
            return verdict

        def is_below_tops(path: str) -> bool:
            return bool(path) and ("" in tops or not tops.isdisjoint(ancestors(path)))

        unmet = set(filter(is_below_tops, self.passed_over))
        on_disk: set[str] = set()
        in_brain: set[str] = set()
        found: set[str] = set()
        for top in (top for top in tops if not is_below_tops(top)):
            for path, info in self._disk.walk(top, watch):
                if turn.is_over:
                    await turn.give_way()
                state = agreed.get(path)
                unmet.discard(path)
                if isinstance(info, OSError):
                    on_disk.discard(path)
                    found.add(path)
                elif self._passes_over(path, info, is_folder=stat.S_ISDIR(info.st_mode)):
                    continue
                elif state is None:
                    found.add(path)
                elif state.stamp == stamp_of(info) or (
                    state.kind == "folder" and stat.S_ISDIR(info.st_mode)
                ):
                    on_disk.add(path)
            for path in side.walk(top, self.ignored.look_in):
                if turn.is_over:
                    await turn.give_way()
                if (state := agreed.get(path)) is None:
                    is_folder = self._brain.kind(path) == "dir"
                    if reason := self.ignored.why(path, is_folder=is_folder):
                        self.passed_over[path] = reason
                        unmet.discard(path)
                    else:
                        found.add(path)
                elif state.kind == "folder":
                    in_brain.update([path] if self._brain.kind(path) == "dir" else ())
                elif side.has_content_of(path, state) and (
                    self._brain.is_executable(path) == state.executable
                ):
                    in_brain.add(path)
        self.passed_over = {p: why for p, why in self.passed_over.items() if p not in unmet}
        found.update(filter(is_below_tops, agreed.keys() - (on_disk & in_brain)))
        return found - {""}

    def is_ignored(self, path: str) -> bool:
        info = self._disk.root.lstat(path)
        is_folder = bool(info and stat.S_ISDIR(info.st_mode)) or self._brain.kind(path) == "dir"
        return self._passes_over(path, info, is_folder=is_folder)

    def _passes_over(self, path: str, info: os.stat_result | None, *, is_folder: bool) -> bool:
        """Whether the path is ignored. It keeps `passed_over` true of it."""
        reason = ignored_for = self.ignored.why(path, is_folder=is_folder)
        if info and not (reason or stat.S_ISREG(info.st_mode) or stat.S_ISDIR(info.st_mode)):
            reason = self._why_not_followed(path) if stat.S_ISLNK(info.st_mode) else Reason.SPECIAL
        is_there = reason and (info or self._brain.kind(path))
        if reason and is_there and not self.ignored.why(split(path)[0], is_folder=True):
            self.passed_over[path] = reason
        else:
            self.passed_over.pop(path, None)
        return ignored_for is not None

    def _why_not_followed(self, link: str) -> Reason | None:
        root = os.path.realpath(self._disk.path)
        return None if is_within(os.path.realpath(f"{root}/{link}"), root) else Reason.LINK
