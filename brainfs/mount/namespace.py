"""Removing, moving and linking names, with what that means for nodes, open files and programs."""

import stat

from cachetools import LRUCache
from msgspec.structs import replace

from brainfs.engine.journal.version import Version
from brainfs.engine.journal.writer import Move
from brainfs.engine.parts import Engine
from brainfs.engine.replica.blobs import Body
from brainfs.mount.drafts import Drafts
from brainfs.mount.interface import Program, Stat
from brainfs.mount.nodes import Node
from brainfs.mount.reads import Reads
from brainfs.mount.shown import Shown
from brainfs.stores.paths import is_within
from brainfs.text.editors import is_backup


class Namespace:
    """Nothing here waits, so the kernel never sees half of a change."""

    def __init__(self, engine: Engine, shown: Shown, reads: Reads, drafts: Drafts) -> None:
        self._settings = engine.settings
        self._view = engine.view
        self._writer = engine.writer
        self._shown = shown
        self._nodes = shown.nodes
        self._open_files = shown.open_files
        self._reads = reads
        self._drafts = drafts
        # For a file that was linked while it was open for writing: the copy, and what that got.
        self._linked: LRUCache[Node, tuple[Node, object]] = LRUCache(64)

    def start_of(self, path: str, program: Program, source: Node | None = None) -> Version | None:
        """The version that a file which `program` makes at `path`, or moves there, goes on from."""
        goes_on = self._writer.rebaser.still_counts(path, program.process)
        if self._settings.has_local_name(path) or not goes_on:
            return None
        return self._reads.last(program, path, source=source)

    def link(self, source: str, target: str, program: Program) -> None:
        """A brain has one name for each file, so the new name gets a copy. Its content is here."""
        with self._writer.by(program.name):
            self._writer.copy(source, target, self._nodes.to_keep(target))
        body, file = self._view.body(target), self._open_files.at(source)
        if isinstance(body, Body):
            self._record_arrival(target, program)
            if file and file.writers:
                self._linked[file.node] = self._nodes.ensure(target, False), body.fingerprint

    def _heir(self, path: str) -> Node | None:
        """The unchanged copy that takes over when a file which is being written is unlinked."""
        node = self._nodes.get(path)
        copy, fingerprint = self._linked.pop(node, (None, None)) if node else (None, None)
        body = self._view.body(copy.path) if copy and copy.path else None
        return copy if isinstance(body, Body) and body.fingerprint == fingerprint else None

    def remove(self, shown: Stat, program: Program) -> None:
        path = shown.node.live_path()
        if heir := self._heir(path):
            self._shown.nodes.kernel.outdated(heir)
            self.rename(path, heir.live_path(), program)
            return
        body = self._view.body(path)
        with self._writer.by(program.name):
            self._writer.delete(path, program.process)
        if stat.S_ISREG(shown.mode):
            self._open_files.unlink(path, body)
        self._let_go(path, shown)

    def _let_go(self, path: str, shown: Stat | None) -> None:
        if shown and not stat.S_ISREG(shown.mode):
            shown.node.remains = replace(shown, valid_until=0)
        self._nodes.detach(path)

    def rename(self, source: str, target: str, program: Program) -> None:
        is_dir, replaced = self._view.kind(source) == "dir", self._shown.stat(target)
        for file in self._open_files:
            if is_within(file.path, source):
                self._drafts.save(file)
            for handle in file.handles if file.path == target else ():
                if handle.program.process == program.process:
                    self._open_files.record_overtaken(handle)
        old_body, node = self._view.body(target), self._nodes.get(source)
        makes_backup = is_backup(target) and not is_backup(source)
        move = Move(
            start=self.start_of(target, program, node),
            by=program.process,
            is_backup=makes_backup and self._settings.is_editor(program.name),
            inode=self._inode_after,
        )
        with self._writer.by(program.name):
            files, saved = self._writer.rename(source, target, move)
        if not is_dir:
            self._open_files.unlink(target, old_body)
        self._let_go(target, replaced)
        self._open_files.move(source, target)
        self._nodes.move(source, target, is_dir)
        if saved and node:
            self._drafts.record_saved(node, target, program, saved)
        for path in () if saved else files:
            self._record_arrival(path, program)

    def _inode_after(self, old: str, new: str) -> int | None:
        shown = self._shown.stat(old)
        return self._nodes.to_keep(new, shown.node.ino if shown else None)

    def _record_arrival(self, path: str, program: Program) -> None:
        """Whoever moves a file to a name knows what that name holds."""
        body = self._view.body(path)
        known = self._view.version(path, body) if isinstance(body, Body) else None
        self._drafts.record_written(program, path, known)
