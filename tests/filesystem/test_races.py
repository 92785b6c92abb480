"""Three mounts and an agent add lines to one note at once, over uneven links that fail."""

import contextlib
import itertools
import os
import random
from collections import Counter

import pytest
import trio
import trio.testing
from hypothesis import example, given, settings
from hypothesis import strategies as st

from brainfs.engine.journal.followups import Rescue
from brainfs.engine.replica.blobs import BlobPool
from brainfs.engine.sending.rescues import _rescued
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

NOTE = "MEMORY.md"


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
            store = FlakyStore(server, nursery, lambda: 0.01 + chance.expovariate(50))
            (folder / name).mkdir(parents=True)
            mounts[name] = KernellessMount(store, folder / name, nursery)
            await mounts[name].start()
        async with trio.open_nursery() as writers:
            writers.start_soon(agent)
            for name, mount in mounts.items():
                writers.start_soon(person, mount, name)
        await trio.sleep(60)
        assert [mount.fs.report().queue for mount in mounts.values()] == [[], [], []]
        assert [await mount.read(NOTE) for mount in mounts.values()] == [server.get(NOTE)] * 3
        nursery.cancel_scope.cancel()
    assert list(server.files) == [NOTE]
    found = Counter(server.get(NOTE).splitlines(True))
    assert (Counter(written) - found, found - Counter(written)) == (Counter(), Counter())


@pytest.mark.timeout(3000)
@pytest.mark.parametrize("guard", GUARDS)
def test_each_line_ends_up_in_the_note_once(guard, tmp_path, monkeypatch, caplog):
    run_threads_in_place(monkeypatch)
    monkeypatch.setattr(trio._core._run, "_ALLOW_DETERMINISTIC_SCHEDULING", True)
    # With these seeds, a swap lands on another, an old scratch file resembles a lost write, and
    # another mount brings back the lines of a rescue that the server has stopped in.
    for seed in sorted({8, 12, 22, 174, *range(settings().max_examples // 5)}):
        trio._core._run._r.seed(seed)
        print("seed", seed)
        clock = trio.testing.MockClock(autojump_threshold=0)
        trio.run(race, guard, seed, tmp_path / str(seed), clock=clock)
    assert [record for record in caplog.records if record.levelname == "ERROR"] == []


def lines_of(pool, words):
    return pool.hold(b"".join(b"%b\n" % word.encode() for word in words))


@pytest.mark.parametrize("is_contested", [False, True])
@pytest.mark.parametrize(
    ("base", "lost", "now", "right"),
    [
        # A commit that was planned on two stacked swaps has replaced the one that took them apart.
        ("a b c x a b c y", "a b c x y", "a b c x a b c y 1 2 3", "a b c x y 1 2 3"),
        # That one was planned before z came, which it says nothing against.
        ("a b c d x a b c d z", "a b c d x", "a b c d x z", "a b c d x z"),
        # A note that always had its lines twice keeps them.
        ("a b a b", "a b a b x", "y a b a b", "y a b a b x"),
    ],
)
def test_a_rescue_does_not_bring_a_stack_back(tmp_path, base, lost, now, right, is_contested):
    pool = BlobPool(tmp_path)
    base, lost, now, right = (lines_of(pool, text.split()) for text in (base, lost, now, right))
    rescue = Rescue(path=NOTE, how="merge", lost=lost, base=base, ours=now)
    assert _rescued(pool, rescue, now, is_contested).whole() == right.whole()


VERSIONS = st.lists(st.sampled_from("abcdefgh"), min_size=1, max_size=6, unique=True)
# Some are two versions, one behind the other.
TEXTS = VERSIONS | st.builds(lambda one, end: one + one + end, VERSIONS, VERSIONS.map(sorted))


@given(TEXTS, TEXTS, TEXTS, st.sampled_from(["merge", "restore"]), st.booleans())
@example(list("abcabc"), list("abcx"), list("y"), "restore", True)
def test_a_rescue_loses_no_line(tmp_path_factory, base, lost, now, how, is_contested):
    """After a commit that only set its file aside, no line counts as removed on purpose."""
    pool = BlobPool(tmp_path_factory.getbasetemp() / "rescues")
    rescue = Rescue(path=NOTE, how=how, lost=lines_of(pool, lost), base=lines_of(pool, base))
    result = _rescued(pool, rescue, lines_of(pool, now), is_contested)
    wanted = {*lost, *now} - set(base if how == "merge" else ())
    assert result is None or wanted <= set(result.whole().decode().split())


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
