"""All-or-nothing batches on plain files, also across a kill or a power cut.

New contents and the files they replace are put in a staging folder, with an undo list. Removing
that list commits the batch. Whoever next finds one, holding the brain's lock, undoes it.

Other programs do not take that lock. So a file that the batch expects something of is exchanged
rather than overwritten, and the batch is undone unless what came out is what was checked.
"""

import contextlib
import os
import stat
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import msgspec

from brainfs.stores.base import Bytes, Entry
from brainfs.stores.disk import Meta
from brainfs.stores.errors import Conflict, Invalid, NotFound
from brainfs.stores.local import undo
from brainfs.stores.local.disk import dress, stage_for
from brainfs.stores.local.folder import BrainFolder, by_folder
from brainfs.stores.local.receipts import LocalReceipts
from brainfs.stores.local.undo import UndoList, UndoStep, mark
from brainfs.stores.local.versions import entry_of, is_settled, settle
from brainfs.stores.local.writing import Stager, backdate, fill
from brainfs.stores.ops import (
    ANY,
    Append,
    Delete,
    Mismatch,
    Op,
    Rename,
    Write,
    expectations,
    holds,
    named_paths,
    removed_paths,
)
from brainfs.stores.paths import BATCH_FOLDER, folders_above, split
from brainfs.system import files
from brainfs.system.clock import file_clock


@dataclass
class TransactionResult:
    """What a batch that has committed found and made."""

    # The paths that had a file before.
    existed: set[str]
    # The versions that the batch made, unless another program has changed them already.
    made: dict[str, Entry]
    # Those of them that the caller is told of.
    result: dict[str, Entry]


