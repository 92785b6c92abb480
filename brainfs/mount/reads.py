"""Which version of each file each program knows. A save starts from that version.

A program knows what it has last read or written. It may have seen what the programs that it
started have. One that knows nothing of a file borrows from its process group, since the commands of
a script pass text to each other.
"""

import itertools
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from cachetools import LRUCache

from brainfs.engine.brain import Brain
from brainfs.engine.data.version import Knew, Saved, Version, is_tracked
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


# Beside the oldest, a program keeps this many of the versions that it may have seen.
_MOST_LATER = 3


@dataclass(eq=False, slots=True)
class Reading:
    """One version that a program has read or written. The flags are those of `Knew`."""

    version: Version
    is_written: bool = False
    is_overtaken: bool = False
    grown: Version | None = None
    # Tells which of two came later.
    order: int = 0


class Known(NamedTuple):
    """What one process or group knows of one file."""

    last: Reading
    # Whether the last is its own doing, and whether it has ever read the file itself.
    is_own: bool = False
    has_read: bool = False
    # Older versions from which it may still be working.
    earlier: tuple[Version, ...] = ()

    @property
    def weight(self) -> int:
        return _weight(self.last.version) + sum(map(_weight, self.earlier))

    def then(self, new: "Known") -> "Known":
        """What is known once `new` has been learnt too."""
        if new.is_own:
            return new._replace(has_read=new.has_read or self.has_read)
        earlier, last = self.earlier, self.last.version
        if new.last.is_written:
            # A child's write goes on from what a child has read.
            earlier = (last,) if self.is_own and self.has_read else earlier
        elif last.fingerprint != new.last.version.fingerprint:
            earlier = (*earlier[:1], *earlier[1:][1 - _MOST_LATER :], last)
        elif self.is_own:
            return self
        return Known(new.last, False, self.has_read, earlier)

    def told(self, *, is_borrowed: bool = False) -> Knew:
        last = self.last
        return Knew(
            (*self.earlier, last.version),
            "group" if is_borrowed else "itself" if self.is_own else "child",
            self.has_read and not is_borrowed,
            last.is_written,
            last.is_overtaken,
            last.grown,
        )


def _weight(version: Version) -> int:
    return max(version.size if version.has_bytes else 0, _BLOCK)


class _Memory:
    """What one process or one process group knows, oldest first."""

    __slots__ = ("__weakref__", "files", "handed_on", "is_author", "weight", "written")

    def __init__(self) -> None:
        self.files: OrderedDict[str, Known] = OrderedDict()
        # For those of `files` that it has written, the last write.
        self.written: dict[str, Reading] = {}
        self.weight = 0
        self.handed_on = 0
        self.is_author = False

    def drop_oldest(self) -> int:
        path, known = self.files.popitem(last=False)
        self.written.pop(path, None)
        return known.weight


class _Maker(NamedTuple):
    """Who made a file. It may have ended by the time that `mv` puts the file in place."""

    program: Program
    process: _Memory
    group: _Memory


