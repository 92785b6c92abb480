"""Remote changes for inotify watchers.

The kernel raises inotify events only for what is done through the mount. So a helper process
repeats each remote change there, and its requests are answered here without changing anything.
"""

import contextlib
import errno
import json
import logging
import os
import secrets
import stat
import subprocess
import sys
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path

import trio
from msgspec.structs import replace

from brainfs.engine.data.front_end import ChangeKind
from brainfs.mount.fuse.inodes import Inodes
from brainfs.mount.interface import Filesystem, Stat, fail
from brainfs.mount.nodes import KernelNotifier, Node
from brainfs.stores.paths import ancestors, join, split
from brainfs.system.waking import Signal

log = logging.getLogger(__name__)

_MOST_NOTICES = 16_384


@dataclass
class _Notice:
    kind: ChangeKind
    path: str
    is_dir: bool
    # For a deletion: the nodes on its path as they were, since watches hang on those.
    nodes: dict[str, Node] = field(default_factory=dict)
    made: bool = False


class Echo(KernelNotifier):
    """Tells the kernel of changes from elsewhere: it drops caches, and raises inotify events."""

    def __init__(self, fs: Filesystem, inodes: Inodes, mountpoint: str) -> None:
        # The helper's pid, or one that no request has.
        self.pid = -1
        self._fs = fs
        self._inodes = inodes
        self._mountpoint = mountpoint
        self._password = f".brainfs-{secrets.token_hex(16)}"
        self._queue: dict[tuple[ChangeKind, str], _Notice] = {}
        self._current = _Notice("modified", "", is_dir=True)
        self._work = Signal()
        self._turn = trio.Lock()
        self._emptied: list[Node] = []
        self._probed = Signal()

    def outdated(self, node: Node) -> None:
        self._inodes.invalidate(node)

    def announce(self, kind: ChangeKind, path: str, is_dir: bool) -> None:
        nodes, folder = self._fs.nodes, split(path)[0]
        parent = nodes.get(folder)
        # A watch keeps its inode in the kernel, so a folder that the kernel lacks has none.
        watchable = (parent and self._inodes.holds(parent)) or ("created", folder) in self._queue
        if kind == "emptied" and (node := nodes.get(path)) and not self._inodes.holds(node):
            self._fs.settle_folder(node, in_use=False)
        elif watchable and len(self._queue) < _MOST_NOTICES:
            notice = _Notice(kind, path, is_dir)
            if kind == "deleted":
                notice.nodes = {p: node for p in (path, *ancestors(path)) if (node := nodes.get(p))}
            self._queue.setdefault((kind, path), notice)
            self._work.fire()

    @contextlib.asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """The helper keeps off the mount meanwhile, so that it does not make it busy."""
        with trio.move_on_after(2) as scope:
            await self._turn.acquire()
        try:
            yield
        finally:
            if not scope.cancelled_caught:
                self._turn.release()

    async def run(self) -> None:
        while True:
            await self._wait_for_work()
            try:
                await self._run_helper()
            except (OSError, trio.BrokenResourceError) as error:
                log.warning("watchers were not told of a change: %s", error)
                self._queue.clear()
                await trio.sleep(5)

    async def watch_folders(self) -> None:
        """Find out whether emptied folders are in use.

        The helper has made the kernel drop their names. The kernel then forgets each one, unless a
        program stands in it, has it open or watches it.
        """
        while True:
            while not self._emptied:
                await self._probed.wait()
            nodes, self._emptied = self._emptied, []
            for _ in range(3):  # Each pause lets what the kernel has sent be read.
                await trio.sleep(0.03)
            for node in nodes:
                self._fs.settle_folder(node, in_use=self._inodes.holds(node))

    async def _wait_for_work(self) -> None:
        while not self._queue:
            await self._work.wait()

    async def _run_helper(self) -> None:
        script = Path(__file__).with_name("echo_process.py")
        helper = await trio.lowlevel.open_process(
            [sys.executable, "-I", "-S", "-X", "utf8", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd="/",
            env={name: os.environ[name] for name in ("LD_LIBRARY_PATH",) if name in os.environ},
            start_new_session=True,
        )
        assert helper.stdin and helper.stdout
        self.pid = helper.pid
        try:
            while True:
                await self._wait_for_work()
                async with self._turn:
                    notice = self._current = self._queue.pop(next(iter(self._queue)))
                    path = f"{self._mountpoint}/{notice.path}"
                    found = self._fs.peek(notice.path) if notice.kind == "created" else None
                    kind = "linked" if found and stat.S_ISLNK(found.mode) else notice.kind
                    line = json.dumps([self._password, kind, path, notice.is_dir])
                    await helper.stdin.send_all(line.encode() + b"\n")
                    if not await helper.stdout.receive_some():
                        raise OSError("the helper process has ended")
                if notice.kind == "emptied" and (node := self._fs.nodes.get(notice.path)):
                    self._emptied.append(node)
                    self._probed.fire()
        finally:
            helper.kill()

    # The helper's requests.

    def _path_of(self, node: Node) -> str:
        for path, old in self._current.nodes.items():
            if old is node and node.path is None:
                return path
        return node.live_path()

    def lookup(self, parent: Node, name: str) -> Stat:
        if name == self._password:
            raise fail(errno.EXDEV)
        notice, path = self._current, join(self._path_of(parent), name)
        if notice.kind == "created" and path == notice.path and not notice.made:
            raise fail(errno.ENOENT)
        if found := self._fs.peek(path):
            return found
        if notice.kind != "deleted":
            raise fail(errno.ENOENT)
        node = notice.nodes.get(path)
        if node is None or (node.path is not None and not node.is_dir):
            node = self._fs.nodes.nameless(notice.is_dir or path != notice.path)
            notice.nodes[path] = node
        return self._remains(node)

    def _remains(self, node: Node) -> Stat:
        mode = (stat.S_IFDIR if node.is_dir else stat.S_IFREG) | 0o700
        told = self._inodes.told(node) or Stat(
            mode, 0, 0, 0, os.getuid(), os.getgid(), 0, node=node
        )
        return replace(told, valid_until=0)

    def getattr(self, node: Node) -> Stat:
        found = None if node.path is None else self._fs.peek(node.path)
        if (found is None or found.node is not node) and self._current.kind != "deleted":
            raise fail(errno.ESTALE)  # The kernel then looks the name up again.
        return found if found and found.node is node else self._remains(node)

    def setattr(self, node: Node) -> Stat:
        # Newer times in this reply would not make the kernel drop its pages.
        return self._remains(node)

    def make(self, parent: Node, name: str, *, is_dir: bool) -> Stat:
        self._current.made = True
        found = self._fs.peek(join(parent.live_path(), name))
        if found is None or found.node.is_dir != is_dir:
            raise fail(errno.ENOENT)
        return found

    def remove(self, parent: Node, name: str) -> None:
        if self._fs.peek(join(self._path_of(parent), name)):
            raise fail(errno.EBUSY)
