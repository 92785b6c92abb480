"""Which version of each file each program knows. A save starts from that version.

A program knows what it has last read or written, and what the programs that it started have. One
that knows nothing of a file borrows what its process group has read, since the commands of a script
pass text to each other.
"""

import dataclasses
import itertools
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from cachetools import LRUCache

from brainfs.engine.journal.version import Version, is_tracked
from brainfs.engine.journal.view import View
from brainfs.engine.replica.blobs import Body
from brainfs.mount.interface import Program
from brainfs.mount.nodes import Node
from brainfs.stores.base import MIB

# The bytes that the memory may keep on disk. A file counts once for each process and group that
# knows it, and as at least one block.
_LIMIT = 256 * MIB
_BLOCK = 4096
# Of a larger file, only the entry and the checksum are kept.
_LARGEST = 32 * MIB
_MOST_AUTHORS = 64
_FEW_FILES = 16
# A program tells those that started it of this many files. Beyond that it is searching or copying,
# and only brings up to date what they know already.
_MOST_HANDED_ON = 100


def _weight(version: Version) -> int:
    return max(version.body.size if version.body else 0, _BLOCK)


class _Memory:
    """What one process or one process group knows, oldest first."""

    __slots__ = ("__weakref__", "files", "handed_on", "is_author", "weight", "written")

    def __init__(self) -> None:
        self.files: OrderedDict[str, Version] = OrderedDict()
        # For those of `files` that it has written, the last write.
        self.written: dict[str, Version] = {}
        self.weight = 0
        self.handed_on = 0
        self.is_author = False

    def drop_oldest(self) -> int:
        path, seen = self.files.popitem(last=False)
        self.written.pop(path, None)
        return _weight(seen)


class _Author(NamedTuple):
    """Who made a file. It may have ended by the time that `mv` puts the file in place."""

    program: Program
    process: _Memory
    group: _Memory


