"""Whether bytes have been a version of a file, which a save asks before it is merged."""

import os

import pytest
import trio

from brainfs.engine.replica.follower import Landed
from brainfs.engine.replica.tree import Difference
from brainfs.stores.base import Entry
from tests.support.flaky import FlakyStore, KernellessMount, Server, run_threads_in_place

REWRITE, APPEND = os.O_WRONLY | os.O_TRUNC, os.O_WRONLY | os.O_APPEND


@pytest.fixture
async def mount(tmp_path, nursery, monkeypatch):
    """Its keeper does not run, so history is written only when a test catches up."""
    run_threads_in_place(monkeypatch)
    server = Server("aside")
    server.set("old.md", b"found\n")
    server.set("other.md", b"other\n")
    mount = KernellessMount(FlakyStore(server, nursery), tmp_path, nursery, history=3600)
    await mount.start()
    mount.keeper = mount.opened.history
    return mount


def had(mount, path, data):
    return mount.keeper.had(path, mount.fs.brain.pool.store(data))


@pytest.mark.parametrize("is_written", [False, True])
async def test_every_version_counts_and_nothing_else(mount, autojump_clock, is_written):
    await trio.sleep(5)
    assert await mount.read("old.md") == b"found\n" and await mount.read("other.md")
    for step in (
        lambda: mount.write("old.md", APPEND, b"more\n"),
        lambda: mount.write("old.md", REWRITE, b"second\n"),
        lambda: mount.rename("old.md", "new.md"),
        lambda: mount.write("new.md", REWRITE, b"third\n"),
    ):
        await step()
        await mount.fs.sync()
    if is_written:
        await mount.keeper.catch_up()
    await mount.rename("new.md", "unsent.md")
    for data in (b"found\n", b"found\nmore\n", b"second\n", b"third\n"):
        assert had(mount, "unsent.md", data) and not had(mount, "other.md", data)
    for data in (b"", b"found", b"more\n", b"other\n", b"found\nmore\nmore\n"):
        assert not had(mount, "unsent.md", data)


@pytest.mark.parametrize("is_written", [False, True])
async def test_a_temporary_name_that_is_used_again_puts_nothing_back(
    mount, autojump_clock, is_written
):
    await mount.read("old.md")
    await mount.write("tmp", REWRITE, b"found\none\n")
    await mount.fs.sync()
    await mount.rename("tmp", "old.md")
    await mount.fs.sync()
    await mount.write("tmp", REWRITE, await mount.read("old.md") + b"two\n")
    await mount.fs.sync()
    mount.store.server.set("old.md", b"theirs\nfound\none\n")
    await trio.sleep(0.5)
    if is_written:
        await mount.keeper.catch_up()
    await mount.rename("tmp", "old.md")
    await mount.fs.sync()
    assert mount.store.server.get("old.md") == b"theirs\nfound\none\ntwo\n"


async def test_a_history_that_cannot_be_read_says_no(mount, autojump_clock):
    await mount.keeper.catch_up("old.md")
    assert had(mount, "old.md", b"found\n")
    (mount.folder / "history.db").unlink()
    assert not had(mount, "old.md", b"found\n")


async def test_bytes_that_come_with_a_commit_reach_a_version_recorded_without(
    mount, autojump_clock
):
    await mount.keeper.catch_up("old.md")
    recorder, before = mount.keeper.recorder, Entry("old.md", 7, 1)
    recorder.on_differences([Difference("old.md", None, before, True)])
    assert (await mount.keeper.archive.ask(lambda r: r.last("old.md"))).content.is_missing
    theirs, ours = map(mount.fs.brain.pool.store, (b"theirs\n", b"ours\n"))
    recorder.on_landed([Landed("merge", "old.md", None, before, theirs, ours)])
    await mount.keeper.archive.flush()
    assert had(mount, "old.md", b"theirs\n")
