"""Three mounts and an agent add lines to one note at once, over uneven links that fail.

`BRAINFS_SEEDS=0-2000` runs those seeds, in place of the usual few.
"""

import contextlib
import itertools
import os
import random
import shutil
from collections import Counter

import pytest
import trio
import trio.testing
from hypothesis import settings

from brainfs.mount.interface import Program
from tests.support.flaky import (
    FAULTS,
    GUARDS,
    SAVES,
    FlakyStore,
    KernellessMount,
    Server,
    run_threads_in_place,
)
from tests.support.simulated import SimulatedStore

NOTE = "MEMORY.md"


def store_of(server, nursery, latency, name):
    if server.guard == "conditional":
        return FlakyStore(server, nursery, latency)
    return SimulatedStore(server, nursery, latency, name)


async def kill(mount):
    mount.store.is_dead = True
    await mount.stop()


async def revive(mount, name):
    old = mount.store
    mount.store = store_of(old.server, old.nursery, old.latency, name)
    mount.store.faults, mount.store.scratch_faults = old.faults, old.scratch_faults
    await mount.start()


async def race(guard, seed, folder):
    chance, server = random.Random(seed), Server(guard)
    server.set(NOTE, b"# Memory\n")
    written, pids = [b"# Memory\n"], itertools.count(2)

    def line(name):
        written.append(b"- %b %d\n" % (name.encode(), len(written)))
        return written[-1]

    async def restart(mount, name):
        await kill(mount)
        # After the longest of these, another mount has taken its turn over.
        await trio.sleep(chance.choice([0, 0.1, 2, 10]))
        await revive(mount, name)

    async def person(mount, name):
        for _ in range(12):
            await trio.sleep(chance.expovariate(8))
            program = Program(pid := next(pids), pid)
            if chance.random() < 0.1:
                mount.store.faults.append(chance.choice(FAULTS))
            if chance.random() < 0.1:
                mount.store.scratch_faults.append(chance.choice(FAULTS))
            if chance.random() < 0.1:
                await restart(mount, name)
            if chance.random() < 0.2:
                await mount.write(NOTE, os.O_WRONLY | os.O_APPEND, line(name), program)
                continue
            old = await mount.read(NOTE, program)
            if old is None:  # The server has stopped between setting it aside and writing it.
                continue
            if chance.random() < 0.15:  # The mount dies in the middle of vim's save.
                with contextlib.suppress(FileNotFoundError):  # As above, but since the reading.
                    await mount.rename(NOTE, NOTE + "~", program._replace(name="vim"))
                await trio.sleep(chance.choice([0, 0.02, 0.05, 0.1]))
                await restart(mount, name)
                continue
            lines = old.splitlines(True)
            lines.insert(chance.choice([1, len(lines)]), line(name))
            await trio.sleep(chance.choice([0, 0, 0.2]))
            await mount.save(NOTE, b"".join(lines), chance.choice(SAVES[:3]), program)

    async def agent():
        for _ in range(15):
            await trio.sleep(chance.expovariate(8))
            server.set(NOTE, (server.get(NOTE) or b"") + line("agent"))

    async with trio.open_nursery() as nursery:
        mounts = {}
        for name in "abc":
            store = store_of(server, nursery, lambda: 0.01 + chance.expovariate(50), name)
            (folder / name).mkdir(parents=True)
            mounts[name] = KernellessMount(store, folder / name, nursery)
            await mounts[name].start()
        async with trio.open_nursery() as writers:
            writers.start_soon(agent)
            for name, mount in mounts.items():
                writers.start_soon(person, mount, name)
        for _ in range(40):
            await trio.sleep(1.5)
            if not any(mount.fs.report().queue for mount in mounts.values()):
                break
        await trio.sleep(3)
        queued = [item for mount in mounts.values() for item in mount.fs.report().queue]
        stale = [name for name in mounts if await mounts[name].read(NOTE) != server.get(NOTE)]
        nursery.cancel_scope.cancel()
    found = Counter((server.get(NOTE) or b"").splitlines(True))
    # A trial's files wait for their mount's next commit.
    others = {path for path in server.files if path != NOTE and "/_trial-" not in path}
    # A file that was begun while the note was missing is another file, and stays where vim put it.
    if (backup := server.get(NOTE + "~")) and written[0] not in backup:
        found.update(backup.splitlines(True))
        others.remove(NOTE + "~")
    faults = {
        "lost": Counter(written) - found,
        "doubled": found - Counter(written),
        "other files": others,
        "queued": queued,
        "stale": stale,
    }
    return {kind: fault for kind, fault in faults.items() if fault}


