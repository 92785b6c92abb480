"""Random file operations against a model, with remote edits, faults and restarts mixed in.

It runs the vfs on a virtual clock, over a store in memory that fails on request. Ours are the
files in `PATHS`, which the model predicts exactly. Both sides write the files in `SHARED`, one
numbered line at a time: there, each line must end up in the store, and an appended one only once.
"""

import contextlib
import itertools
import os
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

import pytest
import trio
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from brainfs.stores.base import Append, Delete, Entry, Event, Rename, Store, Traits, checked
from brainfs.stores.errors import NotFound, ServerFault, StoreError, Unavailable
from brainfs.stores.paths import ancestors, is_below, join, split
from brainfs.vfs.cached import CachedFilesystem
from brainfs.vfs.edits.journal import Journal
from brainfs.vfs.interface import Owner, Settings
from tests.support.loop import Loop

PATHS = st.sampled_from(["a", "b", "c", "d/a", "d/b", "e/a"])
FOLDERS = st.sampled_from(["d", "e"])
SHARED = st.sampled_from(["shared/log", "shared/note"])
FAULTS = st.sampled_from(["reply lost", "request lost", "half", "half, reply lost", "late"])
LATENCY = 0.02
OWNER = Owner(os.getuid(), os.getgid())


class FlakyStore(Store):
    traits = Traits(batch_ops=4, read_batch=1)
    location = "memory"

    def __init__(self, nursery):
        self.files = {}
        self.faults = []
        self.away = False
        self.deaf = False
        self._emit = None
        self._nursery = nursery
        self._start_ns = time.time_ns()
        self._ticks = itertools.count()
        # The protocol's window of one round trip is not under test: the other writer waits it out.
        self.last_request = 0.0

    def now_ns(self):
        return self._start_ns + int(trio.current_time() * 1e9) + next(self._ticks)

    def set(self, path, data):
        if data is None:
            del self.files[path]
        else:
            self.files[path] = Entry(path, len(data), self.now_ns()), data
        if self._emit and not self.deaf:
            self._emit(Event("deleted" if data is None else "updated", path))

    def get(self, path):
        return self.files[path][1] if path in self.files else None

    @contextlib.asynccontextmanager
    async def _request(self):
        self.last_request = max(self.last_request, trio.current_time())
        await trio.sleep(LATENCY / 2)
        if self.away:
            raise Unavailable("away", sent=False)
        yield
        await trio.sleep(LATENCY / 2)

    async def check(self):
        async with self._request():
            pass

    async def stat(self, path):
        raise AssertionError("listings answer every question")

    async def walk(self, folder):
        async with self._request():
            return [entry for path, (entry, _) in self.files.items() if is_below(path, folder)]

    async def children(self, folder, prefix=""):
        found = {}
        for entry in await self.walk(folder):
            name, deeper, _ = entry.path[len(join(folder, "")) :].partition("/")
            found[name] = Entry(join(folder, name), is_dir=True) if deeper else entry
        return [entry for name, entry in found.items() if name.startswith(prefix)]

    async def read(self, path, sink):
        async with self._request():
            if path not in self.files:
                raise NotFound(path)
            sink(self.get(path))

    async def commit(self, ops, *, reason, author):
        ops = sorted(checked(ops), key=lambda op: isinstance(op, Delete))
        async with self._request():
            fault = self.faults.pop() if self.faults and ops else ""
            if fault == "late":
                ops = [(op, self._payload(op)) for op in ops]
                self._nursery.start_soon(self._apply_late, ops)
            elif fault != "request lost":
                for op in ops[: len(ops) // 2] if fault.startswith("half") else ops:
                    self._apply(op, self._payload(op))
                if fault.startswith("half") and isinstance(op := ops[len(ops) // 2], Rename):
                    self.set(op.path, self.get(op.source))
        if fault:
            raise ServerFault(fault) if fault == "half" else Unavailable(fault)
        return {}

    def _payload(self, op):
        return None if isinstance(op, Delete | Rename) else op.data.read(0, op.data.size)

    async def _apply_late(self, ops):
        self.last_request = trio.current_time() + 0.5
        await trio.sleep(0.5)
        for op, data in ops:
            self._apply(op, data)

    def _apply(self, op, data):
        if isinstance(op, Rename):
            self.set(op.path, self.files[op.source][1])
            self.set(op.source, None)
        elif isinstance(op, Append):
            self.set(op.path, (self.get(op.path) or b"") + data)
        else:
            self.set(op.path, data)

    async def watch(self, emit):
        await self.check()
        self._emit = emit
        try:
            emit(Event("ready"))
            await trio.sleep_forever()
        finally:
            self._emit = None


class Machine(RuleBasedStateMachine):
    """Each rule runs in one trio loop, which stands still between rules."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.model = {}
        self.appended, self.written = [], []
        self.numbers = itertools.count()
        self.loop = Loop()
        self.run(self._begin)

    def run(self, call, *arguments):
        return self.loop.run(call, *arguments)

    async def _begin(self):
        self.store = FlakyStore(self.loop.nursery)
        await self._mount()

    async def _mount(self):
        async def serve(task_status):
            with (
                contextlib.closing(Journal(self.folder)) as journal,
                trio.CancelScope() as self.mounted,
            ):
                async with CachedFilesystem.running(self.store, journal, Settings()) as self.fs:
                    task_status.started()
                    await trio.sleep_forever()
            self.unmounted.set()

        self.unmounted = trio.Event()
        await self.loop.nursery.start(serve)

    async def _folder(self, path, make=False):
        node = self.fs.nodes.root
        for name in path.split("/") if path else ():
            try:
                node = (await self.fs.lookup(node, name)).node
            except FileNotFoundError:
                if not make:
                    raise
                node = (await self.fs.mkdir(node, name, 0o755, OWNER)).node
        return node

    async def _open(self, path, flags):
        folder, name = await self._folder(split(path)[0], make=bool(flags)), split(path)[1]
        try:
            return await self.fs.open((await self.fs.lookup(folder, name)).node, flags)
        except FileNotFoundError:
            if not flags:
                raise
            return (await self.fs.create(folder, name, 0o644, flags, OWNER))[0]

    async def _write(self, path, flags, data, offset=0):
        handle = await self._open(path, flags)
        await self.fs.write(handle, offset, data)
        self.fs.flush(handle)
        self.fs.release(handle)

    async def _read(self, path):
        try:
            handle = await self._open(path, os.O_RDONLY)
        except FileNotFoundError:
            return None
        try:
            return await self.fs.read(handle, 0, 10**6)
        finally:
            self.fs.release(handle)

    def attempt(self, call, *arguments):
        """False if it failed, which it may only do while the store is away."""
        try:
            self.run(call, *arguments)
        except StoreError:
            assert self.store.away
            return False
        return True

    def line(self):
        return b"line %d\n" % next(self.numbers)

    @rule(path=PATHS, how=st.sampled_from([os.O_TRUNC, os.O_APPEND, 0]))
    def write(self, path, how):
        data, old = self.line(), self.model.get(path, b"")
        if self.attempt(self._write, path, os.O_WRONLY | how, data):
            self.model[path] = {os.O_TRUNC: data, os.O_APPEND: old + data}.get(
                how, data + old[len(data) :]
            )

    @rule(path=PATHS)
    def unlink(self, path):
        async def act():
            folder = await self._folder(split(path)[0])
            await self.fs.lookup(folder, split(path)[1])
            await self.fs.unlink(folder, split(path)[1])

        if path in self.model and self.attempt(act):
            del self.model[path]

    async def _rename(self, source, goal):
        old, new = await self._folder(split(source)[0]), await self._folder(split(goal)[0], True)
        await self.fs.lookup(old, split(source)[1])
        with contextlib.suppress(FileNotFoundError):
            await self.fs.lookup(new, split(goal)[1])
        await self.fs.rename(old, split(source)[1], new, split(goal)[1], replace=True)

    @rule(source=PATHS, goal=PATHS)
    def rename(self, source, goal):
        if source in self.model and self.attempt(self._rename, source, goal):
            self.model[goal] = self.model.pop(source)

    @rule(source=FOLDERS, goal=FOLDERS)
    def rename_folder(self, source, goal):
        used = {folder for path in self.model for folder in ancestors(path)}
        if source in used and goal not in used and self.attempt(self._rename, source, goal):
            for path in [path for path in self.model if is_below(path, source)]:
                self.model[goal + path[len(source) :]] = self.model.pop(path)

    @rule(path=PATHS)
    def read(self, path):
        async def act():
            assert await self._read(path) == self.model.get(path)

        self.attempt(act)

    @rule()
    def append_to_the_shared_log(self):
        line = self.line()
        if self.attempt(self._write, "shared/log", os.O_WRONLY | os.O_APPEND, line):
            self.appended.append(line)

    @rule(at_start=st.booleans())
    def edit_the_shared_note(self, at_start):
        line = self.line()

        async def act():
            handle = await self._open("shared/note", os.O_RDWR)
            old = await self.fs.read(handle, 0, 10**6)
            await self.fs.write(handle, 0, line + old if at_start else old + line)
            self.fs.flush(handle)
            self.fs.release(handle)

        if self.attempt(act):
            self.written.append(line)

    @rule(path=SHARED, at_start=st.booleans())
    def edit_remotely(self, path, at_start):
        line, store = self.line(), self.store

        async def act():
            while path == "shared/note" and trio.current_time() < store.last_request + 3 * LATENCY:
                await trio.sleep(LATENCY)
            old = store.get(path) or b""
            store.set(path, line + old if at_start else old + line)

        self.run(act)
        (self.appended if path == "shared/log" else self.written).append(line)

    @rule(fault=FAULTS)
    def break_the_next_commit(self, fault):
        self.store.faults.append(fault)

    @rule(away=st.booleans(), deaf=st.booleans())
    def change_the_weather(self, away, deaf):
        self.store.away, self.store.deaf = away, deaf

    @rule(seconds=st.sampled_from([0.01, 0.06, 0.075, 0.085, 0.095, 0.105, 0.2, 1.5]))
    def wait(self, seconds):
        self.run(trio.sleep, seconds)

    @rule(lose_cache=st.booleans())
    def restart(self, lose_cache):
        async def act():
            self.mounted.cancel()
            await self.unmounted.wait()
            if lose_cache:
                for file in self.folder.glob("cache-*"):
                    file.unlink()
            await self._mount()

        self.run(act)

    @invariant()
    def the_store_never_holds_a_line_of_the_log_twice(self):
        assert (
            max(Counter((self.store.get("shared/log") or b"").splitlines()).values(), default=1)
            == 1
        )

    def teardown(self):
        async def finish():
            self.store.away, self.store.faults = False, []
            await trio.sleep(40)
            assert self.fs.report().queue == []
            stored = {path: data for path, (_, data) in self.store.files.items()}
            assert {p: d for p, d in stored.items() if not p.startswith("shared/")} == self.model
            assert sorted(stored.get("shared/log", b"").splitlines(True)) == sorted(self.appended)
            notes = b"".join(d for p, d in stored.items() if p.startswith("shared/note"))
            assert set(notes.splitlines(True)) == set(self.written)
            assert {path: await self._read(path) for path in stored} == stored

        try:
            self.run(finish)
        finally:
            self.loop.close()
            shutil.rmtree(self.folder)


@pytest.mark.timeout(3000)
def test_random_operations_match_the_model(monkeypatch, caplog):
    async def in_place(call, *arguments, **_):
        await trio.lowlevel.checkpoint()
        return call(*arguments)

    # The virtual clock would run ahead of work in a thread.
    monkeypatch.setattr(trio.to_thread, "run_sync", in_place)
    examples = 5 * settings().max_examples
    run_state_machine_as_test(
        Machine, settings=settings(max_examples=examples, stateful_step_count=60)
    )
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []
