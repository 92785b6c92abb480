"""All-or-nothing batches on plain files, also across a kill or a power cut.

New contents and the files they replace are put in a staging folder, with an undo list. Removing
that list commits the batch. Whoever next finds one, holding the brain's lock, undoes it.
"""

import os
import shutil
import stat
from collections.abc import Sequence

import msgspec

from brainfs.stores.base import (
    ANY,
    MIB,
    Append,
    Bytes,
    Delete,
    Entry,
    Op,
    Payload,
    Rename,
    Write,
    removed_paths,
)
from brainfs.stores.errors import Conflict, Invalid, NotFound
from brainfs.stores.local.folder import ABSENT, Folder
from brainfs.stores.paths import ancestors, split

STAGING = ".brain-staging-brainfs"
_UNDO = "undo.json"
_FORMAT = 1


class _Undo(msgspec.Struct):
    """How to take back one path's change. `old-N` in the staging folder is the file it had."""

    path: str
    # The inode that the batch puts there. If another is found, somebody has written since.
    inode: int | None = None
    # For an append in place, the sizes before and after.
    grew: tuple[int, int] | None = None


class _UndoList(msgspec.Struct):
    format: int
    steps: list[_Undo]


def entry_of(path: str, info: os.stat_result) -> Entry:
    return Entry(path, info.st_size, info.st_mtime_ns)


def is_interrupted(folder: Folder) -> bool:
    return folder.lstat(STAGING) is not None


def recover(folder: Folder) -> None:
    """Undo a batch that did not commit, and clear the staging folder."""
    if not is_interrupted(folder):
        return
    with folder.enter(STAGING) as staging:
        if _UNDO in os.listdir(staging):
            with open(os.open(_UNDO, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=staging), "rb") as file:
                undo = msgspec.json.decode(file.read(), type=_UndoList)
            if undo.format > _FORMAT:
                raise Invalid("a newer brainfs left a batch unfinished here; upgrade brainfs")
            for index, step in reversed(list(enumerate(undo.steps))):
                _take_back(folder, staging, index, step)
            _sync_folders(folder, [step.path for step in undo.steps])
            os.unlink(_UNDO, dir_fd=staging)
    shutil.rmtree(STAGING, dir_fd=folder.descriptor)


def _take_back(folder: Folder, staging: int, index: int, step: _Undo) -> None:
    if not {"", ".", ".."}.isdisjoint(step.path.split("/")):
        return
    now, (parent, name) = folder.file(step.path), split(step.path)
    if step.grew:
        if now and now.st_ino == step.inode and step.grew[0] < now.st_size <= step.grew[1]:
            with open(folder.open(step.path, os.O_WRONLY), "wb") as file:
                file.truncate(step.grew[0])
        return
    if now and now.st_ino != step.inode:
        return
    if folder.file(f"{STAGING}/old-{index}"):
        if now or folder.lstat(step.path) is None or _clear_hollow(folder, step.path):
            with folder.enter(parent, make=True) as target:
                os.rename(f"old-{index}", name, src_dir_fd=staging, dst_dir_fd=target)
    elif now:
        with folder.enter(parent) as target:
            os.unlink(name, dir_fd=target)
    folder.prune(step.path)


def commit(folder: Folder, ops: Sequence[Op]) -> None:
    """The caller holds the brain's lock and has run `recover`."""
    removed = removed_paths(ops)
    placed = [op for op in ops if not isinstance(op, Delete)]
    _check(folder, ops, set(removed), {op.path for op in placed})
    os.mkdir(STAGING, 0o700, dir_fd=folder.descriptor)
    try:
        with folder.enter(STAGING) as staging:
            # Removals come first, since a file may be giving way to a folder, or the reverse.
            steps = [_Undo(path) for path in removed]
            steps += [_prepare(folder, staging, i, op) for i, op in enumerate(placed, len(steps))]
            _write(staging, "undo.new", Bytes(msgspec.json.encode(_UndoList(_FORMAT, steps))), None)
            os.rename("undo.new", _UNDO, src_dir_fd=staging, dst_dir_fd=staging)
            os.fsync(staging)
            os.fsync(folder.descriptor)
            for index, path in enumerate(removed):
                with folder.enter(split(path)[0]) as parent:
                    os.rename(split(path)[1], f"old-{index}", src_dir_fd=parent, dst_dir_fd=staging)
            for index, op in enumerate(placed, len(removed)):
                _place(folder, staging, index, op, steps[index])
            _sync_folders(folder, [step.path for step in steps])
            os.unlink(_UNDO, dir_fd=staging)
            os.fsync(staging)
        for path in removed:
            folder.prune(path)
    finally:
        recover(folder)


