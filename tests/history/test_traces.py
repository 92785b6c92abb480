"""What a merged save and a blind one leave in history, given that the follower is told of them."""

import os

import pytest
import trio

from brainfs.daemon.history import history
from brainfs.daemon.parts import Request
from brainfs.vfs.history import when
from tests.support.flaky import FlakyStore, Server, VfsMount, run_threads_in_place

REWRITE = os.O_WRONLY | os.O_TRUNC


@pytest.fixture
async def mount(tmp_path, nursery, monkeypatch):
    run_threads_in_place(monkeypatch)
    server = Server("aside")
    server.set("n.md", b"theirs\n")
    mount = VfsMount(FlakyStore(server, nursery), tmp_path, nursery)
    await mount.start()
    with history(mount.fs, tmp_path) as mount.part:
        mount.part.mounted_at("/my brain")
        yield mount


async def ask(mount, command, **arguments):
    versions = []

    async def send(message):
        versions.extend(message["versions"])

    reply = await mount.part.commands()[command](Request({"path": "n.md", **arguments}, send))
    return reply | {"versions": versions}


async def save(mount, data, call, trace):
    await mount.read("n.md")
    await mount.write("n.md", REWRITE, data)
    blob = mount.fs.pool.store(trace)
    mount.fs.followers.tell(lambda follower: getattr(follower, call)("n.md", blob))
    await mount.fs.sync()


async def alerts(mount):
    await ask(mount, "log")
    await mount.part.refresh()
    return mount.part.status()["alerts"]


@pytest.mark.parametrize("result", [b"merged\n", b"theirs\n"])
async def test_a_merged_save_keeps_the_bytes_as_written(mount, autojump_clock, result):
    await save(mount, result, "on_merged", b"as written\n")
    merge, found = (await ask(mount, "log"))["versions"]
    assert (merge["action"], merge["size"], found["written"]) == ("merge", len(result), [])
    (number,) = map(int, merge["written"])
    (file,) = (await ask(mount, "restore", version=number))["files"]
    ((old, new),) = (await ask(mount, "diff", version=number))["pairs"]
    assert (file["content"].size, old.content.size, new.content.size) == (11, 11, len(result))
    await mount.write("n.md", REWRITE, b"later\n")
    await mount.fs.sync()
    later = (await ask(mount, "log"))["versions"][0]
    assert (later["action"], later["written"]) == ("edit", [])


@pytest.mark.parametrize("ending", ["brought back", "aged", "forgotten"])
async def test_replaced_words_are_listed_until(mount, autojump_clock, monkeypatch, ending):
    await save(mount, b"ours\n", "on_replaced_unread", b"theirs\n")
    (alert,) = await alerts(mount)
    assert (alert["kind"], alert["path"]) == ("replaced", "n.md")
    command, number = alert["command"].rsplit(" ", 1)
    assert command == "brainfs restore '/my brain/n.md' --version"
    assert (await ask(mount, "restore", version=int(number)))["files"][0]["content"].size == 7
    await mount.write("n.md", REWRITE, b"other\n")
    assert await alerts(mount) == [alert]
    if ending == "brought back":
        await mount.write("n.md", REWRITE, b"theirs\n")
    elif ending == "aged":
        later = when.parse_when(alert["time"]) + 8 * 86400 * when.SECOND
        monkeypatch.setattr(when, "now", lambda: later)
    else:
        await mount.part.forget("n.md")
    await trio.sleep(1)
    assert await alerts(mount) == []
