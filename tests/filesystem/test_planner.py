"""What a plan may take for granted."""

import os

import pytest
import trio

from brainfs.mount.interface import Program
from brainfs.stores.errors import Forbidden
from brainfs.stores.merge import is_conflict_copy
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


APPEND = os.O_WRONLY | os.O_APPEND
# What happens elsewhere to `n.md`, and the brain once `new` has been appended to it here.
ELSEWHERE = {
    "deleted": ({}, {"n.md": b"old\nnew\n"}),
    "renamed": ({"m.md": b"old\n"}, {"m.md": b"old\nnew\n"}),
    "rotated": ({"n.md.1": b"old\n", "n.md": b"x\n"}, {"n.md.1": b"old\n", "n.md": b"x\nnew\n"}),
}


@pytest.fixture(params=GUARDS)
async def mount(request, tmp_path, monkeypatch, nursery):
    run_threads_in_place(monkeypatch)
    return KernellessMount(FlakyStore(Server(request.param), nursery), tmp_path, nursery)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("case", ELSEWHERE)
async def test_an_append_keeps_the_text_that_it_was_added_to(autojump_clock, mount, case, restarts):
    store, server, (there, right) = mount.store, mount.store.server, ELSEWHERE[case]
    server.set("n.md", b"old\n")
    await mount.start()
    await mount.read("n.md")
    await trio.sleep(3)
    await mount.read("n.md")
    store.away = store.deaf = True
    await mount.write("n.md", APPEND, b"new\n")
    await trio.sleep(3)
    if restarts:
        await mount.stop()
    server.set("n.md", None)
    for path, text in there.items():
        server.set(path, text)
    store.away = store.deaf = False
    if restarts:
        await mount.start()
    await trio.sleep(10)
    assert server.documents() == right
    assert {path: await mount.read(path) for path in {"n.md", *right}} == {"n.md": None} | right


@pytest.mark.parametrize("renamed", [False, True])
async def test_an_append_to_a_text_that_was_never_here_does_not_pass_for_it(
    autojump_clock, mount, renamed
):
    store, server = mount.store, mount.store.server
    server.set("n.md", b"old\n")

    async def unreadable(path, sink):
        raise Forbidden(path)

    store.read = unreadable
    await mount.start()
    await trio.sleep(3)
    store.away = True
    await mount.write("n.md", APPEND, b"new\n")
    server.move("n.md", "m.md") if renamed else server.set("n.md", None)
    store.away = False
    del store.read
    await trio.sleep(10)
    ((path, text),) = server.documents().items()
    assert (path, text) == ("m.md", b"old\nnew\n") if renamed else is_conflict_copy(path)
    assert text.endswith(b"new\n") and await mount.read("n.md") is None


async def test_a_log_that_an_append_has_made_comes_back_with_its_first_line(autojump_clock, mount):
    store, server = mount.store, mount.store.server
    await mount.start()
    await mount.write("log", APPEND, b"1\n")
    while not server.get("log"):
        await trio.sleep(0.001)
    await mount.write("log", APPEND, b"2\n")  # The first is still in flight.
    await trio.sleep(0.03)
    store.away = True
    assert server.get("log") == b"1\n"
    server.set("log", None)
    await trio.sleep(3)
    store.away = False
    await trio.sleep(10)
    assert server.documents() == {"log": b"1\n2\n"}


async def test_an_append_after_a_delete_that_was_seen_starts_a_new_log(autojump_clock, mount):
    server = mount.store.server
    server.set("log", b"old\n")
    await mount.start()
    await mount.read("log")
    server.set("log", None)
    await trio.sleep(2)
    await mount.write("log", APPEND, b"new\n")
    await trio.sleep(5)
    assert server.documents() == {"log": b"new\n"}
