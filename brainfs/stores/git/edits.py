"""Checks a batch against the branch, and turns it into changes to git's tree.

Mounts state links and executables in the sidecar. Here they become git's own, and the sidecar in
the repository keeps only what a tree cannot say, such as an empty folder.
"""

from collections.abc import Mapping, Sequence

from brainfs.stores import sidecar
from brainfs.stores.base import Bytes, Payload, pieces
from brainfs.stores.errors import Conflict, NotFound, Refused
from brainfs.stores.git.copy import ABSENT, EXECUTABLE, LINK, PLAIN, Copy, Edit
from brainfs.stores.git.index import FILES, FOREIGN, Index, is_gits_own
from brainfs.stores.ops import Append, Delete, Mismatch, Op, Rename, Write, expectations, holds
from brainfs.stores.paths import SIDECAR, ancestors


class Edits:
    """One batch, on top of the index's head."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self.tree: dict[str, Edit] = {}
        # The files that are appended to, and hold something else than the writer knew.
        self.raced: list[str] = []

    async def add(self, ops: Sequence[Op], copy: Copy) -> None:
        index = self._index
        for path, expect in (pair for op in ops for pair in expectations(op)):
            if not holds(expect, (file := index.file(path)) and file.entry):
                raise Mismatch(path)
        grown = (index.file(op.path) for op in ops if isinstance(op, Append) and op.path != SIDECAR)
        heads = await copy.read_many({file.blob for file in grown if file})
        for op in ops:
            self._apply(op, heads)
        stated = self.tree.pop(SIDECAR, None)
        written = [path for path, edit in self.tree.items() if edit.mode]
        displaced = {link for path in written for link in self._links_in_the_way(path)}
        self.tree |= dict.fromkeys(displaced, Edit(ABSENT))
        self._state(index.sidecar() if stated is None else _whole(stated))

    def _apply(self, op: Op, heads: Mapping[str, bytes]) -> None:
        index = self._index
        old = index.file(op.path)
        mode = index.node(op.path).mode if old else PLAIN
        match op:
            case Write():
                self.tree[op.path] = Edit(mode, [op.data])
            case Append():
                head = index.sidecar() if op.path == SIDECAR else heads[old.blob] if old else b""
                self.tree[op.path] = Edit(mode, [Bytes(head), op.data])
                if op.path != SIDECAR and not holds(op.onto, old and old.entry):
                    self.raced.append(op.path)
            case Delete() if old:
                self.tree[op.path] = Edit(ABSENT)
            case Rename() if SIDECAR in (op.path, op.source):
                raise Refused(f"in git, {SIDECAR} cannot be renamed")
            case Rename():
                if not index.file(op.source):
                    raise NotFound(f"{op.source!r} does not exist")
                self.tree |= {op.path: Edit(*index.node(op.source)), op.source: Edit(ABSENT)}

    def _mode(self, path: str) -> int:
        return (self.tree.get(path) or self._index.node(path)).mode

    def _around(self, path: str) -> dict[str, int]:
        """What the tree is to have above `path` and below it."""
        modes = {p: self._mode(p) for p in (*ancestors(path), *self._index.nodes_below(path))}
        return {other: mode for other, mode in modes.items() if mode}

    def _links_in_the_way(self, path: str) -> list[str]:
        """Git would silently drop whatever is in a file's way. Only a link may give way."""
        if is_gits_own(path):
            raise Refused(f"git cannot hold {path!r}, since it keeps the name .git for itself")
        around = self._around(path)
        for other, mode in (*around.items(), (path, self._index.node(path).mode)):
            if mode == FOREIGN:
                raise Refused(f"{other!r} is in the way: a submodule, or a name that brains lack")
            if mode in FILES and other != path:
                raise Conflict(f"the file {other!r} is in the way of {path!r}")
        return list(around)

    def _state(self, text: bytes) -> None:
        """Make the tree say all that it can of this sidecar, and store the rest."""
        lines, stored = sidecar.Sidecar(), self._index.sidecar(as_stored=True)
        lines.load(stored)
        waiting = lines.all()
        lines.load(self._index.sidecar())
        changed, entries = lines.load(text), lines.all()
        for path in changed:
            if self._mode(path) == LINK:
                self.tree[path] = Edit(ABSENT)
        taken = {above for p, edit in self.tree.items() if edit.mode for above in ancestors(p)}
        for path in sorted(changed.keys() | waiting.keys()):
            entry, mode = lines.get(path), self._mode(path)
            if mode in FILES:
                content = (self.tree.get(path) or self._index.node(path))[1]
                wanted = EXECUTABLE if entry == sidecar.EXECUTABLE else PLAIN
                if wanted != mode and (path in changed or wanted == EXECUTABLE):
                    self.tree[path] = Edit(wanted, content)
            elif entry.kind == "link" and mode == ABSENT and self._has_room(path, taken):
                self.tree[path] = Edit(LINK, [Bytes(entry.target)])
        said = {
            path for path, entry in entries.items() if self._says(path, entry, changed, waiting)
        }
        rest = sidecar.without(text, said)
        if rest != sidecar.without(stored, ()):
            self._links_in_the_way(SIDECAR)
            self.tree[SIDECAR] = Edit(PLAIN, [Bytes(rest)]) if rest else Edit(ABSENT)

    def _has_room(self, link: str, taken: set[str]) -> bool:
        return not (link in taken or is_gits_own(link) or self._around(link))

    def _says(self, path: str, entry: sidecar.SidecarEntry, *news: Mapping[str, object]) -> bool:
        """Whether the tree makes a line needless. One that came from it goes with its file."""
        if entry.kind == "link":
            return self._mode(path) == LINK
        is_stated = any(path in some for some in news)
        return entry == sidecar.EXECUTABLE and (self._mode(path) == EXECUTABLE or not is_stated)


def _whole(edit: Edit) -> bytes:
    parts: Sequence[Payload] = () if isinstance(edit.content, str) else edit.content
    return b"".join(piece for part in parts for piece in pieces(part))
