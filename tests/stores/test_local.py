"""What is particular to brains in a local folder."""

import itertools
import os
import subprocess
import sys

import pytest
import trio

from brainfs.stores.base import Bytes, Delete, Write
from brainfs.stores.errors import Invalid, NotFound, StoreError
from brainfs.stores.local import LocalStore
from tests.support.mounts import clean_env, tree

BEFORE = {"keep/edit": b"old", "log": b"1", "gone/f": b"g", "from": b"m", "to": b"t", "x": b"file"}
AFTER = {"keep/edit": b"new", "log": b"12", "to": b"m", "new/f": b"n", "gone": b"file", "x/y": b"y"}
# Dies without any clean-up before its Nth change to the disk.
VICTIM = """
import os, pathlib, sys, trio
from brainfs.stores.base import *
from brainfs.stores.local import LocalStore

left = int(sys.argv[2])
def hook(event, arguments):
    global left
    left -= event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link")
    if left < 0:
        os._exit(9)
ops = [Write("keep/edit", Bytes(b"new")), Append("log", Bytes(b"2")), Delete("gone/f"), Delete("x"),
       Rename("to", "from"), Write("new/f", Bytes(b"n")), Write("gone", Bytes(b"file")),
       Write("x/y", Bytes(b"y"))]
store = LocalStore(pathlib.Path(sys.argv[1]), "b")
sys.addaudithook(hook)
trio.run(lambda: store.commit(ops, reason="", author=""))
"""


async def filled(root):
    store = LocalStore(root, "b")
    await store.create()
    await store.commit([Write(p, Bytes(data)) for p, data in BEFORE.items()], reason="", author="")
    return store


async def test_a_batch_is_all_or_nothing_wherever_it_is_killed(tmp_path):
    outcomes = []
    for step in itertools.count():
        store = await filled(root := tmp_path / str(step))
        died = subprocess.run(
            [sys.executable, "-B", "-c", VICTIM, root, str(step)], env=clean_env()
        )
        await store.check()
        outcomes.append(tree(root / "brains" / "b"))
        assert outcomes[-1] in (BEFORE, AFTER), step
        if died.returncode != 9:
            break
    assert outcomes.count(BEFORE) > 10
    assert outcomes[-2:] == [AFTER, AFTER]


async def test_a_failing_batch_changes_nothing(tmp_path):
    store = await filled(tmp_path)
    with pytest.raises(NotFound):
        await store.commit([Write("log", Bytes(b"x")), Delete("missing")], reason="", author="")
    assert tree(tmp_path / "brains" / "b") == BEFORE


@pytest.mark.parametrize("brain", ["", ".", "..", "../x", "a/b", "/etc", "a\\b", "a\0"])
def test_no_brain_id_leads_outside(tmp_path, brain):
    with pytest.raises(Invalid):
        LocalStore(tmp_path, brain)


async def test_no_symlink_leads_outside(tmp_path):
    store = await filled(tmp_path)
    (outside := tmp_path / "outside").mkdir()
    (outside / "secret").write_text("s")
    os.symlink(outside, tmp_path / "brains/b/folder")
    os.symlink(outside / "secret", tmp_path / "brains/b/link")
    os.mkfifo(tmp_path / "brains/b/pipe")
    assert {entry.path for entry in await store.walk("")} == set(BEFORE)
    assert await store.children("folder") == []
    for path in ("folder/secret", "link", "pipe"):
        with pytest.raises(NotFound):
            await store.read_bytes(path)
        for op in (Write(path, Bytes(b"x")), Delete(path)):
            with pytest.raises(StoreError):
                await store.commit([op], reason="", author="")
    assert tree(outside) == {"secret": b"s"}


async def test_changes_on_the_disk_are_announced(tmp_path, nursery):
    store = await filled(tmp_path)
    send, receive = trio.open_memory_channel(100)
    nursery.start_soon(store.watch, lambda event: send.send_nowait((event.kind, event.path)))
    with trio.fail_after(20):
        assert await receive.receive() == ("ready", "")
        os.rename(tmp_path / "brains/b/keep", tmp_path / "brains/b/moved")
        heard = {await receive.receive(), await receive.receive()}
        assert heard == {("deleted", "keep/edit"), ("created", "moved/edit")}
        (tmp_path / "brains/b/moved/edit").write_text("edited")
        assert await receive.receive() == ("updated", "moved/edit")
