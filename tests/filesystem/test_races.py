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


async def race(guard, seed, folder):
    chance, server = random.Random(seed), Server(guard)
    server.set(NOTE, b"# Memory\n")
    written, pids = [b"# Memory\n"], itertools.count(2)

    def line(name):
        written.append(b"- %b %d\n" % (name.encode(), len(written)))
        return written[-1]

    async def person(mount, name):
        for _ in range(12):
            await trio.sleep(chance.expovariate(8))
            program = Program(pid := next(pids), pid)
            if chance.random() < 0.1:
                mount.store.faults.append(chance.choice(FAULTS))
            if chance.random() < 0.1:
                await mount.stop()
                await trio.sleep(chance.choice([0, 0.1, 2]))
                await mount.start()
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
                await mount.stop()
                await trio.sleep(chance.choice([0, 0.1, 2]))
                await mount.start()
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
        await trio.sleep(60)
        queued = [item for mount in mounts.values() for item in mount.fs.report().queue]
        stale = [name for name in mounts if await mounts[name].read(NOTE) != server.get(NOTE)]
        nursery.cancel_scope.cancel()
    found = Counter((server.get(NOTE) or b"").splitlines(True))
    faults = {
        "lost": Counter(written) - found,
        "doubled": found - Counter(written),
        "other files": server.files.keys() - {NOTE},
        "queued": queued,
        "stale": stale,
    }
    return {kind: fault for kind, fault in faults.items() if fault}


def seeds():
    if span := os.environ.get("BRAINFS_SEEDS"):
        return range(*map(int, span.split("-")))
    # With these, earlier releases left lines twice.
    return [1715, 1721, 1892, 2256, *range(settings().max_examples // 5)]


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
        server.set(NOTE, b"one\nagent\n")
        store.faults.append("half")

    await mount.start()
    await mount.read(NOTE)
    store.races.append(agent_writes_and_the_rescue_fails)
    server.listeners.append(lambda event: versions.append(server.get(NOTE)))
    await mount.write(NOTE, os.O_WRONLY | os.O_TRUNC, b"ours\none\n")
    await trio.sleep(60)
    assert list(filter(None, versions)) == [
        *(b"one\nagent\n", b"ours\none\n"),
        *(b"ours\none\n", b"ours\none\nagent\n"),
    ]
