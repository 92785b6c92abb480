"""The files that swaps took out of the folder. Whatever is written to one still reaches the brain.

A program may have saved the file at the last moment, or may keep it open and go on appending. The
next save may go on from one made at the last moment, so that one is dealt with first.
"""

import contextlib
import time
from collections.abc import Callable, Iterator

import trio
from msgspec.structs import replace

from brainfs.engine.data.agreed import FolderRows, Swap
from brainfs.engine.ledger import Ledger
from brainfs.folder.agenda import Agenda
from brainfs.folder.brain_side import BrainSide
from brainfs.folder.decide import same
from brainfs.folder.disk import FolderDisk, stamp_of
from brainfs.folder.swaps import displaced
from brainfs.folder.troubles import BeingWritten, NotYet, Unsyncable
from brainfs.stores.base import MIB
from brainfs.stores.tasks import Turn

# In seconds. A program that was just opening the file has it open after the grace.
_GRACE, _LOOK_PERIOD = 1.0, 0.25
# Where nothing shows who has a file open, it is kept for a day after its last write. Only the
# newest are, as far as they fit into the room. Each takes a least share of that.
_BLIND_STAY, _BLIND_ROOM, _BLIND_SHARE = 24 * 3600.0, 512 * MIB, MIB // 16
# They are looked at this often. If there are many, the quiet ones share so many looks a second.
_BLIND_PERIOD, _BLIND_LOOKS = 2.0, 32


class DisplacedFiles:
    """Each is on the agenda by its own path until it is removed."""

    def __init__(self, disk: FolderDisk, side: BrainSide, ledger: Ledger, agenda: Agenda) -> None:
        self._disk = disk
        self._side = side
        self._ledger = ledger
        self._agenda = agenda
        # For each swap, when its file was displaced or last written to, oldest first.
        self._since: dict[str, float] = {}
        # The swaps whose files have not been looked at yet.
        self._fresh: set[str] = set()

    def enrol(self) -> None:
        for name, swap in self._ledger.swaps.items():
            if swap.is_done and name not in self._since:
                self._since[name] = trio.current_time()
                self._fresh.add(name)
                self._agenda.again(displaced(name))

    def names(self) -> dict[str, str]:
        return {displaced(name): name for name in self._since}

    def held_up(self) -> set[str]:
        """The paths that must wait, since what was displaced from them has not been looked at."""
        return {self._ledger.swaps[name].path for name in self._fresh}

    async def tend(self, names: list[str], *, is_last: bool = False) -> None:
        """With `is_last`, a file that no program has open goes without its grace."""
        now, gone = trio.current_time(), []
        swaps = {name: self._ledger.swaps[name] for name in names}
        ripe = {name for name in names if is_last or now - self._since[name] > _GRACE}
        if ripe:
            await self._ledger.harden(swaps[name] for name in ripe)
        written = [swap.path for name, swap in swaps.items() if not self._is_untouched(name, swap)]
        loaded = await self._side.load(written)
        crowded_out = self._crowded_out() if names else set()
        turn = Turn()
        for name, swap in swaps.items():
            await turn.give_way()
            with self._agenda.trying(path := displaced(name)), self._looking_at(name):
                info = self._disk.root.file(path)
                is_open = self._disk.has_writers(path) if info else False
                is_spent = not self._forward(name, swap) and name in ripe and not is_open
                pause = _LOOK_PERIOD
                if info and is_open is None:
                    quiet = max(now - self._since[name], time.time() - info.st_ctime)
                    is_spent &= quiet > _BLIND_STAY or name in crowded_out
                    pause = max(_BLIND_PERIOD, min(quiet, len(self._since) / _BLIND_LOOKS))
                self._agenda.done(path)
                if is_spent:
                    self._disk.unlink(path)
                    gone.append(name)
                else:
                    self._agenda.again(path, pause)
        del loaded
        self._ledger.store(FolderRows(swaps=dict.fromkeys(gone)))
        for name in gone:
            del self._since[name]

    def _crowded_out(self) -> set[str]:
        room, names = _BLIND_ROOM, list(self._since)
        while names and room > 0:
            old = self._ledger.swaps[names.pop()].old
            room -= max(_BLIND_SHARE, old.blob.size if old and old.blob else 0)
        return set(names)

    @contextlib.contextmanager
    def _looking_at(self, name: str) -> Iterator[None]:
        """A file that can never be synced holds up nothing."""
        try:
            yield
        except (Unsyncable, OSError) as error:
            if not isinstance(error, BeingWritten):
                self._fresh.discard(name)
            raise
        self._fresh.discard(name)

    def _is_untouched(self, name: str, swap: Swap) -> bool:
        with contextlib.suppress(OSError):
            info, stamp = self._disk.root.lstat(displaced(name)), swap.old and swap.old.stamp
            return info is None or bool(stamp and stamp_of(info)[:3] == stamp[:3])
        return False

    def _forward(self, name: str, swap: Swap) -> bool:
        """Hand the brain what the file has gained. False if it has gained nothing."""
        path, old = swap.path, swap.old
        now = None if self._is_untouched(name, swap) else self._disk.look(displaced(name), old)
        if now is None or old is None:
            return False
        if same(now, old):
            if now.stamp != old.stamp:
                old = replace(old, stamp=now.stamp)
                self._ledger.store(FolderRows(swaps={name: replace(swap, old=old)}))
            return False
        if now.kind == "folder":
            raise Unsyncable(f"this folder took the place of {path!r} just then; move it back")
        now = replace(now, is_log=now.is_log or old.is_log)
        agreed, rows = self._ledger.agreed.get(path), FolderRows({}, {name: replace(swap, old=now)})
        if name in self._fresh and agreed and agreed.earlier and now.blob:
            agreed = replace(agreed, earlier=(*agreed.earlier, now.blob))
            rows = rows._replace(agreed={path: agreed})
        theirs, mode = self._side.look(path, agreed), 0o644
        if theirs is None:
            self._side.create(path, now, mode, rows)
        elif now.blob and theirs.blob and old.blob and old.blob.intact():
            self._side.save(path, old, now, theirs.blob, rows)
        else:
            self._agenda.again(self._side.keep_beside(path, now, mode, rows))
        self._agenda.add(path)
        del self._since[name]
        self._since[name] = trio.current_time()
        return True

    def let_go_of_the_past(self, is_meant: Callable[[str], bool]) -> None:
        """Remove the files that hold only such a path's earlier words, unless they are open."""
        for name in [name for name in self._since if is_meant(self._ledger.swaps[name].path)]:
            path = displaced(name)
            with contextlib.suppress(NotYet, OSError):
                is_untouched = self._is_untouched(name, swap := self._ledger.swaps[name])
                if is_untouched and not self._disk.has_writers(path):
                    self._disk.unlink(path)
                    self._ledger.store(FolderRows(swaps={name: replace(swap, old=None)}))
