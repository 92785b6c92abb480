"""Fetches files ahead of a program that is reading through a folder."""

import bisect
import itertools
import logging
from collections import deque
from collections.abc import Iterator

import trio

from brainfs.stores.base import MIB, Entry
from brainfs.stores.errors import Busy, StoreError
from brainfs.stores.paths import is_below, join, split
from brainfs.vfs.replica.downloads import Downloads
from brainfs.vfs.replica.link import Link
from brainfs.vfs.replica.scopes import Scopes
from brainfs.vfs.replica.tree import Tree

log = logging.getLogger(__name__)

# Opens of different files, each within the gap of the one before, that count as reading through.
_STREAK = 3
_GAP = 2.0
# How far ahead to go for each file of the streak, and at most.
_AHEAD_PER_OPEN = 16
_MOST_AHEAD = 512
_MOST_BYTES_AHEAD = 32 * MIB
_LARGEST_FILE = MIB
# Well under a store's connections, so that a program's own request never queues behind these.
_MOST_WORKERS = 32
# Once a program has waited this long for a download of its own, it gets the line.
_YIELD_AFTER = 0.25


class Prefetcher:
    def __init__(
        self,
        link: Link,
        tree: Tree,
        scopes: Scopes,
        downloads: Downloads,
        cache_size: int,
        nursery: trio.Nursery,
    ) -> None:
        self._link = link
        self._tree = tree
        self._scopes = scopes
        self._downloads = downloads
        self._nursery = nursery
        self._recent: deque[str] = deque(maxlen=_STREAK)
        self._streak = 0
        self._last_open = 0.0
        # The files still to consider, in the order in which `readdir` leads a program to them.
        self._course: Iterator[Entry] = iter(())
        # Files taken from the course that the program has not opened yet, with their sizes.
        self._ahead: dict[str, int] = {}
        self._bytes_ahead = 0
        self._byte_limit = min(_MOST_BYTES_AHEAD, cache_size // 4)
        self._queue: deque[Entry] = deque()
        self._workers = 0
        self._allowed = float(_MOST_WORKERS)
        self._resume_at = 0.0

    def note_open(self, path: str) -> None:
        """A program is opening `path` to read it."""
        now = trio.current_time()
        if now - self._last_open > _GAP:
            self._streak = 0
            self._recent.clear()
            self._restart(iter(()))
        self._last_open = now
        if path in self._recent or not self._link.store.traits.read_batch:
            return
        self._recent.append(path)
        self._streak += 1
        if path in self._ahead:
            self._pass(path)
        elif self._streak >= _STREAK and self._downloads.wants(path):
            top = self._scopes.reading_root(split(path)[0])
            # Scattered files outside any folder that was read give no direction.
            if all(is_below(recent, top) for recent in self._recent):
                self._restart(self._files_from(path, top))
        self._advance()

    def _restart(self, course: Iterator[Entry]) -> None:
        self._course = course
        self._ahead.clear()
        self._bytes_ahead = 0
        self._queue.clear()

    def _pass(self, path: str) -> None:
        """The program has reached `path`. Files that it skipped no longer count as ahead."""
        for passed in list(itertools.takewhile(lambda other: other != path, self._ahead)):
            self._bytes_ahead -= self._ahead.pop(passed)
        self._bytes_ahead -= self._ahead.pop(path)

    def _advance(self) -> None:
        window = min(self._streak * _AHEAD_PER_OPEN, _MOST_AHEAD)
        batch = self._link.store.traits.read_batch
        # Topping up a whole request at a time keeps the requests full.
        if window - len(self._ahead) >= min(batch, window // 2):
            while len(self._ahead) < window and self._bytes_ahead < self._byte_limit:
                entry = next(self._course, None)
                if entry is None:
                    break
                wanted = entry.size <= _LARGEST_FILE and self._downloads.wants(entry.path)
                self._ahead[entry.path] = entry.size if wanted else 0
                if wanted:
                    self._bytes_ahead += entry.size
                    self._queue.append(entry)
        if trio.current_time() >= self._resume_at and not self._link.problem:
            needed = min(self._room() - self._workers, -(-len(self._queue) // batch))
            for _ in range(needed):
                self._workers += 1
                self._nursery.start_soon(self._work)

    def _room(self) -> int:
        return 1 if self._downloads.longest_wait() > _YIELD_AFTER else int(self._allowed)

    def _files_from(self, path: str, top: str) -> Iterator[Entry]:
        """The files below `top` after `path`, then those before it in its own folder."""
        here = path
        while here != top:
            here, name = split(here)
            yield from self._files_in(here, name)
        own = self._files_in(split(path)[0], "")
        yield from itertools.takewhile(lambda entry: entry.path != path, own)

    def _files_in(self, path: str, after: str) -> Iterator[Entry]:
        if folder := self._tree.folders.get(path):
            names = folder.names()
            for index in range(bisect.bisect_right(names, after), len(names)):
                if entry := folder.files.get(names[index]):
                    yield entry
                elif names[index] != ".git":
                    yield from self._files_in(join(path, names[index]), "")

    async def _work(self) -> None:
        batch = self._link.store.traits.read_batch
        entries: list[Entry] = []
        try:
            while self._queue and self._workers <= self._room():
                taken = [self._queue.popleft() for _ in range(min(batch, len(self._queue)))]
                entries = [entry for entry in taken if self._downloads.wants(entry.path)]
                if entries:
                    await self._downloads.prefetch(entries)
                    self._allowed = min(self._allowed + 1 / self._allowed, _MOST_WORKERS)
        except Busy as busy:
            self._allowed = max(self._allowed / 2, 1)
            self._resume_at = trio.current_time() + busy.retry_after
            self._queue.extendleft(reversed(entries))
        except (StoreError, OSError):
            pass  # The program's own request meets the fault and reports it.
        except Exception:
            log.exception("prefetching failed")
        finally:
            self._workers -= 1
