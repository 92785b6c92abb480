"""A store in memory that fails on request, and a mount of it, for tests on a virtual clock."""

import contextlib
import errno
import itertools
import os
import time

import trio

from brainfs.engine.data.settings import Settings
from brainfs.engine.journal.attributes import Owner
from brainfs.engine.journal.database import Journal
from brainfs.engine.opening import open_brain
from brainfs.mount.filesystem import CachedFilesystem
from brainfs.mount.interface import UNSEEN
from brainfs.stores.base import Entry
from brainfs.stores.brain import BrainStore
from brainfs.stores.brain.session import HttpSession
from brainfs.stores.errors import NotFound, ServerFault, Unavailable
from brainfs.stores.interface import Event, Store, Traits
from brainfs.stores.ops import Append, Delete, Mismatch, Rename, checked, expectations, holds
from brainfs.stores.paths import is_below, is_reserved, join, split
from tests.support.simulated import FAULTS, LATENCY, Link, Weather

__all__ = ["FAULTS", "LATENCY"]

OWNER = Owner(os.getuid(), os.getgid())
# How a server lets a mount keep from overwriting a write that it has not seen.
GUARDS = ["aside", "conditional", "routes"]


class Server:
    """The files that all clients share."""

    def __init__(self, guard):
        self.guard = guard
        self.files = {}
        # The scratch files by which mounts take turns, of which one stays for good.
        self.turns = {}
        self.receipts = {}
        # Each is given the events of documents. A stream is told of scratch files too.
        self.listeners = []
        self.streams = []
        self._start_ns = time.time_ns() // 1000 * 1000
        self._ticks = itertools.count()

    def now_ns(self):
        return self._start_ns + 1000 * (int(trio.current_time() * 1e6) + next(self._ticks))

    def _table(self, path):
        return self.turns if "/_turn-" in path else self.files

    def _put(self, path, data, mtime_ns=None):
        if data is None:
            del self._table(path)[path]
        else:
            tag = str(next(self._ticks)) if self.guard == "conditional" else ""
            entry = Entry(path, len(data), mtime_ns or self.now_ns(), tag=tag)
            self._table(path)[path] = entry, data
        for emit in () if is_reserved(path) else self.listeners:
            emit(Event("deleted" if data is None else "updated", path))

    def set(self, path, data, mtime_ns=None):
        self._put(path, data, mtime_ns)
        for stream in self.streams:
            stream("deleted" if data is None else "updated", path, None)

    def get(self, path):
        return self._table(path).get(path, (None, None))[1]

    def entry(self, path):
        return self._table(path).get(path, (None, None))[0]

    def move(self, source, target):
        if not self.entry(source):
            raise NotFound(source)
        self._put(target, self.get(source), self.entry(source).mtime_ns)
        self._put(source, None)
        for stream in self.streams:
            stream("renamed", target, source)

    def paths(self):
        return [*self.files, *self.turns]

    def documents(self):
        return {path: data for path, (_, data) in self.files.items() if not is_reserved(path)}


class _Committer(BrainStore):
    def __init__(self, weather):
        self.now_ns = weather.now_ns
        super().__init__(HttpSession(Link(weather), None), "b", f"{next(weather.server._ticks)}")


class FlakyStore(Weather, Store):
    """Without conditions, its commits are those of the real store, on the simulated link."""

    location = "memory"

    def __init__(self, server, nursery, latency=lambda: LATENCY / 2):
        super().__init__(server, nursery, latency)
        exact = server.guard == "conditional"
        self.traits = Traits(
            batch_ops=4, read_batch=1, conditional=exact, idempotent=exact, atomic_batches=exact
        )
        self._real = None if exact else _Committer(self)
        self.guard = self._real and self._real.guard

    @contextlib.asynccontextmanager
    async def _request(self):
        await trio.sleep(self.latency())
        if self.away:
            raise Unavailable("away", sent=False)
        yield
        await trio.sleep(self.latency())

    async def check(self):
        async with self._request():
            pass

    async def stat(self, path):
        raise AssertionError("listings answer every question")

    async def walk(self, folder):
        async with self._request():
            return [self.server.entry(p) for p in self.server.documents() if is_below(p, folder)]

    async def children(self, folder, prefix=""):
        found = {}
        for entry in await self.walk(folder):
            name, deeper, _ = entry.path[len(join(folder, "")) :].partition("/")
            found[name] = Entry(join(folder, name), is_dir=True) if deeper else entry
        return [entry for name, entry in found.items() if name.startswith(prefix)]

    async def read(self, path, sink):
        async with self._request():
            if path not in self.server.files:
                raise NotFound(path)
            sink(self.server.get(path))
            return self.server.entry(path) if self.traits.conditional else None

    async def commit(self, ops, *, reason, author, key=""):
        if self._real:
            return await self._real.commit(ops, reason=reason, author=author, key=key)
        ops = sorted(checked(ops), key=lambda op: isinstance(op, Delete))
        ops = [
            (op, None if isinstance(op, Delete | Rename) else op.data.read(0, 10**9)) for op in ops
        ]
        result = {}
        async with self._request():
            fault = self.faults.pop() if self.faults and ops else ""
            if ops and self.races:
                self.races.pop()()
            if fault == "late":
                self.nursery.start_soon(self._apply_late, ops, key)
            elif fault in ("", "reply lost"):
                result = self._apply(ops, key)
        if fault:
            raise ServerFault(fault) if fault == "half" else Unavailable(fault)
        return result

    async def receipt(self, key):
        async with self._request():
            return self.server.receipts.get(key)

    async def _apply_late(self, ops, key):
        await trio.sleep(self.late_by)
        with contextlib.suppress(Mismatch, NotFound):
            self._apply(ops, key)

    def _apply(self, ops, key):
        server, result = self.server, {}
        if key in server.receipts:
            return server.receipts[key]
        for op, _ in ops:
            for path, expect in expectations(op):
                if not holds(expect, server.entry(path)):
                    raise Mismatch(path)
            if isinstance(op, Rename) and op.source not in server.files:
                raise NotFound(op.source)
        for op, data in ops:
            exact = not isinstance(op, Append) or op.onto == server.entry(op.path)
            exact &= not isinstance(op, Rename) or isinstance(op.expect_source, Entry)
            if isinstance(op, Rename):
                server.move(op.source, op.path)
            elif isinstance(op, Append):
                server.set(op.path, (server.get(op.path) or b"") + data)
            elif data is not None or op.path in server.files:
                server.set(op.path, data)
            if exact and op.path in server.files:
                result[op.path] = server.entry(op.path)
        if key:
            server.receipts[key] = result
        return result

    async def watch(self, emit, *, heartbeats=False):
        def hear(event):
            if not self.deaf:
                emit(event)

        await self.check()
        self.server.listeners.append(hear)
        try:
            emit(Event("ready"))
            await trio.sleep_forever()
        finally:
            self.server.listeners.remove(hear)


