"""Removing, moving and linking names, with what that means for nodes, open files and programs."""

import stat

from cachetools import LRUCache
from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.version import Saved, Version
from brainfs.mount.drafts import Drafts
from brainfs.mount.handles import OpenFiles
from brainfs.mount.interface import Program, Stat
from brainfs.mount.nodes import Node, Nodes
from brainfs.mount.reads import Reads
from brainfs.mount.shown import Shown
from brainfs.stores.paths import is_within


class Namespace:
    """Nothing here waits, so the kernel never sees half of a change."""

    def __init__(
        self,
        brain: Brain,
        nodes: Nodes,
        shown: Shown,
        open_files: OpenFiles,
        reads: Reads,
        drafts: Drafts,
    ) -> None:
        self._brain = brain
        self._nodes = nodes
        self._shown = shown
        self._open_files = open_files
        self._reads = reads
        self._drafts = drafts
        # For a file that was linked while it was open for writing: the copy, and what that got.
        self._linked: LRUCache[Node, tuple[Node, object]] = LRUCache(64)

    def link(self, source: str, target: str, program: Program) -> None:
        """A brain has one name for each file, so the new name gets a copy. Its content is here."""
        self._brain.copy(source, target, self._nodes.to_keep(target), program.author)
        body, file = self._brain.content(target), self._open_files.at(source)
        if isinstance(body, Version):
            self._record_arrival(target, program)
            if file and file.writers:
                self._linked[file.node] = self._nodes.ensure(target, False), body.fingerprint

    def _heir(self, path: str) -> Node | None:
        """The unchanged copy that takes over when a file which is being written is unlinked."""
        node = self._nodes.get(path)
        copy, fingerprint = self._linked.pop(node, (None, None)) if node else (None, None)
        body = self._brain.content(copy.path) if copy and copy.path else None
        return copy if isinstance(body, Version) and body.fingerprint == fingerprint else None

    def remove(self, shown: Stat, program: Program) -> None:
        path = shown.node.live_path()
        if heir := self._heir(path):
            self._nodes.kernel.outdated(heir)
            self.rename(path, heir.live_path(), program)
            return
        body = self._brain.content(path)
        self._brain.delete(path, self._reads.knew_to_remove(program, path), program.author)
        self._reads.record_deleted(path)
        if stat.S_ISREG(shown.mode):
            self._open_files.unlink(path, body)
        self._let_go(path, shown)

    def _let_go(self, path: str, shown: Stat | None) -> None:
        if shown and not stat.S_ISREG(shown.mode):
            shown.node.remains = replace(shown, valid_until=0)
        self._nodes.detach(path)

    def rename(self, source: str, target: str, program: Program) -> None:
        is_dir, replaced = self._brain.kind(source) == "dir", self._shown.stat(target)
        for file in self._open_files:
            if is_within(file.path, source):
                self._drafts.save(file)
            for handle in file.handles if file.path == target else ():
                if handle.program.process == program.process:
                    self._open_files.record_overtaken(handle)
        old_body, node = self._brain.content(target), self._nodes.get(source)
        if self._brain.kind(source) == "file":
            knew = self._reads.knew(program, target, source=node)
        else:
            knew = self._reads.knew_to_remove(program, target)
        files: dict[str, str] = {}

        def inode_after(old: str, new: str) -> int | None:
            if self._brain.kind(old) == "file":
                files[old] = new
                return self._nodes.to_keep(new, self._nodes.of_file(old))
            shown = self._shown.stat(old)
            return self._nodes.to_keep(new, shown.node.ino if shown else None)

        saved = self._brain.rename(source, target, knew, program.author, inode_after)
        if not is_dir:
            self._open_files.unlink(target, old_body)
        self._let_go(target, replaced)
        self._open_files.move(source, target)
        self._nodes.move(source, target, is_dir)
        if saved and node:
            self._drafts.record_saved(node, target, program, saved)
        for old, new in () if saved else files.items():
            if not self._reads.record_moved(program, old, new):
                self._record_arrival(new, program)

    def _record_arrival(self, path: str, program: Program) -> None:
        """Whoever gives a file a name counts as having written it there."""
        body = self._brain.content(path)
        self._reads.record_written(
            program, path, Saved(body) if isinstance(body, Version) else None
        )
