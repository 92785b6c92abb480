"""Random file operations against a model, with remote edits, faults and restarts mixed in.

It runs the mount on a virtual clock, over a store in memory that fails on request. Ours are the
files in `PATHS`, which the model predicts exactly. Both sides write the files in `SHARED`, one
numbered line at a time, also between a check and its commit. Programs here read the note, and
write it much later. Each line must end up in its file, once.
"""

import contextlib
import itertools
import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import pytest
import trio
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from brainfs.mount.interface import Program
from brainfs.stores.errors import StoreError
from brainfs.stores.paths import SIDECAR, ancestors, is_below
from tests.support import flaky
from tests.support.loop import Loop

PATHS = st.sampled_from(["a", "b", "c", "d/a", "d/b", "e/a"])
FOLDERS = st.sampled_from(["d", "e"])
LOG, NOTE = "shared/log", "shared/note.md"
SHARED = st.sampled_from([LOG, NOTE])
FAULTS = st.sampled_from(flaky.FAULTS)
EDITORS = st.sampled_from([Program(2, 2), Program(3, 3)])


class Machine(RuleBasedStateMachine):
    """Each rule runs in one trio loop, which stands still between rules."""

    def __init__(self, guard):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.model = {}
        self.lines = {LOG: [], NOTE: [b"title\n"]}
        # What each editor has in its buffer.
        self.buffers = {}
        self.numbers = itertools.count()
        self.loop = Loop()
        self.run(self._begin, guard)

    def run(self, call, *arguments):
        return self.loop.run(call, *arguments)

    async def _begin(self, guard):
        self.server = flaky.Server(guard)
        self.server.set(NOTE, b"title\n")
        self.store = flaky.FlakyStore(self.server, self.loop.nursery)
        self.mount = flaky.KernellessMount(self.store, self.folder, self.loop.nursery)
        await self.mount.start()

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
        if self.attempt(self.mount.write, path, os.O_WRONLY | how, data):
            self.model[path] = {os.O_TRUNC: data, os.O_APPEND: old + data}.get(
                how, data + old[len(data) :]
            )

    @rule(path=PATHS)
    def unlink(self, path):
        if path in self.model and self.attempt(self.mount.unlink, path):
            del self.model[path]

    @rule(source=PATHS, goal=PATHS)
    def rename(self, source, goal):
        if source in self.model and self.attempt(self.mount.rename, source, goal):
            self.model[goal] = self.model.pop(source)

    @rule(source=FOLDERS, goal=FOLDERS)
    def rename_folder(self, source, goal):
        used = {folder for path in self.model for folder in ancestors(path)}
        if source in used and goal not in used and self.attempt(self.mount.rename, source, goal):
            for path in [path for path in self.model if is_below(path, source)]:
                self.model[goal + path[len(source) :]] = self.model.pop(path)

    @rule(path=PATHS)
    def read(self, path):
        async def act():
            assert await self.mount.read(path) == self.model.get(path)

        self.attempt(act)

    @rule()
    def append_to_the_shared_log(self):
        line = self.line()
        if self.attempt(self.mount.write, LOG, os.O_WRONLY | os.O_APPEND, line):
            self.lines[LOG].append(line)

    @rule(editor=EDITORS)
    def read_the_note(self, editor):
        async def act():
            if text := await self.mount.read(NOTE, editor):
                self.buffers[editor] = text

        self.attempt(act)

    @rule(editor=EDITORS, at_start=st.booleans(), how=st.sampled_from(flaky.SAVES))
    def write_what_was_read_with_a_new_line(self, editor, at_start, how):
        if editor in self.buffers and (not self.store.away or how == "truncate"):
            line, old = self.line(), self.buffers[editor]
            text = line + old if at_start else old + line
            with contextlib.suppress(FileNotFoundError):
                if self.attempt(self.mount.save, NOTE, text, how, editor):
                    self.buffers[editor] = text
                    self.lines[NOTE].append(line)

    @rule(path=SHARED, at_start=st.booleans(), when=st.sampled_from(["now", "races", "gaps"]))
    def edit_remotely(self, path, at_start, when):
        def edit():
            line, old = self.line(), self.server.get(path) or b""
            self.server.set(path, line + old if at_start else old + line)
            self.lines[path].append(line)

        async def act():
            edit()

        if when == "now":
            self.run(act)
        else:
            getattr(self.store, when).append(edit)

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
            await self.mount.stop()
            if lose_cache:
                for file in self.folder.glob("cache-*"):
                    file.unlink()
            await self.mount.start()

        self.run(act)
        self.buffers.clear()

    @invariant()
    def the_store_never_holds_a_line_of_the_log_twice(self):
        assert max(Counter((self.server.get(LOG) or b"").splitlines()).values(), default=1) == 1

    def teardown(self):
        async def finish():
            self.store.away, self.store.faults = False, []
            await trio.sleep(40)
            assert self.mount.fs.report().queue == []
            stored = {path: data for path, (_, data) in self.server.files.items()}
            shared = {path: stored.pop(path, b"") for path in self.lines}
            stored.pop(SIDECAR, None)  # It names the folders that were emptied.
            assert stored == self.model
            for path, lines in self.lines.items():
                assert sorted(shared[path].splitlines(True)) == sorted(lines)
            stored = self.server.documents()
            stored.pop(SIDECAR, None)
            assert {path: await self.mount.read(path) for path in stored} == stored

        try:
            self.run(finish)
        finally:
            self.loop.close()
            shutil.rmtree(self.folder)


