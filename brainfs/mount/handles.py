"""The files that programs have open, and the one version that each of them shows.

An open file changes through writes on this mount, and grows by appends from elsewhere. When
anything else happens to its path, its node keeps the old content and the path gets a new node.
"""

import enum
from collections.abc import Iterator
from dataclasses import dataclass, field
from stat import S_IFMT, S_IMODE

from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.blobs import EMPTY, Blob, Draft
from brainfs.engine.data.files import NewAttributes
from brainfs.engine.data.version import Version, flatten
from brainfs.mount.edit import Edit, EditAction
from brainfs.mount.interface import Handle, Stat
from brainfs.mount.nodes import Node, Nodes
from brainfs.mount.reads import Reading
from brainfs.stores.base import MIB
from brainfs.stores.paths import is_within
from brainfs.system import clock


class Standing(enum.Enum):
    """How an open file relates to what its path holds now."""

    # It is the file that its path shows.
    CURRENT = enum.auto()
    # Its path has the same lines in another order, since two machines appended at once. It goes
    # on growing with the path, which keeps `tail -f` going.
    FOLLOWING = enum.auto()
    # Its path was replaced or deleted elsewhere. A write to it is still an edit of that path.
    SUPERSEDED = enum.auto()
    # It was deleted or replaced through this mount. Writes to it go nowhere.
    UNLINKED = enum.auto()


@dataclass(eq=False)
class OpenFile:
    """What all handles on one file share."""

    node: Node
    path: str
    # The attributes last shown.
    shown: Stat
    standing: Standing = Standing.CURRENT
    # Each handle, with what its program has read through it.
    handles: dict[Handle, Reading | None] = field(default_factory=dict)
    # None until a handle needs it. One that only appends never does.
    content: Version | Draft | None = None
    # While FOLLOWING: what the path had when `content` last grew.
    followed: Version | None = None
    edit: Edit = field(default_factory=Edit)
    # Handles that count as reading only once they really read, each with what it has opened.
    behind: dict[Handle, Version] = field(default_factory=dict)

    @property
    def writers(self) -> int:
        return sum(handle.writes for handle in self.handles)

    def set_nameless(self, update: NewAttributes) -> None:
        """The file lives on only in its handles."""
        shown = replace(self.stat(), ctime_ns=clock.now_ns(), **update.owners_and_times())
        if update.mode is not None:
            shown = replace(shown, mode=S_IFMT(shown.mode) | S_IMODE(update.mode))
        self.shown = shown
        if isinstance(self.content, Draft):
            self.content.mtime_ns = shown.mtime_ns

    def stat(self) -> Stat:
        """Describe it as its handles have it, whatever its path shows."""
        content = self.content
        mtime = content.mtime_ns if isinstance(content, Draft) else self.shown.mtime_ns
        ctime = max(self.shown.ctime_ns, content.ctime_ns if isinstance(content, Draft) else 0)
        size = self.shown.size if content is None else content.size
        return replace(self.shown, size=size, mtime_ns=mtime, ctime_ns=ctime, valid_until=0)


