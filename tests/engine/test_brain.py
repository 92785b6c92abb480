"""The engine through its face, with no mount: against a model, and call by call."""

import contextlib
import itertools
import shutil
import tempfile
from pathlib import Path

import pytest
import trio
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from brainfs.engine.data.front_end import FrontEnd
from brainfs.engine.data.settings import Settings
from brainfs.engine.journal.database import Journal
from brainfs.engine.opening import open_brain
from brainfs.engine.rewriting import Rewriter
from brainfs.stores.errors import Conflict, Invalid, NotFound, ReadOnly, StoreError
from brainfs.stores.paths import SIDECAR
from tests.support import flaky
from tests.support.face import append, delete, rename, write
from tests.support.loop import Loop

PATHS = st.sampled_from(["a", "b", "d/a", "d/b"])
NOTE = "shared/note.md"


@contextlib.asynccontextmanager
async def opened(store, folder, **options):
    with contextlib.closing(Journal(folder)) as journal:
        async with open_brain(store, journal, Settings(history=0, **options)) as parts:
            yield parts.brain


def content(version):
    return version and version.whole()


class Machine(RuleBasedStateMachine):
    """The model has our own files exactly, and the lines that anybody has added to one note."""

    def __init__(self, guard):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.files, self.lines, self.bases = {}, [b"title\n"], {}
        self.numbers = itertools.count()
        self.loop = Loop()
        self.loop.run(self.begin, guard)

    async def begin(self, guard):
        self.server = flaky.Server(guard)
        self.server.set(NOTE, b"title\n")
        self.store = flaky.FlakyStore(self.server, self.loop.nursery)
        await self.loop.nursery.start(self.serve)

    async def serve(self, task_status):
        self.closed = trio.Event()
        with trio.CancelScope() as self.life:
            async with opened(self.store, self.folder) as self.brain:
                task_status.started()
                await trio.sleep_forever()
        self.closed.set()

    def attempt(self, call, *arguments):
        """Whether it worked, and its result. It may fail only while the store is away."""
        try:
            return True, self.loop.run(call, *arguments)
        except StoreError:
            assert self.store.away
            return False, None

    def line(self):
        return b"line %d\n" % next(self.numbers)

    @rule(path=PATHS)
    def write(self, path):
        if self.attempt(write, self.brain, path, line := self.line())[0]:
            self.files[path] = line

    @rule(path=PATHS)
    def append(self, path):
        if self.attempt(append, self.brain, path, line := self.line())[0]:
            self.files[path] = self.files.get(path, b"") + line

    @rule(path=PATHS)
    def delete(self, path):
        if path in self.files and self.attempt(delete, self.brain, path)[0]:
            del self.files[path]

    @rule(source=PATHS, goal=PATHS)
    def rename(self, source, goal):
        if source in self.files and self.attempt(rename, self.brain, source, goal)[0]:
            self.files[goal] = self.files.pop(source)

    @rule(path=PATHS)
    def read(self, path):
        worked, version = self.attempt(self.brain.read, path)
        assert not worked or content(version) == self.files.get(path)

    @rule(writer=st.booleans())
    def read_the_note(self, writer):
        if version := self.attempt(self.brain.read, NOTE)[1]:
            self.bases[writer] = version

    @rule(writer=st.booleans(), at_start=st.booleans())
    def add_to_what_was_read(self, writer, at_start):
        if base := self.bases.get(writer):
            line, old = self.line(), content(base)
            text = line + old if at_start else old + line
            if version := self.attempt(write, self.brain, NOTE, text, base)[1]:
                self.bases[writer] = version
                self.lines.append(line)

    @rule(when=st.sampled_from(["now", "races", "gaps"]))
    def add_elsewhere(self, when):
        def add():
            self.lines.append(self.line())
            self.server.set(NOTE, (self.server.get(NOTE) or b"") + self.lines[-1])

        async def now():
            add()

        self.loop.run(now) if when == "now" else getattr(self.store, when).append(add)

    @rule(fault=st.sampled_from(flaky.FAULTS))
    def break_the_next_commit(self, fault):
        self.store.faults.append(fault)

    @rule(away=st.booleans(), deaf=st.booleans())
    def change_the_weather(self, away, deaf):
        self.store.away, self.store.deaf = away, deaf

    @rule(seconds=st.sampled_from([0.01, 0.075, 0.095, 0.2, 1.5]))
    def wait(self, seconds):
        self.loop.run(trio.sleep, seconds)

    @rule()
    def restart(self):
        async def act():
            self.life.cancel()
            await self.closed.wait()
            await self.loop.nursery.start(self.serve)

        self.loop.run(act)
        self.bases.clear()

    def teardown(self):
        async def finish():
            self.store.away, self.store.faults = False, []
            await trio.sleep(15)
            await self.brain.flush()
            await trio.sleep(2)
            stored = self.server.documents()
            stored.pop(SIDECAR, None)
            assert {path: content(await self.brain.read(path)) for path in stored} == stored
            assert sorted(stored.pop(NOTE).splitlines(True)) == sorted(self.lines)
            assert stored == self.files

        try:
            self.loop.run(finish)
        finally:
            self.loop.close()
            shutil.rmtree(self.folder)


