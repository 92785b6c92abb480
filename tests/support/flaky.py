"""A store in memory that fails on request, and a mount of it, for tests on a virtual clock."""

import contextlib
import errno
import itertools
import os
import time

import trio

from brainfs.engine.brain import Brain
from brainfs.engine.journal.attributes import Owner
from brainfs.engine.journal.database import Journal
from brainfs.engine.settings import Settings
from brainfs.mount.filesystem import CachedFilesystem
from brainfs.mount.interface import UNSEEN
from brainfs.stores.base import Entry
from brainfs.stores.errors import NotFound, ServerFault, Unavailable
from brainfs.stores.interface import Event, Store, Traits
from brainfs.stores.ops import Append, Delete, Mismatch, Rename, Write, checked, expectations, holds
from brainfs.stores.paths import is_below, is_reserved, join, split
from brainfs.stores.scratch import Scratch, SetAsideBy

LATENCY = 0.02
OWNER = Owner(os.getuid(), os.getgid())
FAULTS = ["reply lost", "request lost", "half", "half, reply lost", "late"]
# How a server lets a mount keep from overwriting a write that it has not seen.
GUARDS = ["aside", "conditional", "routes"]


class Server:
    """The files that all clients share."""

    def __init__(self, guard):
        self.guard = guard
        self.files = {}
        self.receipts = {}
        self.listeners = []
        self._start_ns = time.time_ns()
        self._ticks = itertools.count()

    def now_ns(self):
        return self._start_ns + int(trio.current_time() * 1e9) + 1000 * next(self._ticks)

    def set(self, path, data, mtime_ns=None):
        if data is None:
            del self.files[path]
        else:
            tag = str(next(self._ticks)) if self.guard == "conditional" else ""
            self.files[path] = Entry(path, len(data), mtime_ns or self.now_ns(), tag=tag), data
        for emit in () if is_reserved(path) else self.listeners:
            emit(Event("deleted" if data is None else "updated", path))

    def get(self, path):
        return self.files[path][1] if path in self.files else None

    def entry(self, path):
        return self.files[path][0] if path in self.files else None

    def move(self, source, target):
        if source not in self.files:
            raise NotFound(source)
        self.set(target, self.get(source), self.entry(source).mtime_ns)
        self.set(source, None)

    def documents(self):
        return {path: data for path, (_, data) in self.files.items() if not is_reserved(path)}


class FlakyStore(Store, Scratch):
    location = "memory"
    prefix = ".brain-tmp-"
    is_listed = True

    def __init__(self, server, nursery, latency=lambda: LATENCY / 2):
        exact = server.guard == "conditional"
        self.traits = Traits(
            batch_ops=4, read_batch=1, conditional=exact, idempotent=exact, atomic_batches=exact
        )
        self.set_aside_by = SetAsideBy.BATCHES if server.guard == "aside" else SetAsideBy.ROUTES
        self.server = server
        self.faults = []
        # Each is called as a commit arrives, after its check.
        self.races = []
        # The same, for the instant between the two steps of an unbatched change.
        self.gaps = []
        self.away = False
        self.deaf = False
        self._nursery = nursery
        self._latency = latency

    def now_ns(self):
        return self.server.now_ns()

    @contextlib.asynccontextmanager
    async def _request(self):
        await trio.sleep(self._latency())
        if self.away:
            raise Unavailable("away", sent=False)
        yield
        await trio.sleep(self._latency())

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
        ops = sorted(checked(ops), key=lambda op: (isinstance(op, Delete), is_reserved(op.path)))
        ops = [
            (op, None if isinstance(op, Delete | Rename) else op.data.read(0, 10**9)) for op in ops
        ]
        result = {}
        async with self._request():
            fault = self.faults.pop() if self.faults and ops else ""
            if ops and self.races:
                self.races.pop()()
            if fault == "late":
                self._nursery.start_soon(self._apply_late, ops, key)
            elif fault.startswith("half"):
                self._apply_half(ops)
            elif fault != "request lost" and self.set_aside_by is SetAsideBy.ROUTES and not key:
                await self._apply_in_turn(ops)
            elif fault != "request lost":
                result = self._apply(ops, key)
        if fault:
            raise ServerFault(fault) if fault == "half" else Unavailable(fault)
        return result

    async def receipt(self, key):
        async with self._request():
            return self.server.receipts.get(key)

    async def _apply_in_turn(self, ops):
        """Others can write between the two requests of a swap."""
        for op, data in ops:
            if isinstance(op, Write) and op.aside:
                self._set_aside(op)
                if self.gaps:
                    self.gaps.pop()()
                await trio.sleep(self._latency() / 20)
                op = Append(op.path, op.data)
            self._apply([(op, data)], "")

    async def _apply_late(self, ops, key):
        await trio.sleep(0.5)
        with contextlib.suppress(Mismatch, NotFound):
            self._apply(ops, key)

    def _apply_half(self, ops):
        if not self.traits.atomic_batches:
            self._apply(ops[: (len(ops) - 1) // 2], "")
            op, _ = ops[(len(ops) - 1) // 2]
            if not isinstance(op, Delete):
                self._set_aside(op)
            elif op.aside and op.batched and op.path in self.server.files:  # It copies first.
                self.server.set(op.aside, self.server.get(op.path))
            if isinstance(op, Rename) and op.aside and op.batched:
                self.server.set(op.path, self.server.get(op.source))

    def _set_aside(self, op):
        if not isinstance(op, Append) and op.aside:
            is_vacant = op.path not in self.server.files and not isinstance(op, Delete)
            if is_vacant and op.batched and op.expect is None:
                self.server.set(op.aside, b"")
            elif op.batched or not is_vacant:
                self.server.move(op.path, op.aside)

    def _apply(self, ops, key):
        server, result = self.server, {}
        if key in server.receipts:
            return server.receipts[key]
        for op, _ in ops if self.traits.conditional else ():
            for path, expect in expectations(op):
                if not holds(expect, server.entry(path)):
                    raise Mismatch(path)
            if isinstance(op, Rename) and op.source not in server.files:
                raise NotFound(op.source)
        for op, data in ops:
            exact = not isinstance(op, Append) or op.onto == server.entry(op.path)
            exact &= not isinstance(op, Rename) or isinstance(op.expect_source, Entry)
            self._set_aside(op)
            if isinstance(op, Rename):
                server.move(op.source, op.path)
            elif isinstance(op, Append):
                server.set(op.path, (server.get(op.path) or b"") + data)
            elif data is not None or op.path in server.files:
                server.set(op.path, data)
            if exact and self.traits.conditional and op.path in server.files:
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

    async def scratch(self):
        return None if self.traits.conditional else self

    async def sends_together(self):
        return True

    async def find(self, paths):
        async with self._request():
            return {path: self.server.entry(path) for path in paths if path in self.server.files}

    async def starting_with(self, prefix):
        async with self._request():
            return [path for path in self.server.files if path.startswith(prefix)]

    async def append(self, path, data):
        async with self._request():
            self.server.set(path, (self.server.get(path) or b"") + data)

    async def rename(self, source, target):
        async with self._request():
            self.server.move(source, target)

    async def remove(self, paths):
        async with self._request():
            for path in paths:
                self.server.files.pop(path, None)


class KernellessMount:
    """A mount without a kernel, with the calls that the kernel would make for a program."""

    def __init__(self, store, folder, nursery):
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
                    Brain.open(self.store, journal, Settings()) as brain,
                    CachedFilesystem.showing(brain) as self.fs,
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
        self.fs.flush(handle)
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
