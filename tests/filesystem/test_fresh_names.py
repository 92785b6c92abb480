"""While a name is fresh it is answered at once, and otherwise the store is asked."""

import os

import pytest
import trio
from msgspec.structs import replace

from brainfs.engine.data.report import Until
from brainfs.mount.interface import Update
from brainfs.stores.errors import NameTooLong
from brainfs.stores.paths import SIDECAR
from brainfs.stores.sidecar import EXECUTABLE, Sidecar
from tests.support.flaky import FlakyStore, KernellessMount, Server, run_threads_in_place


@pytest.fixture
async def mount(tmp_path, nursery, monkeypatch):
    run_threads_in_place(monkeypatch)
    server = Server("aside")
    for path in ("f", "g", "d/f"):
        server.set(path, b"old")
    mount = KernellessMount(FlakyStore(server, nursery), tmp_path, nursery)
    await mount.start()
    await trio.sleep(5)
    assert await mount.read("f") == b"old"
    return mount


async def at_once(request):
    """Its answer, or None if it would have to wait."""
    with trio.move_on_after(0):
        return await request


async def recall(mount, name):
    return await at_once(lookup(mount, name))


async def lookup(mount, name):
    return await mount.fs.lookup(mount.fs.nodes.root, name)


async def test_a_file_is_recalled_until_its_listing_expires(mount, autojump_clock):
    assert await recall(mount, "f") == await lookup(mount, "f")
    assert await recall(mount, "d") == await lookup(mount, "d")
    mount.store.deaf = True
    mount.store.server.set("f", b"longer")
    await trio.sleep(1)
    assert await recall(mount, "f") is None
    assert (await lookup(mount, "f")).size == (await recall(mount, "f")).size == 6


async def test_a_name_is_missing_until_its_listing_expires(mount, autojump_clock):
    for name in ("new", "a\\b", SIDECAR):
        with pytest.raises(FileNotFoundError):
            await recall(mount, name)
    with pytest.raises(NameTooLong):
        await recall(mount, "n" * 256)
    mount.store.deaf = True
    mount.store.server.set("new", b"text")
    await trio.sleep(1)
    assert await recall(mount, "new") is None
    assert (await lookup(mount, "new")).size == 4


async def test_a_folder_is_recalled_until_its_listing_expires(mount, autojump_clock):
    found = await lookup(mount, "d")
    assert await at_once(mount.fs.getattr(found.node)) == found
    mount.store.deaf = True
    await trio.sleep(1)
    assert await at_once(mount.fs.getattr(found.node)) is None


async def test_an_event_ends_it_at_once(mount, autojump_clock):
    mount.store.server.set("f", b"longer")
    mount.store.server.set("new", b"text")
    assert [await recall(mount, name) for name in ("f", "new")] == [None, None]
    assert (await recall(mount, "g")).size == 3


async def test_it_waits_for_executable_bits_that_have_been_announced(mount, autojump_clock):
    mount.store.server.set(SIDECAR, Sidecar().lines_for({"f": EXECUTABLE}))
    assert await recall(mount, "f") is None
    assert (await lookup(mount, "f")).mode == (await recall(mount, "f")).mode == 0o100755
    with pytest.raises(FileNotFoundError):
        await recall(mount, SIDECAR)


async def test_it_shows_what_was_done_here(mount, autojump_clock):
    before = await recall(mount, "f")
    await mount.fs.setattr(before.node, Update(mode=0o600), None)
    after = await recall(mount, "f")
    assert after == replace(before, mode=0o100600, ctime_ns=after.ctime_ns)
    await mount.write("f", os.O_WRONLY | os.O_APPEND, b"er")
    await mount.unlink("g")
    assert (await recall(mount, "f")).size == 5
    with pytest.raises(FileNotFoundError):
        await recall(mount, "g")


async def test_a_folder_made_here_is_known_for_as_long_as_its_absence_was(mount, autojump_clock):
    mount.store.deaf = True
    await mount.write("new/deep/f", os.O_WRONLY | os.O_CREAT, b"ours")
    await mount.fs.sync(until=Until.STORED)
    assert mount.store.server.get("new/deep/f") == b"ours"
    folder = mount.fs.nodes.get("new/deep")
    with pytest.raises(FileNotFoundError):
        await at_once(mount.fs.lookup(folder, "g"))
    mount.store.server.set("new/deep/g", b"theirs")
    await trio.sleep(1)
    assert await at_once(mount.fs.lookup(folder, "g")) is None
    assert await mount.read("new/deep/g") == b"theirs"


@pytest.mark.parametrize("hindrance", ["expired", "announced", "unsent", "open", "to write"])
async def test_only_a_plain_reading_is_opened_at_once(mount, autojump_clock, hindrance):
    fs, node, flags = mount.fs, (await lookup(mount, "f")).node, os.O_RDONLY
    handle = fs.open_at_once(node, flags)
    assert await fs.read(handle, 0, 9) == b"old"
    if hindrance != "open":
        fs.release(handle)
    if hindrance == "expired":
        await trio.sleep(1)
    elif hindrance == "announced":
        mount.store.server.set("f", b"new")
    elif hindrance == "unsent":
        await mount.write("f", os.O_WRONLY | os.O_APPEND, b"er")
    elif hindrance == "to write":
        flags = os.O_RDWR
    assert fs.open_at_once(node, flags) is None