def seeds():
    if span := os.environ.get("BRAINFS_SEEDS"):
        return range(*map(int, span.split("-")))
    # With the first four, earlier releases left lines twice. With 89 and 1974, a mount that takes
    # over finds an aside of an earlier commit. With 2190, the note is missing beside an append.
    return [1715, 1721, 1892, 2256, 89, 1974, *range(settings().max_examples // 5)]


@pytest.mark.timeout(30000)
@pytest.mark.parametrize("guard", GUARDS)
def test_each_line_ends_up_in_the_note_once(guard, tmp_path, monkeypatch, caplog):
    run_threads_in_place(monkeypatch)
    monkeypatch.setattr(trio._core._run, "_ALLOW_DETERMINISTIC_SCHEDULING", True)
    failures = {}
    for seed in seeds():
        trio._core._run._r.seed(seed)
        clock = trio.testing.MockClock(autojump_threshold=0)
        if faults := trio.run(race, guard, seed, tmp_path / str(seed), clock=clock):
            failures[seed] = faults
        shutil.rmtree(tmp_path / str(seed))
    assert failures == {}
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []


@pytest.fixture
async def mount(tmp_path, nursery, monkeypatch):
    run_threads_in_place(monkeypatch)
    store = FlakyStore(Server("routes"), nursery)
    store.server.set(NOTE, b"one\n")
    return KernellessMount(store, tmp_path, nursery)


async def test_a_mount_starts_after_a_broken_save_of_a_file_that_was_gone(autojump_clock, mount):
    server = mount.store.server
    await mount.start()
    await mount.rename(NOTE, NOTE + "~", Program(2, 2, "vim"))
    server.set(NOTE, None)
    await trio.sleep(0.1)
    await mount.stop()
    server.set(NOTE, b"one\ntwo\n")
    await mount.start()
    await trio.sleep(10)
    assert server.documents() == {NOTE: b"one\ntwo\n"}
    assert await mount.read(NOTE) == b"one\ntwo\n"


async def test_a_file_that_a_rescue_left_aside_comes_back_before_it_is_merged(
    autojump_clock, mount
):
    store, server, versions = mount.store, mount.store.server, []

    def agent_writes_and_the_rescue_fails():
        server.set(NOTE, b"agent\none\n")
        store.faults.append("half")

    await mount.start()
    await mount.read(NOTE)
    store.races.append(agent_writes_and_the_rescue_fails)
    server.listeners.append(lambda event: versions.append(server.get(NOTE)))
    await mount.write(NOTE, os.O_WRONLY | os.O_TRUNC, b"one\nours\n")
    await trio.sleep(60)
    assert list(filter(None, versions)) == [
        *(b"agent\none\n", b"one\nours\n"),
        *(b"one\nours\n", b"agent\none\nours\n"),
    ]


@pytest.fixture
async def pair(guard, tmp_path, nursery, monkeypatch):
    """Two mounts that have read a note, and have each made a commit."""
    run_threads_in_place(monkeypatch)
    server, mounts = Server(guard), []
    server.set(NOTE, b"1\n2\n3\n4\n5\n")
    for name in "ab":
        (tmp_path / name).mkdir()
        store = store_of(server, nursery, lambda: 0.01, name)
        mounts.append(mount := KernellessMount(store, tmp_path / name, nursery))
        await mount.start()
        await mount.write(name, os.O_WRONLY | os.O_CREAT, b"x")
        await mount.read(NOTE)
        await trio.sleep(1)
        server.set(name, None)
    return server, *mounts


async def rewrite(mount, old, new):
    await mount.write(NOTE, os.O_WRONLY | os.O_TRUNC, (await mount.read(NOTE)).replace(old, new))


def everything(server):
    return {path: server.get(path) for path in server.files}


@pytest.mark.parametrize("apart", [0, 0.005, 0.02, 0.04])
@pytest.mark.parametrize("guard", GUARDS)
async def test_a_line_that_an_agent_removes_as_two_mounts_save_stays_out(
    autojump_clock, pair, apart
):
    server, a, b = pair
    for mount, line in ((a, b"3\n"), (b, b"2\n")):
        mount.store.races.append(lambda x=line: server.set(NOTE, server.get(NOTE).replace(x, b"")))
    await rewrite(a, b"1\n", b"a\n1\n")
    await trio.sleep(apart)
    await rewrite(b, b"5\n", b"5\nb\n")
    await trio.sleep(10)
    assert everything(server) == {NOTE: b"a\n1\n4\n5\nb\n"}


@pytest.mark.parametrize("agent", [b"", b"agent\n"])
@pytest.mark.parametrize("guard", ["routes"])
async def test_a_mount_takes_over_from_one_that_died_with_the_note_set_aside(
    autojump_clock, pair, agent
):
    server, a, b = pair
    await rewrite(b, b"5", b"B")
    b.store.away = True
    a.store.faults.append("half, reply lost")
    await rewrite(a, b"1", b"A")
    while server.get(NOTE):
        await trio.sleep(0.001)
    await kill(a)
    if agent:
        server.set(NOTE, agent)
    b.store.away = False
    await trio.sleep(8)
    assert server.documents() == {NOTE: b"1\n2\n3\n4\nB\n" + agent}
    await revive(a, "a")
    await trio.sleep(10)
    assert everything(server) == {NOTE: b"A\n2\n3\n4\nB\n" + agent}
    assert len(server.turns) == 1


@pytest.mark.parametrize("guard", ["aside", "routes"])
async def test_what_a_dead_mount_did_replace_is_not_put_back(autojump_clock, pair):
    server, a, b = pair
    await a.write(NOTE, os.O_WRONLY | os.O_TRUNC, b"all new\n")
    while server.get(NOTE) != b"all new\n":
        await trio.sleep(0.001)
    await kill(a)
    await b.write(NOTE, os.O_WRONLY | os.O_APPEND, b"b\n")
    await trio.sleep(8)
    assert server.documents() == {NOTE: b"all new\nb\n"}
    await revive(a, "a")
    await trio.sleep(10)
    assert everything(server) == {NOTE: b"all new\nb\n"}


@pytest.mark.parametrize("guard", ["aside", "routes"])
async def test_a_mount_that_never_rests_lets_another_have_a_turn(autojump_clock, pair, nursery):
    server, a, b = pair

    async def keep_saving():
        for number in itertools.count():
            await a.write(f"busy/{number % 50}", os.O_WRONLY | os.O_TRUNC, b"%d" % number)
            await trio.sleep(0.01)

    a.store.deaf = True  # It has to find out by itself that the other waits.
    nursery.start_soon(keep_saving)
    await trio.sleep(1)
    await rewrite(b, b"5", b"B")
    await trio.sleep(2)
    assert server.get(NOTE) == b"1\n2\n3\n4\nB\n"


@pytest.mark.parametrize("guard", ["aside", "routes"])
async def test_a_commit_that_arrives_a_minute_late_loses_nothing(autojump_clock, pair):
    server, a, _ = pair
    a.store.faults, a.store.late_by = ["late"], 60
    await rewrite(a, b"1", b"A")
    await trio.sleep(30)
    server.set(NOTE, server.get(NOTE) + b"agent\n")
    await trio.sleep(200)
    assert everything(server) == {NOTE: b"A\n2\n3\n4\n5\nagent\n"}


async def test_an_append_shows_its_text_while_the_store_lacks_the_file(autojump_clock, mount):
    await mount.start()
    await mount.read(NOTE)
    handle = await mount.open(NOTE, os.O_WRONLY | os.O_APPEND)
    await mount.fs.write(handle, None, b"two\n")
    mount.store.server.set(NOTE, None)
    await trio.sleep(1.5)
    assert await mount.read(NOTE) == b"one\ntwo\n"


async def test_a_new_file_returns_from_its_backup_if_the_store_has_got_its_name(
    autojump_clock, mount
):
    server = mount.store.server
    await mount.start()
    await mount.write("new.md", os.O_WRONLY | os.O_TRUNC, b"ours\n")
    await mount.rename("new.md", "new.md~", Program(2, 2, "vim"))
    server.set("new.md", b"theirs\n")
    await trio.sleep(1.5)
    await mount.stop()
    await mount.start()
    await trio.sleep(10)
    assert server.documents() == {NOTE: b"one\n", "new.md": b"ours\ntheirs\n"}