@pytest.mark.timeout(3000)
@pytest.mark.parametrize("guard", flaky.GUARDS)
def test_random_calls_match_the_model(guard, monkeypatch, caplog):
    flaky.run_threads_in_place(monkeypatch)
    run_state_machine_as_test(lambda: Machine(guard), settings=settings(stateful_step_count=50))
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []


@pytest.fixture
async def store(nursery, autojump_clock, monkeypatch):
    flaky.run_threads_in_place(monkeypatch)
    server = flaky.Server("conditional")
    server.set("d/n.md", b"1\n")
    return flaky.FlakyStore(server, nursery)


async def test_it_lists_describes_and_moves_folders(store, tmp_path):
    async with opened(store, tmp_path) as brain:
        await brain.look_below("")
        brain.rename("d", "e")
        assert (brain.names(""), brain.names("e")) == (["e"], ["n.md"])
        assert (brain.stat("e/n.md").size, brain.stat("d/n.md")) == (2, None)
        await brain.flush()
    assert store.server.documents() == {"e/n.md": b"1\n"}


async def test_a_delete_spares_a_file_that_has_changed_since_its_base(store, tmp_path):
    async with opened(store, tmp_path) as brain:
        base = await brain.read("d/n.md")
        store.server.set("d/n.md", b"1\n2\n")
        with pytest.raises(Conflict):
            await Rewriter(brain).remove("d/n.md", base)
        await Rewriter(brain).remove("d/n.md", await brain.read("d/n.md"))
        await brain.flush()
    assert store.server.get("d/n.md") is None


async def test_a_front_end_hears_of_changes_from_elsewhere_only(store, tmp_path):
    heard = []

    class Listening(FrontEnd):
        def announce(self, kind, path, is_dir):
            heard.append((kind, path))

    async with opened(store, tmp_path) as brain:
        await trio.sleep(3)
        brain.send_changes_to(Listening())
        await write(brain, "d/ours.md", b"x")
        store.server.set("d/n.md", b"2\n2\n")
        await trio.sleep(3)
    assert heard == [("modified", "d/n.md")]


async def test_a_call_that_makes_no_sense_is_refused_and_changes_nothing(store, tmp_path):
    async with opened(store, tmp_path) as brain:
        rewriter = Rewriter(brain)
        for error, call, *arguments in [
            (Conflict, rewriter.write, "d", b"x"),
            (Conflict, rewriter.write, "d/n.md/below", b"x"),
            (Invalid, rewriter.write, "../x", b"x"),
            (Invalid, rewriter.write, SIDECAR, b"x"),
            (NotFound, rewriter.remove, "missing"),
            (Conflict, rewriter.remove, "d"),
            (NotFound, rewriter.move, "d", "d/below"),
        ]:
            with pytest.raises(error):
                await call(*arguments)
        await brain.flush()
    async with opened(store, tmp_path, read_only=True) as brain:
        with pytest.raises(ReadOnly):
            await Rewriter(brain).write("new", b"x")
    assert store.server.documents() == {"d/n.md": b"1\n"}
