"""Which version of each file each program has read. An edit starts from that version."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from cachetools import LRUCache

from brainfs.stores.base import MIB, Entry
from brainfs.vfs.interface import Program
from brainfs.vfs.nodes import Node
from brainfs.vfs.replica.blobs import Body

# The bytes that the memory may keep on disk. A file counts once for its reader's process and once
# for the group, and as at least one block.
_LIMIT = 256 * MIB
_BLOCK = 4096
# Of a larger file, only the entry and the checksum are kept.
_LARGEST = 32 * MIB
_MOST_AUTHORS = 64
_FEW_FILES = 16


@dataclass(eq=False, slots=True)
class Seen:
    """A file's content as a program got it."""

    # None if it was too large to keep.
    body: Body | None
    # Tells equal contents from different ones, also without `body`.
    fingerprint: object
    # The store's entry for it, unless it held unsent changes.
    entry: Entry | None
    # How many bytes had been appended to its path through this mount by then.
    appended: int
    # What it grew to while it was open. The program may have read any part of that.
    grown: "Seen | None" = None

    @property
    def weight(self) -> int:
        return max(self.body.size if self.body else 0, _BLOCK)


class _Memory:
    """What one process or one process group has read, oldest first."""

    __slots__ = ("files", "weight")

    def __init__(self) -> None:
        self.files: OrderedDict[str, Seen] = OrderedDict()
        self.weight = 0


def is_tracked(path: str) -> bool:
    """git has locks of its own, and replaces its files on purpose without reading them again."""
    return ".git" not in path or ".git" not in path.split("/")[:-1]


class Reads:
    def __init__(self, limit: int = _LIMIT) -> None:
        # For each path, the bytes appended through this mount since it began.
        self.appended: Counter[str] = Counter()
        self._limit = limit
        self._weight = 0
        self._memories: dict[int, _Memory] = {}
        # For files lately made here, what their authors had read. An author may have ended by the
        # time that `mv` puts its file in place.
        self._authors: LRUCache[Node, tuple[_Memory, _Memory]] = LRUCache(_MOST_AUTHORS)

    def seen(self, path: str, body: Body, entry: Entry | None = None) -> Seen:
        """Describe what `path` shows now."""
        return Seen(Body(body.head, body.tail), body.fingerprint, entry, self.appended[path])

    def note(self, program: Program, path: str, seen: Seen | None) -> None:
        """`program` has read `seen`. With None, it counts as not having read the file."""
        self._note(program.keys, path, seen)

    def note_written(self, program: Program, path: str, seen: Seen | None, *, editor: bool) -> None:
        """Its next edit starts from what it wrote. One that never read the file still has not."""
        keys = [key for key in program.keys if self._recall(key, path)]
        self._note({*keys, program.process} if editor else keys, path, seen)

    def note_created(self, program: Program, node: Node) -> None:
        self._authors[node] = self._memory(program.process), self._memory(-program.group)

    def last(self, program: Program, path: str, *, source: Node | None = None) -> Seen | None:
        """What `program` last read of `path`. The author of a file `source` comes before it."""
        process, group = map(self._memories.get, program.keys)
        authors = self._authors.get(source, (None, None)) if source else (None, None)
        for memory in (authors[0], process, authors[1], group):
            if memory and (seen := memory.files.get(path)):
                return seen
        return None

    def has_readers(self, path: str) -> bool:
        return any(path in memory.files for memory in self._memories.values())

    def forget_path(self, path: str) -> None:
        self._note(list(self._memories), path, None)

    def forget_bytes(self, is_past: Callable[[str, Seen], bool]) -> None:
        """Keep only the checksums of these versions, so that an edit of one is a conflict."""
        running = set(self._memories.values())
        for memory in running.union(*self._authors.values()):
            for path, seen in memory.files.items():
                if is_past(path, seen):
                    self._add(memory, _BLOCK - seen.weight if memory in running else 0)
                    memory.files[path] = Seen(None, seen.fingerprint, seen.entry, seen.appended)

    def forget_program(self, key: int) -> None:
        if memory := self._memories.pop(key, None):
            self._weight -= memory.weight
            while len(memory.files) > _FEW_FILES:
                memory.files.popitem(last=False)

    def _recall(self, key: int, path: str) -> Seen | None:
        memory = self._memories.get(key)
        return memory.files.get(path) if memory else None

    def _memory(self, key: int) -> _Memory:
        memory = self._memories.get(key)
        if memory is None:
            memory = self._memories[key] = _Memory()
        return memory

    def _note(self, keys: Iterable[int], path: str, seen: Seen | None) -> None:
        if not is_tracked(path):
            return
        if seen and seen.weight > _LARGEST:
            seen = Seen(None, seen.fingerprint, seen.entry, seen.appended)
        for key in keys:
            memory = self._memory(key)
            old = memory.files.pop(path, None)
            if seen:
                memory.files[path] = seen
            self._add(memory, (seen.weight if seen else 0) - (old.weight if old else 0))
        while self._weight > self._limit:
            # Whoever has read most forgets first, so that a search costs an editor nothing.
            memory = max(self._memories.values(), key=lambda memory: memory.weight)
            self._add(memory, -memory.files.popitem(last=False)[1].weight)

    def _add(self, memory: _Memory, weight: int) -> None:
        memory.weight += weight
        self._weight += weight