class Transaction:
    """One batch. The caller holds the brain's lock and has run `undo.recover`."""

    def __init__(
        self, folder: BrainFolder, receipts: LocalReceipts, ops: Sequence[Op], key: str
    ) -> None:
        self._folder = folder
        self._receipts = receipts
        self._ops = ops
        self._key = key
        self._removed = removed_paths(ops)
        self._placed = [op for op in ops if not isinstance(op, Delete)]
        self._expected = dict(pair for op in ops for pair in expectations(op))
        # Each named path's file when the batch was checked, and each new file when it was staged.
        self._before: dict[str, os.stat_result] = {}
        self._after: dict[str, os.stat_result] = {}
        # Appends that went onto another version than their caller has.
        self._surprised: set[str] = set()
        # The folder whose ACL and group the staging folder passes on.
        self._staged_for: str | None = None

    def run(self) -> TransactionResult:
        self._look()
        self._check()
        os.mkdir(BATCH_FOLDER, 0o700, dir_fd=self._folder.descriptor)
        try:
            with self._folder.enter(BATCH_FOLDER) as staging:
                self._apply(staging)
                # Dropping a link moves a file's ctime, so this comes before the tags are taken.
                for name in set(os.listdir(staging)) - {undo.DONE}:
                    os.unlink(name, dir_fd=staging)
                made = self._made()
                result = {path: made[path] for path in made.keys() - self._surprised}
                if self._key:
                    self._receipts.record(self._key, result)
                    os.unlink(undo.DONE, dir_fd=staging)
        finally:
            undo.recover(self._folder, self._receipts)
        return TransactionResult(set(self._before), made, result)

    def _look(self) -> None:
        onto = {op.path: op.onto for op in self._ops if isinstance(op, Append)}
        paths, clock = named_paths(self._ops), file_clock()
        self._before = self._folder.files(paths)
        for path in paths:
            present = None
            is_named = path in self._expected or onto.get(path, ANY) is not ANY
            info = self._before.pop(path, None) if is_named else None
            if info and (found := self._version(path, info, clock)):
                present, self._before[path] = found
            if not holds(self._expected.get(path, ANY), present):
                raise Mismatch(path)
            if not holds(onto.get(path, ANY), present):
                self._surprised.add(path)

    def _version(
        self, path: str, info: os.stat_result, clock: int
    ) -> tuple[Entry, os.stat_result] | None:
        """It looks again if the file had only just been written when `info` was taken."""
        if is_settled(info, clock):
            return entry_of(path, info, clock), info
        return settle(path, partial(self._folder.file, path))

    def _check(self) -> None:
        folder, removed = self._folder, set(self._removed)
        placed = {op.path for op in self._placed}
        for path in self._removed:
            if path not in self._before:
                raise NotFound(f"there is no file {path!r}")
        for above in folders_above(placed):
            info = None if above in removed else folder.lstat(above)
            if above in placed or (info and not stat.S_ISDIR(info.st_mode)):
                raise Conflict(f"{above!r} is not a folder")
        for path, info in folder.lstats(sorted(placed - self._before.keys())).items():
            if stat.S_ISREG(info.st_mode):
                continue
            if not stat.S_ISDIR(info.st_mode):
                raise Invalid(f"{path!r} is a link or a device on the disk, and is left alone")
            if not all(is_folder or below in removed for below, is_folder in folder.descend(path)):
                raise Conflict(f"{path!r} is a folder with files in it")

    def _apply(self, staging: int) -> None:
        # Removals come first, since a file may be giving way to a folder, or the reverse.
        steps = [UndoStep(path) for path in self._removed]
        placed = list(enumerate(self._placed, len(steps)))
        with Stager(staging, sum(not isinstance(op, Rename) for op in self._placed)) as stager:
            steps += [self._prepare(staging, stager, index, op) for index, op in placed]
            listed = msgspec.json.encode(UndoList(undo.FORMAT, steps, self._key))
            stager.write("undo.new", Bytes(listed))
            stager.sync()
        os.rename("undo.new", undo.UNDO, src_dir_fd=staging, dst_dir_fd=staging)
        files.sync(staging)
        files.sync(self._folder.descriptor)
        # Staging took time. A change that is seen now needs no undoing.
        present = self._folder.files(sorted(self._expected))
        for path in self._expected:
            self._require_unchanged(path, present.get(path))
        taken = self._remove(staging)
        # An append cannot always be taken back, so appends follow all that can still fail.
        for index, op in placed:
            if not isinstance(op, Append) and (name := self._place(staging, index, op)):
                taken[op.path] = name
        moved = [step.path for step in steps if not step.grew]
        if taken:
            undo.sync_folders(self._folder, moved)
            self._verify(staging, taken)
        appends = [(index, op) for index, op in placed if isinstance(op, Append)]
        if appends:
            os.close(os.open(undo.APPENDING, os.O_CREAT | os.O_WRONLY, 0o600, dir_fd=staging))
            files.sync(staging)
        for index, op in appends:
            self._append(staging, index, op)
        if moved and (appends or not taken):
            undo.sync_folders(self._folder, moved)
        if self._key:
            os.rename(undo.UNDO, undo.DONE, src_dir_fd=staging, dst_dir_fd=staging)
        else:
            os.unlink(undo.UNDO, dir_fd=staging)
        files.sync(staging)

    def _require_unchanged(self, path: str, info: os.stat_result | None) -> None:
        before = self._before.get(path)
        if (info and mark(info)) != (before and mark(before)):
            raise Mismatch(path)

    def _prepare(
        self, staging: int, stager: Stager, index: int, op: Write | Append | Rename
    ) -> UndoStep:
        old, new = self._before.get(op.path), f"new-{index}"
        if old and isinstance(op, Append):
            stager.write(new, op.data)
            grew = old.st_size, old.st_size + op.data.size
            return UndoStep(op.path, old.st_ino, grew, appends=True)
        if old:
            self._keep(op.path, staging, stager, f"old-{index}")
        wrote = None
        if isinstance(op, Rename):
            self._keep(op.source, staging, stager, new)
        else:
            model = op.path if old else op.meta.like if op.meta else None
            if model is None and (parent := split(op.path)[0]) != self._staged_for:
                stage_for(self._folder, staging, op.path)
                self._staged_for = parent
            finish = partial(dress, self._folder, model=model, meta=op.meta)
            wrote = op.data.size, stager.write(new, op.data, finish, op.meta)
        self._after[op.path] = info = os.lstat(new, dir_fd=staging)
        saw = mark(old) if old else None
        return UndoStep(op.path, info.st_ino, None, wrote, saw, appends=isinstance(op, Append))

    def _keep(self, path: str, staging: int, stager: Stager, name: str) -> None:
        """Give a file a second name in the staging folder, or a copy where links are refused."""
        parent, own = split(path)
        try:
            with self._folder.enter(parent) as folder:
                os.link(own, name, src_dir_fd=folder, dst_dir_fd=staging, follow_symlinks=False)
        except PermissionError:
            with open(self._folder.open(path, os.O_RDONLY), "rb") as source:
                finish = partial(dress, self._folder, model=path, meta=None)
                dated = Meta(mtime_ns=os.fstat(source.fileno()).st_mtime_ns)
                stager.write(name, Bytes(source.read()), finish, dated)
        except FileNotFoundError:
            raise Mismatch(path) from None

    def _remove(self, staging: int) -> dict[str, str]:
        """Returns the name that each removed file has in the staging folder."""
        taken = {path: f"old-{index}" for index, path in enumerate(self._removed)}
        for parent, group in by_folder(taken):
            path = (paths := list(group))[0]
            try:
                with self._folder.enter(parent) as folder:
                    for path in paths:
                        name = split(path)[1]
                        os.rename(name, taken[path], src_dir_fd=folder, dst_dir_fd=staging)
            except FileNotFoundError:
                raise Mismatch(path) from None
        return taken

    def _place(self, staging: int, index: int, op: Write | Append | Rename) -> str:
        """Returns the name in the staging folder of a replaced file that must be verified."""
        new, (parent, name) = f"new-{index}", split(op.path)
        replaces = op.path in self._before
        careful = op.path in self._expected or isinstance(op, Append)
        with self._folder.enter(parent, make=True) as target:
            if not replaces and os.access(name, os.F_OK, dir_fd=target, follow_symlinks=False):
                undo.clear_hollow(self._folder, op.path)
            try:
                if careful and not replaces:
                    files.rename_new(staging, new, target, name)
                    return ""
                if careful and files.exchange(staging, new, target, name):
                    return new
            except (FileExistsError, FileNotFoundError):
                raise Mismatch(op.path) from None
            if careful:
                self._require_unchanged(op.path, self._folder.file(op.path))
            os.rename(new, name, src_dir_fd=staging, dst_dir_fd=target)
        return f"old-{index}" if careful else ""

    def _verify(self, staging: int, taken: dict[str, str]) -> None:
        """Refuse to drop a file that another program has written to since it was checked."""
        deadline = time.monotonic() + undo.WRITER_WAIT
        targets = {op.source: op.path for op in self._ops if isinstance(op, Rename)}
        for path, name in taken.items():
            info = os.lstat(name, dir_fd=staging)
            if path in targets and info.st_ino == self._after[targets[path]].st_ino:
                # The file lives on under its new name, with whatever is written to it.
                if path in self._expected:
                    self._require_unchanged(path, info)
            elif path in self._expected or path in targets:
                files.await_writers(staging, name, deadline)
                self._require_unchanged(path, os.lstat(name, dir_fd=staging))

    def _append(self, staging: int, index: int, op: Append) -> None:
        before = self._before.get(op.path)
        if before is None:
            with contextlib.suppress(Mismatch):  # Another program has just made the file.
                self._place(staging, index, op)
                return
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
        with open(self._folder.open(op.path, flags), "wb", buffering=0) as file:
            start = os.fstat(file.fileno())
            fill(file.fileno(), op.data)
            if op.data.size:
                backdate(file.fileno())
            end = os.fstat(file.fileno())
            files.sync(file.fileno())
        self._after.pop(op.path, None)
        if before and mark(start) == mark(before) and end.st_size == start.st_size + op.data.size:
            self._after[op.path] = end

    def _made(self) -> dict[str, Entry]:
        made, clock = {}, file_clock()
        for path, info in self._folder.files(self._after).items():
            found = self._version(path, info, clock)
            if found and mark(found[1]) == mark(self._after[path]):
                made[path] = found[0]
        return made
