"""Follows what no document holds: links, empty folders, and the modes that other mounts set."""

import contextlib
import math
import stat
import time
from collections.abc import Callable, Iterable, Sequence

import trio

from brainfs.engine.history.recorder import Present, Recorder
from brainfs.engine.history.records import Kind, NonFile
from brainfs.engine.replica.follower import Follower, Landed
from brainfs.engine.replica.replica import Replica
from brainfs.engine.replica.tree import Difference
from brainfs.stores.errors import StoreError
from brainfs.stores.paths import SIDECAR, is_within, split
from brainfs.system.waking import Signal
from brainfs.text import when

# In seconds. An operation gets this long to finish before its paths are looked at.
_SETTLE = 0.02
# A script that is deleted elsewhere loses its bit too, and that news can be this far ahead.
_DELETION_LAG = 5.0
# A disk announces only its files. So it is walked this often, or with this share of the time.
_WALK_PERIOD, _WALK_SHARE = 5.0, 0.005


class NonFiles(Follower):
    """Compares what the mount shows with what history has, and adds what differs."""

    def __init__(
        self,
        add: Callable[[NonFile], object],
        present: Present,
        recorder: Recorder,
        replica: Replica,
        *,
        local: bool,
    ) -> None:
        self._add = add
        self._present = present
        self._recorder = recorder
        self._replica = replica
        self._local = local
        self._standing: dict[str, NonFile] = {}
        # The paths to look at, each with whether all its changes were made here.
        self._stale: dict[str, bool] = {}
        # Files that seem to have lost their executable bit elsewhere, each with the time.
        self._demoted: dict[str, int] = {}
        self._has_walked = False
        self._is_first_walk = False
        self._has_work = Signal()

    def begin(self, recorded: Sequence[NonFile]) -> None:
        """`recorded` is the last state of each path in history."""
        self._standing = {one.path: one for one in recorded if one.kind.makes_path_exist}
        self._has_walked, self._is_first_walk = False, not recorded
        self._has_work.fire()

    def on_attrs(self, paths: Iterable[str], *, here: bool) -> None:
        for path in filter(self._present.keeps, paths):
            if not here and self._replica.file(path) and (mode := self._present.mode(path)):
                if mode.bits & stat.S_IXUSR:
                    self._demoted.pop(path, None)
                    self._recorder.record_chmod(path)
                else:
                    self._demoted.setdefault(path, when.now())
            if path in self._standing or not self._present.is_only_a_file(path):
                self._invalidate(path, here=here)

    def on_differences(self, differences: Sequence[Difference]) -> None:
        for path, old, new, is_news in differences:
            if path in self._standing or (is_news and old and not new and old.is_dir):
                self._invalidate(path, here=False)

    def on_landed(self, changes: Sequence[Landed]) -> None:
        for change in changes:
            for path in filter(None, (change.path, change.source)):
                self._invalidate(split(path)[0], here=True)

    def _invalidate(self, path: str, *, here: bool) -> None:
        self._stale[path] = here and self._stale.get(path, True)
        self._has_work.fire()

    async def run(self) -> None:
        if self._local:  # Until its files are known, each of its folders looks empty.
            with contextlib.suppress(StoreError):
                await self._replica.look_below("")
        next_walk = 0.0
        while True:
            if not self._has_walked or (self._local and trio.current_time() >= next_walk):
                began = time.thread_time()
                await self._walk("")
                pause = max(_WALK_PERIOD, (time.thread_time() - began) / _WALK_SHARE)
                next_walk = trio.current_time() + pause
            await self._settle(when.now() - int(_DELETION_LAG * when.SECOND))
            if self._has_walked and not self._stale:
                retry = trio.current_time() + (_DELETION_LAG if self._demoted else math.inf)
                await self._has_work.wait(min(retry, next_walk if self._local else math.inf))
            await trio.sleep(_SETTLE)

    async def catch_up(self, top: str) -> None:
        if self._local or not self._has_walked:
            await self._walk(top)
        await self._settle(when.now())

    async def _settle(self, before: int) -> None:
        """Look at the stale paths, and at the files that were demoted before a time."""
        stale, self._stale = self._stale, {}
        for path, here in stale.items():
            self._look(path, when.now(), here=here)
        demoted = {p: self._demoted.pop(p) for p, t in list(self._demoted.items()) if t <= before}
        with contextlib.suppress(StoreError):
            if demoted and not self._replica.file(SIDECAR):
                await self._replica.verify_all()
            for path in demoted:
                await self._replica.look(path)
        for path, moment in demoted.items():
            self._recorder.record_chmod(path, moment)

    async def _walk(self, top: str) -> None:
        """What the first walk of all finds may have been there for any time."""
        paths, is_first = [top], self._is_first_walk
        for path in paths:  # Also visits the paths added here.
            if path not in self._stale:
                self._look(path, 0 if is_first else when.now(), here=False)
            with contextlib.suppress(OSError):
                paths += filter(self._present.keeps, self._present.nonfiles_in(path))
            await trio.lowlevel.checkpoint()
        for path in self._standing.keys() - paths - self._stale.keys():
            if is_within(path, top):
                self._look(path, when.now(), here=False)
        if not (top or self._has_walked):
            self._has_walked, self._is_first_walk = True, False
            for path in self._present.executables():
                self._recorder.record_chmod(path)

    def _look(self, path: str, moment: int, *, here: bool) -> None:
        if not path or not self._present.keeps(path):
            return
        try:
            kind, target = self._present.nonfile(path)
        except OSError:  # What cannot be looked at is not taken for deleted.
            return
        old, new = self._standing.get(path), NonFile(path, moment, kind, target, here)
        if (old.kind, old.target) != (kind, target) if old else kind.makes_path_exist:
            self._add(new)
        if kind.makes_path_exist:
            self._standing[path] = new
        else:
            self._standing.pop(path, None)
        if kind is Kind.FOLDER and (here or not old):
            self._recorder.add_modes(path, when.now())
