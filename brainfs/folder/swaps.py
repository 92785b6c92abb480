"""Changing the attached folder, so that neither a crash nor another program loses anything.

A new version is written in its volume's `.brainfs`, forced onto the disk, journalled as a
`Swap`, and only then exchanged with the old file. The old file stays in `.brainfs` until it is
known to hold nothing new. After a crash, the files there show how far each swap got.

A swap's name begins with the path of its volume.
"""

import contextlib
import errno
import itertools
import os
import secrets
import stat
import time
from collections.abc import Sequence
from typing import NamedTuple

import trio
from msgspec.structs import replace

from brainfs.engine.data.agreed import DiskStamp, FolderRows, PathState, Swap
from brainfs.engine.data.files import with_execute
from brainfs.engine.ledger import Ledger
from brainfs.folder.decide import same
from brainfs.folder.disk import FolderDisk, stamp_of
from brainfs.folder.reads import Unread
from brainfs.folder.troubles import NotYet, Unsyncable
from brainfs.folder.volumes import make_own_folder, own_folder
from brainfs.stores.base import MIB, pieces
from brainfs.stores.local.disk import inherit, stage_for
from brainfs.stores.local.folder import if_present
from brainfs.stores.merge import is_conflict_copy, note_of
from brainfs.stores.paths import OWN_FOLDER, ancestors, join, split
from brainfs.system import files
from brainfs.system.attributes import FileAttributes

# A new version's mtime is at least this old, so that any write to it gives it another.
_AGE_NS = 50_000_000
_SECOND = 1_000_000_000


def _own(name: str) -> str:
    return own_folder(split(name)[0])


def _staged(name: str) -> str:
    return f"{_own(name)}/{split(name)[1]}.new"


def displaced(name: str) -> str:
    """Where the file is that the swap `name` took out of the folder."""
    return f"{_own(name)}/{split(name)[1]}.old"


class Placement(NamedTuple):
    """A swap that is to be made, with the mode and the mtime for a new file."""

    swap: Swap
    mode: int = 0
    mtime_ns: int = 0


