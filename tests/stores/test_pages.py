"""Listings in pages, from the stores that `serve` offers."""

import os
import random

import pytest
import trio

from brainfs.stores.base import Bytes
from brainfs.stores.local import LocalStore, listing
from brainfs.stores.local import store as local_store
from brainfs.stores.ops import Write
from brainfs.stores.paths import ancestors, join, split
from tests.stores.test_local import commit
from tests.support import backends
from tests.support.backends import K2V_KINDS

# Around "/" in the order of characters, and around the length at which Garage's keys are cut.
NAMES = ["a", "a b", "a-", "a.md", "a0", "ab", "b", "é", ".brain-tmp-1"]
LONG = [
    f"{'l' * 200}/{'m' * 195}{end}" for end in ("", "a", "zzzz", "zzzz1", "zzzz2", "zz€", "z/x")
]


@pytest.fixture(params=["local", *K2V_KINDS])
def backend(request, tmp_path):
    if request.param == "local":
        return backends.on_disk(tmp_path)
    return backends.on_k2v(request.getfixturevalue(request.param.replace("-", "_")))


@pytest.fixture
async def store(backend):
    store = backend.catalog().open(backend.brain.name)
    yield store
    await store.aclose()


@pytest.fixture
async def local(tmp_path):
    await (store := LocalStore(tmp_path, "b")).create()
    return store


def fill(store, paths):
    for path in paths:
        os.makedirs(os.path.dirname(file := f"{store.location}/{path}"), exist_ok=True)
        os.close(os.open(file, os.O_CREAT))


def expected(paths, folder, prefix, deep):
    base, hidden = join(folder, ""), prefix.startswith(".brain-tmp-")
    paths = [p for p in paths if p.startswith(base) and (hidden or ".brain-" not in p)]
    shown = paths if deep else {base + p[len(base) :].partition("/")[0] for p in paths}
    return sorted(path for path in shown if split(path)[1].startswith(prefix))


async def in_pages(store, folder, prefix, deep, limit):
    paths, after = [], ""
    while after is not None:
        entries, following = await store.page(folder, prefix, deep=deep, after=after, limit=limit)
        assert len(entries) <= limit
        assert following is None or following > after
        paths, after = paths + [entry.path for entry in entries], following
    return paths


@pytest.mark.parametrize("seed", range(3))
async def test_pages_of_any_size_make_up_the_listing(store, seed):
    chance = random.Random(seed)
    folders = ["", "a/", "a-/", "a/a/", "a/a b/", "b/a/"]
    paths = {chance.choice(folders) + chance.choice(NAMES) for _ in range(30)}
    paths |= {folder + "z" for folder in folders} | set(LONG if seed == 0 else ())
    paths -= {folder for path in paths for folder in ancestors(path)}
    await commit(store, *(Write(path, Bytes(b"")) for path in paths))
    for folder, prefix in (("", ""), ("a", ""), ("", "a"), ("", ".brain-tmp-"), ("l" * 200, "")):
        for deep in (False, True):
            for limit in (1, 3, 1000):
                found = await in_pages(store, folder, prefix, deep, limit)
                assert found == expected(paths, folder, prefix, deep), (folder, prefix, deep, limit)


@pytest.mark.parametrize("per_folder", [30, 1500])
async def test_a_page_on_the_disk_looks_at_little_but_its_own_files(local, monkeypatch, per_folder):
    paths = [f"{n // per_folder:02}/{n:04}" for n in range(1500)]
    fill(local, paths)
    await trio.sleep(0.05)  # The folders' times have left their tick.
    await local.page("", "", deep=True, after="", limit=10)
    names_in, lstat, seen = listing.names_in, os.lstat, []
    monkeypatch.setattr(os, "lstat", lambda name, **at: seen.append(name) or lstat(name, **at))
    monkeypatch.setattr(listing, "names_in", lambda at: (seen.append(n) or n for n in names_in(at)))
    entries, _ = await local.page("", "", deep=True, after=paths[700], limit=10)
    assert [entry.path for entry in entries] == paths[701:711]
    assert 10 <= len(seen) < 150


async def test_a_large_folder_that_changes_between_pages_is_read_again(local):
    fill(local, [f"{n:04}" for n in range(1500)])
    await trio.sleep(0.05)
    _, after = await local.page("", "", deep=False, after="", limit=1000)
    fill(local, ["new"])
    entries, _ = await local.page("", "", deep=False, after=after, limit=1000)
    assert (len(entries), entries[-1].path) == (501, "new")


async def test_a_page_from_garage_reads_little_but_its_own_keys(store, monkeypatch):
    if store.disk:
        pytest.skip("it has no keys")
    paths = [f"{n // 20:02}/{n:03}" for n in range(300)]
    await commit(store, *(Write(path, Bytes(b"")) for path in paths))
    read_page, seen = store._client.read_page, []

    async def counting(*arguments):
        seen.extend((page := await read_page(*arguments))[0])
        return page

    monkeypatch.setattr(store._client, "read_page", counting)
    entries, _ = await store.page("", "", deep=True, after=paths[150], limit=10)
    assert [entry.path for entry in entries] == paths[151:161]
    assert 10 <= len(seen) < 20


@pytest.mark.parametrize("walker", ["listing", "watcher"])
async def test_a_commit_does_not_wait_for_a_whole_walk(local, monkeypatch, nursery, walker):
    fill(local, [f"{n // 10}/{n}" for n in range(300)])
    monkeypatch.setattr(local_store, "_STEP", 1)
    done = trio.Event()

    async def walk():
        await local.walk("")
        done.set()

    nursery.start_soon(walk if walker == "listing" else lambda: local.watch(lambda _: done.set()))
    for _ in range(5):
        await local.stat("0/0")
    await commit(local, Write("new", Bytes(b"")))
    assert not done.is_set()
    await done.wait()


async def test_a_watcher_that_goes_in_steps_misses_nothing(local, monkeypatch, nursery):
    fill(local, ["d/e/1", "d/e/2", "d/3", "f", "x/1"])
    monkeypatch.setattr(local_store, "_STEP", 1)
    send, receive = trio.open_memory_channel(100)
    nursery.start_soon(local.watch, send.send_nowait)
    await receive.receive()
    os.rename(f"{local.location}/d", f"{local.location}/m")
    os.rename(f"{local.location}/f", f"{local.location}/d")
    os.rename(f"{local.location}/x", f"{local.location}/f")
    with trio.fail_after(30):
        events = [((e := await receive.receive()).kind, e.path) for _ in range(10)]
    assert set(events) == {
        *(("deleted", path) for path in ("d/e/1", "d/e/2", "d/3", "f", "x/1")),
        *(("created", path) for path in ("m/e/1", "m/e/2", "m/3", "d", "f/1")),
    }
    assert events.index(("deleted", "d/3")) < events.index(("created", "d"))
    assert events.index(("deleted", "f")) < events.index(("created", "f/1"))
