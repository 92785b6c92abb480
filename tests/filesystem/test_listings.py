"""The listings that follow a batch. Many new files are appended, and a listing checks them."""

import os

import pytest
import trio
from msgspec.structs import replace

from tests.support.flaky import FlakyStore, KernellessMount, Server, run_threads_in_place

NOTES = [f"d/n{number:02}.md" for number in range(12)]
CREATE = os.O_WRONLY | os.O_TRUNC


class WatchedStore(FlakyStore):
    """It records its requests, and can take long over the reply to one listing."""

    def __init__(self, server, nursery):
        super().__init__(server, nursery)
        self.traits = replace(self.traits, batch_ops=100)
        self.requests = []
        self.slow = []

    async def walk(self, folder):
        self.requests.append("list")
        delay = self.slow.pop() if self.slow else 0
        entries = await super().walk(folder)
        await trio.sleep(delay)
        return entries

    async def commit(self, ops, **options):
        self.requests.append("commit")
        return await super().commit(ops, **options)


@pytest.fixture
def guard():
    return "aside"


@pytest.fixture
async def mount(guard, tmp_path, nursery, monkeypatch):
    run_threads_in_place(monkeypatch)
    server = Server(guard)
    server.set("d/old.md", b"old\n")
    mount = KernellessMount(WatchedStore(server, nursery), tmp_path, nursery)
    await mount.start()
    await trio.sleep(1)
    return mount


async def copy_in(mount):
    for path in NOTES:
        await mount.write(path, CREATE, b"ours\n")
    await trio.sleep(10)


async def test_one_listing_both_checks_the_appends_and_learns_their_versions(autojump_clock, mount):
    await copy_in(mount)
    requests = mount.store.requests
    assert requests[requests.index("commit") + 1 :].count("list") == 1
    assert [mount.opened.replica.file(path) for path in NOTES] == [
        mount.store.server.entry(path) for path in NOTES
    ]


@pytest.mark.parametrize("check_is_late_by", [0, 0.3])
async def test_a_listing_from_before_the_end_of_the_batch_checks_nothing(
    autojump_clock, mount, nursery, check_is_late_by
):
    store, server = mount.store, mount.store.server

    review = store.guard.review

    async def review_late(*arguments, **options):
        await trio.sleep(check_is_late_by)
        return await review(*arguments, **options)

    async def commit_beside_a_slow_listing(ops, **options):
        del store.commit
        store.guard.review, store.deaf, store.slow = review_late, True, [1]
        nursery.start_soon(mount.opened.replica.verify, NOTES)
        await trio.sleep(0.1)
        server.set(NOTES[0], b"theirs\n")
        return await store.commit(ops, **options)

    store.commit = commit_beside_a_slow_listing
    await copy_in(mount)
    assert server.get(NOTES[0]) == b"ours\ntheirs\n"


@pytest.mark.parametrize("guard", ["conditional"])
@pytest.mark.parametrize("complete_feed", [False, True])
async def test_a_delete_needs_no_listing_if_the_feed_misses_nothing(
    autojump_clock, mount, complete_feed
):
    store = mount.store
    store.traits = replace(store.traits, complete_feed=complete_feed)
    store.deaf = True  # The reply comes before the event.
    await mount.unlink("d/old.md")
    await trio.sleep(0.3)
    assert store.requests[-1] == ("commit" if complete_feed else "list")
    assert await mount.read("d/old.md") is None
    store.deaf = False
    store.server.set("d/old.md", b"back\n")
    assert await mount.read("d/old.md") == b"back\n"


async def test_a_commit_is_looked_at_with_flat_listings_alone(autojump_clock, mount, nursery):
    """A deep one misses a `.git` that the server hides, if nothing has shown that it is there."""
    store, replica = mount.store, mount.opened.replica
    paths = {f"repo/.git/objects/{number:02}/a" for number in range(12)}
    for path in paths:
        store.server.set(path, b"x")

    async def misses_them(folder):
        await trio.sleep(1)
        return []

    store.children = FlakyStore(store.server, nursery).children
    store.walk = misses_them
    nursery.start_soon(replica.verify_all)
    await trio.sleep(0.1)
    assert (await replica.entries_now(paths)).keys() == paths
    assert (await replica.entries_after_commit(paths)).keys() == paths