class Reads:
    """The memory of all programs on one mount. It is bounded, and what it forgets is not merged."""

    def __init__(self, view: View, limit: int = _LIMIT) -> None:
        self._view = view
        self._limit = limit
        # A terminal outlives its commands, so what it is told of must stay small beside the cache.
        self._largest_handed_on = min(max(view.settings.cache_size // 512, MIB // 16), MIB)
        self._weight = 0
        self._order = itertools.count(1)
        self._memories: dict[int, _Memory] = {}
        self._authors: LRUCache[Node, _Author] = LRUCache(_MOST_AUTHORS)
        # What those of the authors knew that have ended.
        self._ended: weakref.WeakSet[_Memory] = weakref.WeakSet()

    def record_read(self, program: Program, path: str, seen: Version) -> None:
        starters = self._told(program, path, seen)
        self._record((program.process, -program.group, *starters), path, seen)

    def record_written(self, program: Program, path: str, seen: Version | None) -> None:
        """With None, the content is not here, so the program counts as not knowing the file."""
        keys = self._knowing(program.family, path)
        if seen:
            seen.is_written = True
            if _weight(seen) <= self._largest_handed_on:
                keys = list({*keys, program.process, *self._told(program, path, seen)})
        self._record(keys, path, seen)

    def record_appended(self, program: Program, path: str, data: bytes) -> None:
        """A program knows the lines that it has added to what it knew."""
        view = self._view
        before = view.appended[path] - len(data)
        knowers: dict[Version, list[int]] = {}
        for key in self._knowing(program.family, path):
            knowers.setdefault(self._memories[key].files[path], []).append(key)
        for known, keys in knowers.items():
            if known.body and known.appended == before:
                seen = view.version(
                    path, Body(known.body.head, view.pool.extend(known.body.tail, data))
                )
                seen.is_written = True
                self._record(keys, path, seen)

    def record_created(self, program: Program, node: Node) -> None:
        author = _Author(program, self._memory(program.process), self._memory(-program.group))
        self._authors[node], author.process.is_author = author, True

    def is_author(self, program: Program) -> bool:
        """Whether it has made a file on this mount."""
        memory = self._memories.get(program.process)
        return memory is not None and memory.is_author

    def own(self, program: Program, path: str) -> Version | None:
        """What `program` knows of `path` without borrowing."""
        return self._recall(program.process, path)

    def last(self, program: Program, path: str, *, source: Node | None = None) -> Version | None:
        """What `program` knows of `path`. The author of a file `source` comes before it."""
        author = self._authors.get(source) if source else None
        if author and (seen := author.process.files.get(path)):
            return self._written_since(seen, author.program, program, path) or seen
        if seen := self.own(program, path):
            return seen
        seen = (author and author.group.files.get(path)) or self._recall(-program.group, path)
        if seen and author:
            seen = self._written_since(seen, author.program, program, path) or seen
        return dataclasses.replace(seen, is_borrowed=True) if seen else None

    def _written_since(
        self, seen: Version, author: Program, mover: Program, path: str
    ) -> Version | None:
        """What the script that started both has written to `path` between the two."""
        script = next((key for key in author.family if key > 0 and key in mover.family), 0)
        memory = self._memories.get(script)
        written = memory.written.get(path) if memory else None
        return written if written and written.order > seen.order else None

    def is_known_elsewhere(self, program: Program, path: str) -> bool:
        """Whether `forget_elsewhere` would find anything to forget."""
        if self._knowing(self._memories.keys() - program.family, path):
            return True
        return bool(self._ended) and any(path in memory.files for memory in self._ended)

    def forget_elsewhere(self, program: Program, path: str) -> None:
        """Only `program` and those that started it go on knowing the file."""
        self._record(self._memories.keys() - program.family, path, None)
        for memory in self._ended:
            memory.files.pop(path, None)

    def forget_bytes(self, is_past: Callable[[str, Version], bool]) -> None:
        """Keep only the checksums of these versions, so that an edit of one is a conflict."""
        running = set(self._memories.values())
        for memory in running.union(*(author[1:] for author in self._authors.values())):
            for path, seen in memory.files.items():
                if is_past(path, seen):
                    self._add(memory, _BLOCK - _weight(seen) if memory in running else 0)
                    memory.files[path] = seen.without_bytes()
            for path, seen in memory.written.items():
                if is_past(path, seen):
                    memory.written[path] = seen.without_bytes()

    def forget_program(self, key: int) -> None:
        if memory := self._memories.pop(key, None):
            self._weight -= memory.weight
            if memory.is_author:
                self._ended.add(memory)
            while len(memory.files) > _FEW_FILES:
                memory.drop_oldest()

    def _recall(self, key: int, path: str) -> Version | None:
        memory = self._memories.get(key)
        return memory.files.get(path) if memory else None

    def _knowing(self, keys: Iterable[int], path: str) -> list[int]:
        memories = self._memories
        return [key for key in keys if key in memories and path in memories[key].files]

    def _told(self, program: Program, path: str, seen: Version) -> list[int]:
        """Those that started `program`, and their groups, as far as they learn of `seen`."""
        memory, knowing = self._memory(program.process), self._knowing(program.starters, path)
        memory.handed_on += 1
        if memory.handed_on > _MOST_HANDED_ON or _weight(seen) > self._largest_handed_on:
            return knowing
        return [key for key in program.starters if key > 0 or key in knowing]

    def _memory(self, key: int) -> _Memory:
        memory = self._memories.get(key)
        if memory is None:
            memory = self._memories[key] = _Memory()
        return memory

    def _record(self, keys: Iterable[int], path: str, seen: Version | None) -> None:
        if not is_tracked(path):
            return
        if seen:
            seen.order = next(self._order)
            seen = seen.without_bytes() if _weight(seen) > _LARGEST else seen
        weight = _weight(seen) if seen else 0
        for key in keys:
            memory = self._memory(key)
            old = memory.files.pop(path, None)
            if seen is None:
                memory.written.pop(path, None)
            else:
                memory.files[path] = seen
                if seen.is_written:
                    memory.written[path] = seen
            self._add(memory, weight - (_weight(old) if old else 0))
        while self._weight > self._limit:
            # Whoever has read most forgets first, so that a search costs an editor nothing.
            memory = max(self._memories.values(), key=lambda memory: memory.weight)
            self._add(memory, -memory.drop_oldest())

    def _add(self, memory: _Memory, weight: int) -> None:
        memory.weight += weight
        self._weight += weight