class Swaps:
    """Whatever it does is on the disk for good before the ledger says so."""

    def __init__(self, disk: FolderDisk, ledger: Ledger, unread: Unread) -> None:
        self._disk = disk
        self._ledger = ledger
        self._unread = unread
        # The folder whose ACL and group a `.brainfs` passes on, while files are being staged.
        self._staged_for: str | None = None
        run = secrets.token_hex(4)
        self._names = (f"{run}-{number}" for number in itertools.count())

    async def make(self, placements: Sequence[Placement]) -> dict[str, Exception]:
        """Returns the errors by path."""
        if not placements:
            return {}
        errors: dict[str, Exception] = {}
        swaps: dict[str, Swap] = {}
        self._staged_for = None
        for placement in placements:
            name = join(self._disk.volume_of(split(placement.swap.path)[0]), next(self._names))
            try:
                swaps[name] = self._stage(name, placement)
            except (OSError, Unsyncable) as error:
                errors[placement.swap.path] = error
                with contextlib.suppress(OSError):
                    self._disk.unlink(_staged(name))
        if not swaps:
            return errors
        try:
            staged = [_staged(name) for name, swap in swaps.items() if swap.new]
            await trio.to_thread.run_sync(self._disk.harden, [*staged, *set(map(_own, swaps))])
            self._ledger.store(FolderRows(swaps=swaps))
        except OSError:
            for name in swaps:
                self._disk.unlink(_staged(name))
            raise
        await self._ledger.harden(swaps.values())
        outcomes: dict[str, PathState | None] = {}
        for name, swap in swaps.items():
            try:
                outcomes[name] = self._swap(name, swap)
            except (OSError, NotYet, Unsyncable) as error:
                errors[swap.path] = error
        await self._finish(outcomes)
        await self.recover()
        return errors

    def _stage(self, name: str, placement: Placement) -> Swap:
        swap, root = placement.swap, self._disk.root
        if volume := split(name)[0]:
            make_own_folder(root, volume)
        if swap.new is None:
            return swap
        with root.enter(_own(name)) as own:
            staged = split(_staged(name))[1]
            if swap.new.blob is None:
                os.symlink(swap.new.digest, os.fsencode(staged), dir_fd=own)
                return swap
            if (folder := split(swap.path)[0]) != self._staged_for:
                stage_for(root, own, swap.path)
                self._staged_for = folder
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            descriptor = os.open(staged, flags, placement.mode | 0o600, dir_fd=own)
        old = self._disk.lstat(swap.path) if swap.old else None
        try:
            for number, piece in enumerate(pieces(swap.new.blob)):
                files.write_all(descriptor, number * MIB, piece)
            # A conflict copy is as private as its note.
            model = swap.path if old or not is_conflict_copy(swap.path) else note_of(swap.path)
            if old or model != swap.path:
                self._take_attributes(descriptor, model, keeps_execute=bool(old))
            mtime = min(placement.mtime_ns, time.time_ns() - _AGE_NS)
            mtime -= _SECOND if old and old.st_mtime_ns == mtime else 0
            os.utime(descriptor, ns=(mtime - _SECOND, mtime))
            return replace(swap, new=replace(swap.new, stamp=stamp_of(os.fstat(descriptor))))
        finally:
            os.close(descriptor)

    def _take_attributes(self, descriptor: int, model: str, *, keeps_execute: bool) -> None:
        target = FileAttributes(descriptor)
        is_executable = target.stat().st_mode & stat.S_IXUSR
        if (mode := inherit(self._disk.root, model, target)) is None:
            return
        if not keeps_execute:
            mode = with_execute(mode) if is_executable else mode & ~0o111
        with contextlib.suppress(OSError):
            target.chmod(mode & 0o777)

    def _swap(self, name: str, swap: Swap) -> PathState | None:
        """Returns what is agreed now."""
        disk, new = self._disk, swap.new
        above, base = split(swap.path)
        if swap.old is None:
            self._check_spelling(swap.path)
        elif (info := disk.lstat(swap.path)) is None or stat.S_ISDIR(info.st_mode):
            raise NotYet
        if new and new.earlier:
            new = replace(new, is_watched=self._unread.watch(swap.path, _staged(name)))
        with disk.root.enter(_own(name)) as own, disk.root.enter(above, make=True) as folder:
            name = split(name)[1]
            if swap.old and new and files.exchange(own, f"{name}.new", folder, base):
                os.rename(f"{name}.new", f"{name}.old", src_dir_fd=own, dst_dir_fd=own)
            else:
                if swap.old:
                    os.rename(base, f"{name}.old", src_dir_fd=folder, dst_dir_fd=own)
                if new:
                    files.rename_new(own, f"{name}.new", folder, base)
            return new and replace(new, stamp=_stamp_if_untouched(folder, base, new.stamp))

    def _check_spelling(self, path: str) -> None:
        if (spelt := self._disk.spelling(path)) != path:
            raise Unsyncable(f"this disk cannot tell its name from {spelt!r}; rename one of them")

    async def recover(self) -> None:
        """Finish or forget each swap that was begun. Nothing may be decided before this."""
        outcomes: dict[str, PathState | None] = {}
        dropped = []
        for name, swap in self._ledger.swaps.items():
            if swap.is_done:
                continue
            try:
                outcomes[name] = self._outcome(name, swap)
            except NotYet:
                dropped.append(name)
        await self._finish(outcomes)
        if dropped:
            self._ledger.store(FolderRows(swaps=dict.fromkeys(dropped)))
            await self._ledger.harden()
        for name in (*outcomes, *dropped):
            self._disk.unlink(_staged(name))

    def _outcome(self, name: str, swap: Swap) -> PathState | None:
        """Raises `NotYet` if the swap has not touched the folder."""
        if swap.source:
            return self._outcome_of_move(swap)
        root, new = self._disk.root, swap.new and replace(swap.new, stamp=None, is_watched=True)
        staged, is_displaced = root.lstat(_staged(name)), root.lstat(displaced(name)) is not None
        if (new is None and not is_displaced) or root.lstat(_own(name)) is None:
            raise NotYet
        if new is None or staged is None:
            return new
        with root.enter(_own(name)) as own:
            base = split(name)[1]
            if not self._is_as_staged(name, swap, staged):  # It is the other half of an exchange.
                os.rename(f"{base}.new", f"{base}.old", src_dir_fd=own, dst_dir_fd=own)
            elif staged.st_nlink == 1:
                if not is_displaced:
                    raise NotYet
                try:
                    with root.enter(split(swap.path)[0]) as folder:
                        files.rename_new(own, f"{base}.new", folder, split(swap.path)[1])
                except OSError:  # Whatever has been made there since has no known start.
                    return None
        return new

    def _outcome_of_move(self, swap: Swap) -> PathState | None:
        source, target = map(self._disk.lstat, (swap.source, swap.path))
        if target is None or (source and not os.path.samestat(source, target)):
            raise NotYet
        if source:  # The move was a link, and then an unlink.
            self._disk.unlink(swap.source)
        return swap.new

    def _is_as_staged(self, name: str, swap: Swap, info: os.stat_result) -> bool:
        assert swap.new
        if swap.old is None or self._disk.root.lstat(displaced(name)):
            return True
        if swap.new.stamp:
            return (info.st_size, info.st_mtime_ns) == swap.new.stamp[1:3]
        return stat.S_ISLNK(info.st_mode) and same(self._disk.look(_staged(name), None), swap.new)

    async def _finish(self, outcomes: dict[str, PathState | None]) -> None:
        if not outcomes:
            return
        swaps = {name: self._ledger.swaps[name] for name in outcomes}
        done = {n: Swap(s.path, s.old, None, True) if s.old else None for n, s in swaps.items()}
        agreed = {swaps[name].path: state for name, state in outcomes.items()}
        sources = dict.fromkeys(swap.source for swap in swaps.values() if swap.source)
        await self.agree(sources | agreed, done)

    async def agree(
        self, agreed: dict[str, PathState | None], swaps: dict[str, Swap | None]
    ) -> None:
        """Record changes to the folder's names, once a power cut can no longer undo them."""
        if agreed:
            folders = {above for path in agreed for above in ancestors(path)}
            own = {OWN_FOLDER, *map(_own, swaps)}
            await trio.to_thread.run_sync(self._disk.harden, [*folders, "", *own])
            self._ledger.store(FolderRows(agreed, swaps))

    def tidy(self) -> list[str]:
        """Remove what a crash left staged. Returns the displaced files that no swap explains."""
        paths: set[str] = set()
        for folder in map(own_folder, self._disk.volumes_met()):
            with if_present(), self._disk.root.enter(folder) as own:
                paths.update(join(folder, name) for name in os.listdir(own))
        paths -= {place(name) for name in self._ledger.swaps for place in (_staged, displaced)}
        for path in paths:
            if path.endswith(".new"):
                self._disk.unlink(path)
        return [path for path in paths if path.endswith(".old")]

    def follow_move(self, source: str, target: str, state: PathState | None) -> str:
        """Rename a file to a free name. Returns the swap, which goes once the move is agreed."""
        name = next(self._names)
        self._ledger.store(FolderRows(swaps={name: Swap(target, None, state, source=source)}))
        try:
            self.move(source, target)
        except (OSError, Unsyncable):
            self._ledger.store(FolderRows(swaps={name: None}))
            raise
        return name

    # These need no swap. If one is done and not recorded, the two sides simply turn out equal.

    def move(self, source: str, target: str) -> None:
        """Rename a file. If the two names are one to this disk, it can be a folder too."""
        root, is_respelt = self._disk.root, self._disk.spelling(target) == source
        if not is_respelt:
            self._check_spelling(target)
        with root.enter(split(source)[0]) as old, root.enter(split(target)[0], make=True) as new:
            if is_respelt:
                os.rename(split(source)[1], split(target)[1], src_dir_fd=old, dst_dir_fd=new)
            else:
                files.rename_new(old, split(source)[1], new, split(target)[1])
        self._disk.forget_listings()

    def make_folder(self, path: str) -> None:
        self._check_spelling(path)
        with self._disk.root.enter(path, make=True):
            pass

    def remove_folder(self, path: str) -> bool:
        """False if anything is still in it, or is mounted on it."""
        try:
            with if_present():
                self._disk.root.rmdir(path)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST, errno.EBUSY):
                raise
            return False
        return True

    def set_executable(self, path: str, executable: bool) -> None:
        descriptor = self._disk.root.open(path, os.O_RDONLY)
        try:
            mode = stat.S_IMODE(os.fstat(descriptor).st_mode)
            os.fchmod(descriptor, with_execute(mode) if executable else mode & ~0o111)
        finally:
            os.close(descriptor)


def _stamp_if_untouched(folder: int, name: str, staged: DiskStamp | None) -> DiskStamp | None:
    """A rename changes the ctime. Any other difference is a program's doing."""
    try:
        stamp = stamp_of(os.lstat(name, dir_fd=folder))
    except FileNotFoundError:
        return None
    return stamp if staged and stamp[:3] == staged[:3] else None
