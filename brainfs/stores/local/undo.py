"""The undo list of a batch, and taking a batch back without losing what others wrote meanwhile."""

import contextlib
import os
import shutil
import socket
import stat
import time
import zlib
from collections.abc import Sequence

import msgspec

from brainfs.stores.base import MIB
from brainfs.stores.errors import Invalid
from brainfs.stores.local.appends import StagedAppend
from brainfs.stores.local.folder import ABSENT, BrainFolder
from brainfs.stores.local.receipts import LocalReceipts
from brainfs.stores.local.writing import MANY_SYNCS
from brainfs.stores.merge import conflict_path
from brainfs.stores.paths import BATCH_FOLDER, folders_above, split
from brainfs.system import files

UNDO = "undo.json"
# The undo list of a batch that has committed, kept until its key has been recorded.
DONE = "done.json"
# Made once all but the appends is in place and verified.
APPENDING = "appending"
FORMAT = 1
# How long a batch waits for other programs to close the files that it has replaced.
WRITER_WAIT = 0.25


class UndoStep(msgspec.Struct, omit_defaults=True):
    """How to take back one path's change. `old-N` in the staging folder is the file it had."""

    path: str
    # The inode that the batch puts there. If another is found, somebody has written since.
    inode: int | None = None
    # For an append in place, the sizes before and after.
    grew: tuple[int, int] | None = None
    # The size and CRC-32 of the new content, which tell it from what others add.
    wrote: tuple[int, int] | None = None
    # The `mark` of the file that was there when the batch was checked.
    saw: tuple[int, int, int] | None = None
    # It is an append whose bytes are in `new-N`. Release 0.1.0 kept only the sizes.
    appends: bool = False


class UndoList(msgspec.Struct):
    """What `undo.json` holds: a step for each path, and the batch's idempotency key."""

    format: int
    steps: list[UndoStep]
    key: str = ""


def mark(info: os.stat_result) -> tuple[int, int, int]:
    """What a write changes, and a link or a rename does not."""
    return info.st_ino, info.st_size, info.st_mtime_ns


def is_interrupted(folder: BrainFolder) -> bool:
    return os.access(BATCH_FOLDER, os.F_OK, dir_fd=folder.descriptor, follow_symlinks=False)


def recover(folder: BrainFolder, receipts: LocalReceipts) -> None:
    """Undo a batch that did not commit, or finish it if it is too late, and clear up."""
    if not is_interrupted(folder):
        return
    with folder.enter(BATCH_FOLDER) as staging:
        names = os.listdir(staging)
        if UNDO in names:
            undo = _load(staging, UNDO)
            steps = {
                index: step
                for index, step in enumerate(undo.steps)
                if {"", ".", ".."}.isdisjoint(step.path.split("/"))
            }
            is_finished = APPENDING in names and _settle_appends(folder, staging, steps, names)
            for index in () if is_finished else reversed(steps):
                _take_back(folder, staging, index, steps[index])
            sync_folders(folder, [step.path for step in steps.values()])
            if is_finished and undo.key:
                receipts.record(undo.key, {})
            os.unlink(UNDO, dir_fd=staging)
        elif DONE in names:
            receipts.record(_load(staging, DONE).key, {})
    shutil.rmtree(BATCH_FOLDER, dir_fd=folder.descriptor)


def _settle_appends(
    folder: BrainFolder, staging: int, steps: dict[int, UndoStep], names: Sequence[str]
) -> bool:
    """Take the appends back. If one cannot be, make the others too, and return True."""
    appends = [
        StagedAppend(folder, staging, name, step.path, step.inode, step.grew[0] if step.grew else 0)
        for index, step in steps.items()
        if step.appends and (name := f"new-{index}") in names
    ]
    if any(append.is_buried for append in appends):
        with contextlib.suppress(OSError):  # A full disk must not keep the brain from being read.
            for append in appends:
                append.finish()
            return True
    for append in appends:
        append.take_back()
    return False


def _load(staging: int, name: str) -> UndoList:
    with open(os.open(name, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=staging), "rb") as file:
        undo = msgspec.json.decode(file.read(), type=UndoList)
    if undo.format > FORMAT:
        raise Invalid("a newer brainfs left a batch unfinished here; upgrade brainfs")
    return undo