def test_a_delete_follows_an_append_that_was_queued_before_the_cache_was_lost(monkeypatch):
    flaky.run_threads_in_place(monkeypatch)
    state = Machine("conditional")
    state.write(path="e/a", how=os.O_TRUNC)
    state.wait(seconds=1.5)
    state.write(path="e/a", how=os.O_APPEND)
    state.restart(lose_cache=True)
    state.unlink(path="e/a")
    state.teardown()
    assert state.server.get("e/a") is None


def test_a_file_that_an_append_makes_has_nothing_of_an_earlier_one_of_its_name(monkeypatch):
    flaky.run_threads_in_place(monkeypatch)
    state = Machine("conditional")
    state.write(path="a", how=os.O_TRUNC)
    state.rename(source="a", goal="b")
    state.write(path="a", how=os.O_APPEND)
    state.write(path="a", how=0)
    state.teardown()
    assert state.server.get("a") == b"line 2\n"


def test_a_moved_file_that_was_deleted_is_not_mixed_up_with_the_next_at_its_source(monkeypatch):
    flaky.run_threads_in_place(monkeypatch)
    state = Machine("conditional")

    async def delete_during_the_move():
        while not state.mount.opened.view.overlay.flight:
            await trio.sleep(0.001)
        await state.mount.unlink("b")
        state.mount.fs.brain._pending.due["b"] = trio.current_time() + 5
        await trio.sleep(0.1)

    state.write(path="a", how=os.O_TRUNC)
    state.wait(seconds=0.2)
    state.rename(source="a", goal="b")
    state.run(delete_during_the_move)
    state.write(path="a", how=os.O_TRUNC)
    state.wait(seconds=0.2)
    state.write(path="b", how=os.O_TRUNC)
    state.teardown()
    assert state.server.get("b") == b"line 2\n"


def test_a_file_that_was_written_here_counts_as_read_when_it_is_made_anew(monkeypatch):
    flaky.run_threads_in_place(monkeypatch)
    state = Machine("conditional")
    state.write(path="a", how=os.O_TRUNC)
    state.wait(seconds=1.5)
    state.unlink(path="a")
    state.write(path="a", how=os.O_TRUNC)
    assert not state.mount.opened.view.overlay.changes["a"].replaced
    state.teardown()


async def test_a_backup_is_not_merged_with_the_one_before(
    tmp_path, nursery, autojump_clock, monkeypatch
):
    flaky.run_threads_in_place(monkeypatch)
    mount = flaky.KernellessMount(
        flaky.FlakyStore(flaky.Server("conditional"), nursery), tmp_path, nursery
    )
    mount.store.server.set("n", b"0\n")
    await mount.start()
    one, two = Program(2, 2), Program(3, 3)
    await mount.read("n", one)
    await mount.save("n", b"a\n" + await mount.read("n", two), "truncate", two)
    await mount.save("n", b"0\n1\n", "back up", one)
    await mount.save("n", b"b\n" + await mount.read("n", two), "truncate", two)
    await mount.save("n", b"0\n1\n2\n", "back up", one)
    await mount.fs.sync()
    assert mount.store.server.documents() == {"n": b"b\na\n0\n1\n2\n"}


def test_a_file_that_a_broken_commit_left_aside_stays_moved(monkeypatch):
    flaky.run_threads_in_place(monkeypatch)
    state = Machine("aside")
    state.write(path="a", how=os.O_TRUNC)
    state.wait(seconds=1.5)
    state.break_the_next_commit(fault="half, reply lost")
    state.write(path="a", how=os.O_TRUNC)
    state.wait(seconds=0.2)
    state.rename(source="a", goal="b")
    state.restart(lose_cache=False)
    state.teardown()
    assert (state.server.get("a"), state.server.get("b")) == (None, b"line 1\n")


@pytest.mark.timeout(3000)
@pytest.mark.parametrize("guard", flaky.GUARDS)
def test_random_operations_match_the_model(guard, monkeypatch, caplog):
    flaky.run_threads_in_place(monkeypatch)
    examples = 4 * settings().max_examples
    run_state_machine_as_test(
        lambda: Machine(guard), settings=settings(max_examples=examples, stateful_step_count=60)
    )
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []
