"""Gives what the engine has at each path a node, and takes the engine's news to the kernel."""

import stat
from typing import Literal

from msgspec.structs import astuple

from brainfs.engine.front_end import ChangeKind, FrontEnd
from brainfs.engine.journal.view import Info, View
from brainfs.mount.handles import OpenFiles
from brainfs.mount.interface import Stat
from brainfs.mount.nodes import Nodes


class Shown(FrontEnd):
    """The mount's `FrontEnd`: it turns the engine's paths into the kernel's nodes."""

    def __init__(self, view: View, nodes: Nodes, open_files: OpenFiles) -> None:
        self.nodes = nodes
        self.open_files = open_files
        self._view = view

    def stat(self, path: str) -> Stat | None:
        info = self._view.stat(path)
        if info is None:
            return None
        if stat.S_ISREG(info.mode):
            return Stat(*astuple(info), node=self.nodes.ensure(path, False))
        return self._other(path, info)

    def folder(self, path: str) -> Stat:
        """Describe a folder that a program stands in, whether or not it still exists."""
        return self._other(path, self._view.other_stat(path, "dir"))

    def _other(self, path: str, info: Info) -> Stat:
        if stat.S_ISDIR(info.mode):
            self._view.keep_time(path)
            return Stat(*astuple(info), node=self.nodes.ensure(path, True))
        # The kernel holds an inode to its type, and a program may hold a link to its target.
        link = self._view.link(path)
        variant = link.target if link else stat.S_IFMT(info.mode)
        return Stat(*astuple(info), node=self.nodes.ensure(path, False, variant))

    def shown_as(self, path: str) -> Literal["file", "dir"] | None:
        node = self.nodes.get(path)
        return None if node is None else "dir" if node.is_dir else "file"

    def outdated(self, path: str) -> None:
        if node := self.nodes.get(path):
            self.nodes.kernel.outdated(node)

    def outdated_all(self) -> None:
        for node in self.nodes.all():
            self.nodes.kernel.outdated(node)

    def announce(self, kind: ChangeKind, path: str, is_dir: bool) -> None:
        node = self.nodes.get(path)
        if node and kind != "kept":
            self.nodes.kernel.outdated(node)
        self.nodes.kernel.announce(kind, path, is_dir)
        if kind == "deleted" and node and node.is_dir == is_dir:
            self.open_files.let_go(node)
