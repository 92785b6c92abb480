"""What a plan may take for granted."""

import os

import pytest
import trio

from brainfs.mount.interface import Program
from brainfs.stores.paths import is_reserved
from tests.support.flaky import GUARDS, FlakyStore, KernellessMount, Server, run_threads_in_place


@pytest.mark.parametrize("arrives_after", [0.05, 0.06, 0.07, 0.075, 0.08])
@pytest.mark.parametrize("guard", GUARDS)
async def test_a_version_that_arrives_around_the_plan_is_merged(
    tmp_path, monkeypatch, nursery, autojump_clock, guard, arrives_after
):
    run_threads_in_place(monkeypatch)
    server, editor = Server(guard), Program(2, 2)
    server.set("n", b"1\n2\n3\n")
    mount = KernellessMount(FlakyStore(server, nursery), tmp_path, nursery)
    await mount.start()
    await mount.read("n", editor)
    await mount.write("n", os.O_WRONLY | os.O_TRUNC, b"A\n2\n3\n", editor)
    await trio.sleep(arrives_after)
    server.set("n", server.get("n").replace(b"3", b"C"))
    await trio.sleep(5)
    assert server.documents() == {"n": b"A\n2\nC\n"}
    await mount.stop()


@pytest.mark.parametrize("guard", GUARDS)
@pytest.mark.parametrize("theirs", ["new", "new/b", "new/b/7", "new/b/7/inner"])
async def test_a_copy_into_new_folders_finds_what_is_in_its_way(
    tmp_path, monkeypatch, nursery, autojump_clock, guard, theirs
):
    run_threads_in_place(monkeypatch)
    server = Server(guard)
    mount = KernellessMount(FlakyStore(server, nursery), tmp_path, nursery)
    await mount.start()
    await trio.sleep(5)
    mount.store.deaf = True
    ours = [f"new/{'ab'[number % 2]}/{number}" for number in range(12)]
    for path in ours:
        await mount.write(path, os.O_WRONLY | os.O_CREAT, path.encode())
    server.set(theirs, b"theirs")
    await trio.sleep(30)
    texts = [text for path, (_, text) in server.files.items() if not is_reserved(path)]
    assert server.get(theirs) == b"theirs"
    assert {path.encode() for path in ours} <= set(texts)
    await mount.stop()


@pytest.mark.parametrize("made_anew", [False, True])
async def test_a_delete_that_got_no_further_than_its_copy_is_sent_again(
    tmp_path, monkeypatch, nursery, autojump_clock, made_anew
):
    """One that did get further must spare a file that somebody has made there since."""
    run_threads_in_place(monkeypatch)
    server = Server("aside")
    server.set("n", b"old\n")
    mount = KernellessMount(FlakyStore(server, nursery), tmp_path, nursery)
    await mount.start()
    await mount.read("n")
    mount.store.faults.append("reply lost" if made_anew else "half, reply lost")
    await mount.unlink("n")
    while not any(is_reserved(path) and server.get(path) == b"old\n" for path in server.files):
        await trio.sleep(0.001)
    if made_anew:
        server.set("n", b"old\n")
    await trio.sleep(10)
    assert {path: server.get(path) for path in server.files} == (
        {"n": b"old\n"} if made_anew else {}
    )
    await mount.stop()
