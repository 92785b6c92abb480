"""Gives what the engine has at each path a node, and takes the engine's news to the kernel."""

import stat
from collections.abc import Callable
from typing import Literal

from msgspec.structs import astuple

from brainfs.engine.brain import Brain
from brainfs.engine.data.front_end import ChangeKind, FrontEnd
from brainfs.engine.data.version import Version
from brainfs.mount.handles import OpenFiles
from brainfs.mount.interface import Stat
from brainfs.mount.nodes import Nodes
from brainfs.mount.reads import Reads


class Shown(FrontEnd):
    """The mount's `FrontEnd`: it turns the engine's paths into the kernel's nodes."""

    def __init__(self, brain: Brain, nodes: Nodes, open_files: OpenFiles, reads: Reads) -> None:
        self._brain = brain
        self._nodes = nodes
        self._open_files = open_files
        self._reads = reads

    def stat(self, path: str) -> Stat | None:
        info = self._brain.stat(path)
        if info is None:
            return None
        if stat.S_ISREG(info.mode):
            return Stat(*astuple(info), node=self._nodes.ensure(path, False))
        if stat.S_ISDIR(info.mode):
            return self.folder(path)
        # The kernel holds an inode to its type, and a program may hold a link to its target.
        link = self._brain.link(path)
        variant = link.target if link else stat.S_IFMT(info.mode)
        return Stat(*astuple(info), node=self._nodes.ensure(path, False, variant))

    def folder(self, path: str) -> Stat:
        """Describe a folder. A program may stand in one that no longer exists."""
        return Stat(*astuple(self._brain.folder_stat(path)), node=self._nodes.ensure(path, True))

    def shown_as(self, path: str) -> Literal["file", "dir"] | None:
        node = self._nodes.get(path)
        return None if node is None else "dir" if node.is_dir else "file"

    def outdated(self, path: str) -> None:
        if node := self._nodes.get(path):
            self._nodes.kernel.outdated(node)

    def outdated_all(self) -> None:
        for node in self._nodes.all():
            self._nodes.kernel.outdated(node)

    def announce(self, kind: ChangeKind, path: str, is_dir: bool) -> None:
        node = self._nodes.get(path)
        if node and kind != "kept":
            self._nodes.kernel.outdated(node)
        self._nodes.kernel.announce(kind, path, is_dir)
        if kind == "deleted" and node and node.is_dir == is_dir:
            self._open_files.let_go(node)

    def forget(self, is_meant: Callable[[str], bool]) -> None:
        def is_past(path: str, version: Version) -> bool:
            now = self._brain.content(path) if is_meant(path) else None
            is_shown = isinstance(now, Version) and now.fingerprint == version.fingerprint
            return is_meant(path) and not is_shown

        self._reads.forget_bytes(is_past)