class KernellessMount:
    """A mount without a kernel, with the calls that the kernel would make for a program."""

    def __init__(self, store, folder, nursery, history=0):
        self.settings = Settings(history=history)
        self.store = store
        self.folder = folder
        self._nursery = nursery

    async def start(self):
        async def serve(task_status):
            with (
                contextlib.closing(Journal(self.folder)) as journal,
                trio.CancelScope() as self._up,
            ):
                async with (
                    open_brain(self.store, journal, self.settings) as self.opened,
                    CachedFilesystem.showing(self.opened.brain) as self.fs,
                ):
                    task_status.started()
                    await trio.sleep_forever()
            self._down.set()

        self._down = trio.Event()
        await self._nursery.start(serve)

    async def stop(self):
        self._up.cancel()
        await self._down.wait()

    async def enter(self, path, make=False):
        node = self.fs.nodes.root
        for name in path.split("/") if path else ():
            try:
                node = (await self.fs.lookup(node, name)).node
            except FileNotFoundError:
                if not make:
                    raise
                node = (await self.fs.mkdir(node, name, 0o755, OWNER)).node
        return node

    async def open(self, path, flags, program=UNSEEN):
        """As the kernel does, it looks the name up again after ESTALE."""
        for attempt in range(3):
            folder, name = await self.enter(split(path)[0], make=bool(flags)), split(path)[1]
            try:
                try:
                    node = (await self.fs.lookup(folder, name)).node
                except FileNotFoundError:
                    if not flags:
                        raise
                    return (await self.fs.create(folder, name, 0o644, flags, OWNER, program))[0]
                at_once = self.fs.open_at_once(node, flags, program)
                return at_once or await self.fs.open(node, flags, program)
            except OSError as error:
                if error.errno != errno.ESTALE or attempt == 2:
                    raise
        raise AssertionError

    async def write(self, path, flags, data, program=UNSEEN):
        handle = await self.open(path, flags, program)
        await self.fs.write(handle, None if handle.appends else 0, data)
        await self.fs.flush(handle)
        self.fs.release(handle)

    async def read(self, path, program=UNSEEN):
        try:
            handle = await self.open(path, os.O_RDONLY, program)
        except FileNotFoundError:
            return None
        try:
            return await self.fs.read(handle, 0, 10**6)
        finally:
            self.fs.release(handle)

    async def unlink(self, path, program=UNSEEN):
        folder = await self.enter(split(path)[0])
        await self.fs.lookup(folder, split(path)[1])
        await self.fs.unlink(folder, split(path)[1], program)

    async def rename(self, source, goal, program=UNSEEN):
        old, new = await self.enter(split(source)[0]), await self.enter(split(goal)[0], True)
        await self.fs.lookup(old, split(source)[1])
        with contextlib.suppress(FileNotFoundError):
            await self.fs.lookup(new, split(goal)[1])
        names = split(source)[1], split(goal)[1]
        await self.fs.rename(old, names[0], new, names[1], replace=True, program=program)

    async def save(self, path, data, how, program):
        """Replace a file in one of the ways of `SAVES`."""
        create = os.O_WRONLY | os.O_TRUNC
        if how == "rename over":
            await self.write(f"{path}.{program.process}", create, data, program)
            await self.rename(f"{path}.{program.process}", path, program)
        elif how == "back up":
            await self.rename(path, path + "~", program)
            await self.write(path, create, data, program)
            await self.unlink(path + "~", program)
        else:
            await self.write(path, create if how == "truncate" else os.O_WRONLY, data, program)


SAVES = ["truncate", "in place", "rename over", "back up"]


def run_threads_in_place(monkeypatch):
    """The virtual clock would run ahead of work in a thread."""

    async def in_place(call, *arguments, **_):
        await trio.lowlevel.checkpoint()
        return call(*arguments)

    monkeypatch.setattr(trio.to_thread, "run_sync", in_place)