class OpenFiles:
    """Keeps each open file on one version, so that no program reads a mixture of two."""

    def __init__(self, brain: Brain, nodes: Nodes) -> None:
        self._files: dict[Node, OpenFile] = {}
        self._brain = brain
        self._nodes = nodes
        self._pool = brain.pool

    def __iter__(self) -> Iterator[OpenFile]:
        return iter(list(self._files.values()))

    def __getitem__(self, node: Node) -> OpenFile:
        return self._files[node]

    def get(self, node: Node | None) -> OpenFile | None:
        return self._files.get(node) if node else None

    def at(self, path: str) -> OpenFile | None:
        return self.get(self._nodes.get(path))

    def attach(self, shown: Stat, handle: Handle) -> OpenFile:
        file = self._files.get(handle.node)
        if file is None:
            file = self._files[handle.node] = OpenFile(handle.node, handle.node.live_path(), shown)
        file.handles[handle] = None
        return file

    def detach(self, handle: Handle) -> None:
        file = self._files[handle.node]
        del file.handles[handle]
        file.behind.pop(handle, None)
        self.tidy(file)

    def tidy(self, file: OpenFile) -> None:
        """A draft that the journal had no room for keeps its file here."""
        if file.edit.has_draft:
            return
        if not file.handles:
            del self._files[file.node]
        elif file.standing is Standing.CURRENT and all(h.only_appends for h in file.handles):
            file.content = None

    def showing(self, found: Stat | None) -> Stat | None:
        """The kernel must not hear of a new size while an open file still has its old content."""
        file = self._files.get(found.node) if found else None
        if found is None or file is None:
            return found
        if self.lag(file):
            return file.stat()
        file.shown = found
        return found

    def lag(self, file: OpenFile) -> Version | None:
        """What the file's path had when it was last seen, if it may have other content now."""
        known = file.followed or file.content
        if not isinstance(known, Version) or file.standing in (
            Standing.SUPERSEDED,
            Standing.UNLINKED,
        ):
            return None
        now = self._brain.content(file.path)
        return None if isinstance(now, Version) and now.key == known.key else known

    def record_overtaken(self, handle: Handle) -> None:
        """Mark what was read through `handle`, if its file has changed since it was opened."""
        file = self._files[handle.node]
        if (seen := file.handles[handle]) and not handle.writes:
            has_parted = file.standing is not Standing.CURRENT or self.lag(file) is not None
            seen.is_overtaken = has_parted or seen.grown is not None

    def catch_up(self, file: OpenFile, *, appended_here: bool = False) -> None:
        """Let the file grow with its path, or part from it. What is not here counts as replaced."""
        known, now = self.lag(file), self._brain.content(file.path)
        if known is None or not isinstance(file.content, Version):
            return
        if not isinstance(now, Version) or now.size < known.size:
            self.supersede(file)
            return
        grew = now.starts_with(known)
        # A program that writes in place counts its offsets in the version that it has.
        pinned = not appended_here and any(h.writes and not h.appends for h in file.handles)
        if pinned and not (grew and now.size == known.size):
            self.supersede(file)
            return
        if grew and file.standing is Standing.CURRENT:
            file.content = now
        elif added := self._added(known, now, grew):
            self.supersede(file)
            whole = self._pool.concat(flatten(self._pool, file.content), added)
            file.content = Version(whole, appended=now.appended)
            file.standing, file.followed = Standing.FOLLOWING, now
        else:
            self.supersede(file)
            return
        if now.size > known.size:
            for seen in filter(None, file.handles.values()):
                seen.grown = file.content.let_go()

    def _added(self, known: Version, now: Version, grew: bool) -> Blob | None:
        """The lines that `now` has beyond `known`, if all that moved was appended here."""
        if grew:
            return self._pool.join(EMPTY, now, known.size)
        start = known.size - min(now.appended, known.size, MIB)
        if now.size - start > 8 * MIB or not now.starts_with(known, start):
            return None
        ours = known.read(start, MIB).splitlines(keepends=True)[::-1]
        added = []
        for line in now.read(start, now.size).splitlines(keepends=True):
            if ours and line == ours[-1]:
                ours.pop()
            else:
                added.append(line)
        return None if ours else self._pool.store(b"".join(added))

    def supersede(self, file: OpenFile) -> None:
        if file.standing is Standing.CURRENT:
            self._nodes.kernel.outdated(file.node)
            self._nodes.detach(file.path)
            self._nodes.kernel.announce("replaced", file.path, False)
        file.standing, file.followed = Standing.SUPERSEDED, None

    def reinstate(self, file: OpenFile) -> None:
        """A program writes to a superseded file, which makes it its path's file again."""
        if other := self._nodes.get(file.path):
            self._nodes.kernel.outdated(other)
        self._nodes.attach(file.node, file.path)
        self._nodes.kernel.announce("replaced", file.path, False)
        file.standing, file.followed = Standing.CURRENT, None

    def let_go(self, node: Node) -> None:
        """The store has lost the file. Handles that only append go on, and make it anew."""
        file = self._files.get(node)
        if file and file.content is not None:
            file.standing, file.followed = Standing.SUPERSEDED, None
        if node.path is not None and not (file and file.content is None):
            self._nodes.detach(node.path)

    def unlink(self, path: str, body: Version | Draft | None) -> None:
        """The file, which had `body`, has lost its name here. Its handles go on with a copy."""
        for file in self._files.values():
            if file.path == path and file.standing is not Standing.UNLINKED:
                content = file.content or body or Version(EMPTY)
                if isinstance(content, Version):
                    content = Draft(self._pool, flatten(self._pool, content))
                    content.mtime_ns = file.shown.mtime_ns
                file.content, file.standing, file.followed = content, Standing.UNLINKED, None
                file.edit.after(EditAction.FINISH)
        for file in self:
            self.tidy(file)

    def move(self, source: str, target: str) -> None:
        for file in self._files.values():
            if is_within(file.path, source):
                file.path = target + file.path[len(source) :]