def _take_back(folder: BrainFolder, staging: int, index: int, step: UndoStep) -> None:
    now, (parent, name) = folder.file(step.path), split(step.path)
    if step.grew and step.appends:
        return
    if step.grew:
        if now and now.st_ino == step.inode and step.grew[0] < now.st_size <= step.grew[1]:
            with open(folder.open(step.path, os.O_WRONLY), "wb") as file:
                file.truncate(step.grew[0])
        return
    old, ours = f"old-{index}", f"ours-{index}"
    staged = folder.lstat(f"{BATCH_FOLDER}/new-{index}")
    if staged and staged.st_ino == step.inode:
        # It was never put in place, unless `rename_new` was stopped with both names made.
        if step.saw or not (now and now.st_ino == step.inode):
            return
    elif staged:  # An exchange left here what the path really had.
        os.rename(f"new-{index}", old, src_dir_fd=staging, dst_dir_fd=staging)
    before = folder.lstat(f"{BATCH_FOLDER}/{old}")
    if now and not (now.st_ino == step.inode and _starts_as_written(folder, step.path, step)):
        # Another program's write stands. What it did not knowingly replace stays beside it.
        unseen = before and (step.inode is None or (step.saw and mark(before) != step.saw))
        if before and unseen and before.st_ino != now.st_ino:
            _keep_as_copy(folder, staging, old, step.path, before)
        return
    if now and before:
        with contextlib.suppress(OSError), folder.enter(parent) as target:
            os.link(name, ours, src_dir_fd=target, dst_dir_fd=staging, follow_symlinks=False)
    elif now:
        with folder.enter(parent) as target:
            os.rename(name, ours, src_dir_fd=target, dst_dir_fd=staging)
    if before and (now or folder.lstat(step.path) is None or clear_hollow(folder, step.path)):
        _put_back(folder, staging, old, step.path, before, replace=now is not None)
    if now and step.wrote and folder.file(f"{BATCH_FOLDER}/{ours}"):
        _carry_appends(folder, staging, ours, step.path, step.wrote[0])


def _put_back(
    folder: BrainFolder, staging: int, old: str, path: str, info: os.stat_result, *, replace: bool
) -> None:
    parent, name = split(path)
    with folder.enter(parent, make=True) as target:
        try:
            if replace:
                os.rename(old, name, src_dir_fd=staging, dst_dir_fd=target)
            else:
                files.rename_new(staging, old, target, name)
        except FileExistsError:
            _keep_as_copy(folder, staging, old, path, info)


def _starts_as_written(folder: BrainFolder, path: str, step: UndoStep) -> bool:
    if step.wrote is None:
        return True
    left, checksum = step.wrote[0], 0
    with open(folder.open(path, os.O_RDONLY), "rb") as file:
        while piece := file.read(min(left, MIB)):
            left, checksum = left - len(piece), zlib.crc32(piece, checksum)
    return (left, checksum) == (0, step.wrote[1])


def _carry_appends(folder: BrainFolder, staging: int, name: str, path: str, offset: int) -> None:
    """Move to `path` what other programs added to the batch's file while it was in place."""
    files.await_writers(staging, name, time.monotonic() + WRITER_WAIT)
    with open(os.open(name, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=staging), "rb") as source:
        if os.fstat(source.fileno()).st_size <= offset:
            return
        source.seek(offset)
        with open(folder.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), "wb") as target:
            shutil.copyfileobj(source, target, MIB)
            target.flush()
            files.sync(target.fileno())


def _keep_as_copy(
    folder: BrainFolder, staging: int, name: str, path: str, info: os.stat_result
) -> None:
    copy = conflict_path(path, socket.gethostname(), info.st_mtime, os.urandom(3).hex())
    with folder.enter(split(path)[0]) as target:
        os.rename(name, split(copy)[1], src_dir_fd=staging, dst_dir_fd=target)


def clear_hollow(folder: BrainFolder, top: str) -> bool:
    """Remove a tree of empty folders. `rmdir` cannot take a file with it."""
    info = folder.lstat(top)
    if info and not stat.S_ISDIR(info.st_mode):
        return True
    try:
        for path in reversed([top, *(path for path, is_dir in folder.descend(top) if is_dir)]):
            folder.rmdir(path)
    except OSError:
        return False
    return True


def sync_folders(folder: BrainFolder, paths: Sequence[str]) -> None:
    above = {"", *folders_above(paths)}
    if len(above) >= MANY_SYNCS and files.syncs_as_a_whole(folder.descriptor):
        files.sync_filesystem(folder.descriptor)
        return
    for path in above:
        try:
            with folder.enter(path) as descriptor:
                files.sync(descriptor)
        except OSError as error:
            if error.errno not in ABSENT:
                raise