def _check(folder: Folder, ops: Sequence[Op], removed: set[str], placed: set[str]) -> None:
    for op in ops:
        info = folder.file(op.path)
        present = entry_of(op.path, info) if info else None
        if not isinstance(op, Append) and op.expect is not ANY and op.expect != present:
            raise Conflict(f"{op.path!r} has changed")
    for path in removed:
        if folder.file(path) is None:
            raise NotFound(f"there is no file {path!r}")
    for above in {above for path in placed for above in ancestors(path)}:
        info = None if above in removed else folder.lstat(above)
        if above in placed or (info and not stat.S_ISDIR(info.st_mode)):
            raise Conflict(f"{above!r} is not a folder")
    for path in placed:
        info = folder.lstat(path)
        if info is None or stat.S_ISREG(info.st_mode):
            continue
        if not stat.S_ISDIR(info.st_mode):
            raise Invalid(f"{path!r} is a link or a device on the disk, and is left alone")
        if any(found and below not in removed for below, found in folder.descend(path)):
            raise Conflict(f"{path!r} is a folder with files in it")


def _prepare(folder: Folder, staging: int, index: int, op: Write | Append | Rename) -> _Undo:
    old = folder.file(op.path)
    if old and isinstance(op, Append):
        return _Undo(op.path, old.st_ino, (old.st_size, old.st_size + op.data.size))
    if old:
        _keep(folder, op.path, staging, f"old-{index}")
    if isinstance(op, Rename):
        _keep(folder, op.source, staging, f"new-{index}")
    else:
        _write(staging, f"new-{index}", op.data, stat.S_IMODE(old.st_mode) & 0o777 if old else None)
    return _Undo(op.path, os.lstat(f"new-{index}", dir_fd=staging).st_ino)


def _keep(folder: Folder, path: str, staging: int, name: str) -> None:
    """Give a file a second name in the staging folder, or a copy where links are not to be had."""
    try:
        with folder.enter(split(path)[0]) as parent:
            os.link(
                split(path)[1], name, src_dir_fd=parent, dst_dir_fd=staging, follow_symlinks=False
            )
    except PermissionError:
        with open(folder.open(path, os.O_RDONLY), "rb") as source:
            _write(staging, name, Bytes(source.read()), None)


def _write(staging: int, name: str, data: Payload, mode: int | None) -> None:
    descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=staging)
    if mode is not None:
        os.fchmod(descriptor, mode)
    _fill(descriptor, data)


def _fill(descriptor: int, data: Payload) -> None:
    with open(descriptor, "wb") as file:
        for offset in range(0, data.size, MIB):
            file.write(data.read(offset, MIB))
        file.flush()
        os.fsync(file)


def _place(
    folder: Folder, staging: int, index: int, op: Write | Append | Rename, step: _Undo
) -> None:
    if step.grew and isinstance(op, Append):
        _fill(folder.open(op.path, os.O_WRONLY | os.O_APPEND), op.data)
        return
    if (info := folder.lstat(op.path)) and stat.S_ISDIR(info.st_mode):
        _clear_hollow(folder, op.path)
    parent, name = split(op.path)
    with folder.enter(parent, make=True) as target:
        os.rename(f"new-{index}", name, src_dir_fd=staging, dst_dir_fd=target)


def _clear_hollow(folder: Folder, top: str) -> bool:
    """Remove a tree of empty folders. `rmdir` cannot take a file with it."""
    try:
        for path in reversed([top, *(path for path, info in folder.descend(top) if not info)]):
            folder.rmdir(path)
    except OSError:
        return False
    return True


def _sync_folders(folder: Folder, paths: Sequence[str]) -> None:
    for path in {""}.union(*map(ancestors, paths)):
        try:
            with folder.enter(path) as descriptor:
                os.fsync(descriptor)
        except OSError as error:
            if error.errno not in ABSENT:
                raise