class Reads:
    """The memory of all programs on one mount. It is bounded, and what it forgets is not merged."""

    def __init__(self, brain: Brain, limit: int = _LIMIT) -> None:
        self._pool = brain.pool
        self._limit = limit
        # A terminal outlives its commands, so what it is told of must stay small beside the cache.
        self._largest_handed_on = min(max(brain.settings.cache_size // 512, MIB // 16), MIB)
        self._weight = 0
        self._order = itertools.count(1)
        self._memories: dict[int, _Memory] = {}
        self._authors: LRUCache[Node, _Maker] = LRUCache(_MOST_AUTHORS)
        # The names that files have lately been moved to.
        self._renamed: LRUCache[str, bool] = LRUCache(_MOST_AUTHORS)
        # What those of the authors knew that have ended.
        self._ended: weakref.WeakSet[_Memory] = weakref.WeakSet()

    def record_read(self, program: Program, path: str, version: Version) -> Reading:
        reading = Reading(version.let_go())
        others = -program.group, *self._told(program, path, version)
        self._record(program, (program.process, *others), path, reading)
        return reading

    def record_written(self, program: Program, path: str, saved: Saved | None) -> None:
        """With None, the content is not here, so the program counts as not knowing the file."""
        keys = self._knowing(program.family, path)
        if saved is None:
            self._forget(keys, path)
            return
        version = saved.version.let_go()
        if _weight(version) <= self._largest_handed_on:
            keys = list({*keys, program.process, *self._told(program, path, version)})
        self._record(program, keys, path, Reading(version, is_written=True))
        for key in self._knowing(keys, path) if saved.has_trace else ():
            # The same words need no second trace.
            self._keep(key, path, self._memories[key].files[path]._replace(earlier=()))
        if self._is_known_elsewhere(program, path) and version.head.is_binary():
            # Nothing could be merged, so among programs here the last writer wins, as on a disk.
            self._forget(self._memories.keys() - program.family, path)
            for memory in self._ended:
                memory.files.pop(path, None)

    def record_appended(self, program: Program, path: str, data: bytes, appended: int) -> None:
        """A program knows the lines that it has added to what it knew."""
        knowers: dict[Version, list[int]] = {}
        for key in self._knowing(program.family, path):
            knowers.setdefault(self._memories[key].files[path].last.version, []).append(key)
        for version, keys in knowers.items():
            if version.has_bytes and version.appended == appended - len(data):
                reading = Reading(version.extended(self._pool, data), is_written=True)
                self._record(program, keys, path, reading, is_append=True)

    def record_moved(self, program: Program, source: str, target: str) -> bool:
        """What was known of a file is known under its new name. False if `program` knew nothing."""
        self._forget(self._memories, target)
        for key in self._knowing(self._memories, source) if is_tracked(target) else ():
            self._keep(key, target, self._memories[key].files[source])
        self._renamed[target] = True
        return bool(self._knowing(program.family, target))

    def record_deleted(self, path: str) -> None:
        """A file may be deleted to be written anew. But the next backup is no edit of the last."""
        if self._renamed.pop(path, False):
            self._forget(self._memories, path)

    def record_created(self, program: Program, node: Node) -> None:
        author = _Maker(program, self._memory(program.process), self._memory(-program.group))
        self._authors[node], author.process.is_author = author, True

    def is_author(self, program: Program) -> bool:
        """Whether it has made a file on this mount."""
        memory = self._memories.get(program.process)
        return memory is not None and memory.is_author

    def own(self, program: Program, path: str) -> Known | None:
        """What `program` knows of `path` without borrowing."""
        return self._recall(program.process, path)

    def take_back(self, program: Program, path: str, known: Known) -> None:
        """The program has not taken in what it has just read, and still knows `known`."""
        for key in self._knowing(program.family, path):
            self._keep(key, path, known if key == program.process else Known(known.last))

    def knew(self, program: Program, path: str, *, source: Node | None = None) -> Knew:
        """What `program` knows of `path`. The maker of a file `source` comes before it."""
        maker = self._authors.get(source) if source else None
        known = maker.process.files.get(path) if maker else None
        if known is None and (own := self.own(program, path)):
            return own.told()
        is_borrowed = known is None
        if known is None:
            known = (maker and maker.group.files.get(path)) or self._recall(-program.group, path)
        if known and maker:
            known = self._written_since(known, maker.program, program, path) or known
        return known.told(is_borrowed=is_borrowed) if known else Knew()

    def knew_to_remove(self, program: Program, path: str) -> Knew:
        """`rm` reads nothing, so what the shell that started it knows counts as well."""
        known = next(filter(None, (self._recall(key, path) for key in program.family)), None)
        return known.told() if known else Knew()

    def _written_since(
        self, known: Known, maker: Program, mover: Program, path: str
    ) -> Known | None:
        """What the script that started both has written to `path` between the two."""
        script = next((key for key in maker.family if key > 0 and key in mover.family), 0)
        memory = self._memories.get(script)
        written = memory.written.get(path) if memory else None
        return known.then(Known(written)) if written and written.order > known.last.order else None

    def _is_known_elsewhere(self, program: Program, path: str) -> bool:
        if self._knowing(self._memories.keys() - program.family, path):
            return True
        return any(path in memory.files for memory in self._ended)

    def forget_bytes(self, is_past: Callable[[str, Version], bool]) -> None:
        """Keep only the checksums of these versions, so that an edit of one is a conflict."""
        running = set(self._memories.values())
        for memory in running.union(*(maker[1:] for maker in self._authors.values())):
            for path, known in memory.files.items():
                for reading in filter(None, (known.last, memory.written.get(path))):
                    if is_past(path, reading.version):
                        reading.version, reading.grown = reading.version.without_bytes(), None
                earlier = tuple(one for one in known.earlier if not is_past(path, one))
                memory.files[path] = known._replace(earlier=earlier)
        for memory in running:
            self._add(memory, sum(known.weight for known in memory.files.values()) - memory.weight)

    def forget_program(self, key: int) -> None:
        if memory := self._memories.pop(key, None):
            self._weight -= memory.weight
            if memory.is_author:
                self._ended.add(memory)
            while len(memory.files) > _FEW_FILES:
                memory.drop_oldest()

    def _recall(self, key: int, path: str) -> Known | None:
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

    def _record(
        self,
        program: Program,
        keys: Iterable[int],
        path: str,
        reading: Reading,
        *,
        is_append: bool = False,
    ) -> None:
        if not is_tracked(path):
            return
        reading.order = next(self._order)
        if reading.version.size > _LARGEST:
            reading.version = reading.version.without_bytes()
        own, told = Known(reading, True, not reading.is_written), Known(reading)
        for key in keys:
            new = own if key == program.process else told
            if old := self._recall(key, path):
                is_longer = is_append and new.is_own
                new = old._replace(last=reading) if is_longer else old.then(new)
            self._keep(key, path, new)
        while self._weight > self._limit:
            # Whoever has read most forgets first, so that a search costs an editor nothing.
            memory = max(self._memories.values(), key=lambda memory: memory.weight)
            self._add(memory, -memory.drop_oldest())

    def _keep(self, key: int, path: str, known: Known) -> None:
        memory = self._memory(key)
        old = memory.files.pop(path, None)
        memory.files[path] = known
        if known.last.is_written:
            memory.written[path] = known.last
        self._add(memory, known.weight - (old.weight if old else 0))

    def _forget(self, keys: Iterable[int], path: str) -> None:
        for memory in map(self._memories.__getitem__, self._knowing(keys, path)):
            memory.written.pop(path, None)
            self._add(memory, -memory.files.pop(path).weight)

    def _add(self, memory: _Memory, weight: int) -> None:
        memory.weight += weight
        self._weight += weight
