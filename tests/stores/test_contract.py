"""What every writable store promises."""

import os
from functools import partial

import pytest
import trio

from brainfs.stores.base import MIB, Bytes, Entry
from brainfs.stores.errors import BrainMissing, Conflict, Invalid, NotFound, StoreError
from brainfs.stores.interface import Event
from brainfs.stores.ops import Append, Delete, Rename, Write
from brainfs.stores.paths import is_server_index

pytestmark = pytest.mark.each_backend

NAMES = [
    "a b.md",
    "é.md",
    "e\u0301.md",
    "a+b",
    "100%25",
    "#1",
    "[x]",
    "*?",
    "a&b=c",
    "_index.md",
    "😀",
]


@pytest.fixture
async def store(backend):
    store = backend.catalog().open(backend.brain.name)
    await store.check()
    yield store
    await store.aclose()


async def commit(store, *ops):
    await store.commit(ops, reason="test", author="tester")


async def put(store, **files):
    await commit(store, *(Write(path, Bytes(data)) for path, data in files.items()))


async def documents(store):
    """The Go server keeps its search index in the brain."""
    return [entry for entry in await store.walk("") if not is_server_index(entry.path)]


async def contents(store):
    return {entry.path: await store.read_bytes(entry.path) for entry in await documents(store)}


async def test_brains_are_created_and_listed(backend, request):
    if request.node.callspec.params["backend"] == "git":
        pytest.skip("a remote is one brain, which no catalog lists")
    catalog = backend.catalog()
    takes_any_name = request.node.callspec.params["backend"] != "go"
    name = ("new é+#" if takes_any_name else "new") + os.urandom(4).hex()
    with pytest.raises(BrainMissing):
        await catalog.open(name).check()
    for _ in range(2):
        await catalog.open(name).create()
    await catalog.open(name).check()
    with trio.fail_after(30):
        while name not in await catalog.brains():  # Garage's index lags.
            await trio.sleep(0.1)


async def test_a_missing_file_is_not_found(store):
    for call in (store.stat, store.read_bytes):
        with pytest.raises(NotFound):
            await call("no/such.md")
    assert await store.children("no") == await store.walk("no") == []


async def test_names_and_bytes_come_back_untouched(store):
    files = {f"{name}/{name}": name.encode() + bytes(range(256)) for name in NAMES} | {"empty": b""}
    await put(store, **files)
    assert await contents(store) == files
    for name in NAMES:
        assert [entry.path for entry in await store.children(name, name)] == [f"{name}/{name}"]
    assert await store.read_many(await documents(store)) == files


async def test_listings_agree_with_stat(store):
    await put(store, **{"d/ab": b"1", "d/ac": b"22", "d/b": b"", "d/a/deep": b"333", "da": b"4"})
    listed = {entry.path: entry for entry in await store.children("d")}
    assert {path: entry.is_dir for path, entry in listed.items()} == {
        "d/a": True,
        "d/ab": False,
        "d/ac": False,
        "d/b": False,
    }
    assert listed["d/ac"] == await store.stat("d/ac")
    assert listed["d/ac"].size == 2
    assert abs(listed["d/ac"].mtime_ns - store.now_ns()) < 60e9
    assert {entry.path for entry in await store.children("d", "a")} == {"d/a", "d/ab", "d/ac"}
    assert {entry.path for entry in await store.walk("d")} == {"d/a/deep", "d/ab", "d/ac", "d/b"}
    assert await store.children("da") == await store.walk("da/below") == []


async def test_one_commit_holds_every_kind_of_op(store):
    await put(store, old=b"old", log=b"1\n", moved=b"moved", replaced=b"gone")
    await commit(
        store,
        Delete("old"),
        Append("log", Bytes(b"2\n")),
        Append("new/log", Bytes(b"first\n")),
        Rename("replaced", "moved"),
        Write("w", Bytes(b"w")),
    )
    expected = {"log": b"1\n2\n", "new/log": b"first\n", "replaced": b"moved", "w": b"w"}
    assert await contents(store) == expected


async def test_a_rename_onto_itself_keeps_the_file(store):
    await put(store, f=b"kept")
    await commit(store, Rename("f", "f"))
    await commit(store)
    assert await contents(store) == {"f": b"kept"}


@pytest.mark.parametrize(
    "path", ["", "/a", "a/", "a//b", "../a", "a/./b", "a\\b", "a\0", "x" * 256]
)
async def test_bad_paths_are_refused(store, path):
    with pytest.raises(Invalid):
        await commit(store, Write(path, Bytes(b"x")))
    with pytest.raises(Invalid):
        await store.read_bytes(path)


async def test_a_path_may_occur_only_once(store):
    await put(store, f=b"kept")
    with pytest.raises(Invalid):
        await commit(store, Rename("f~", "f"), Write("f", Bytes(b"new")))
    assert await contents(store) == {"f": b"kept"}


async def test_a_failing_commit_leaves_whole_files_and_if_atomic_no_trace(store):
    await put(store, f=b"old", g=b"kept")
    with pytest.raises(StoreError):
        await commit(store, Write("f", Bytes(b"new")), Rename("g", "missing"))
    allowed = [b"old"] if store.traits.atomic_batches else [b"old", b"new"]
    assert await contents(store) in [{"f": data, "g": b"kept"} for data in allowed]


async def test_long_paths(store):
    folder = "/".join(["é" * 100] * 12)
    await put(store, **{f"{folder}/a": b"a", f"{folder}/b": b"b", f"{folder}x/c": b"c"})
    assert sorted(entry.path[-1] for entry in await store.children(folder)) == ["a", "b"]
    assert await store.read_bytes(f"{folder}/b") == b"b"


async def test_a_file_larger_than_any_request(store):
    data = os.urandom(9 * MIB + 1)
    await put(store, big=data, small=b"s")
    assert await contents(store) == {"big": data, "small": b"s"}


async def test_more_ops_than_a_batch_takes(store, request):
    if request.node.callspec.params["backend"] == "py":
        pytest.skip("this server takes longer over a full batch than a request may")
    files = {f"many/{number}": b"%d" % number for number in range(1030)}
    await put(store, **files)
    assert {e.path: e.size for e in await documents(store)} == {p: len(d) for p, d in files.items()}


async def test_an_emptied_folder_can_become_a_file(store):
    await put(store, **{"d/sub/f": b"x"})
    await commit(store, Delete("d/sub/f"))
    await put(store, d=b"now a file")
    assert await contents(store) == {"d": b"now a file"}


async def test_a_write_never_replaces_a_folder_with_files(store):
    await put(store, **{"d/f": b"x"})
    for path in ("d", "d/f/below"):
        with pytest.raises(StoreError):
            await put(store, **{path: b"y"})
    assert await contents(store) == {"d/f": b"x"}


async def test_scratch_names_survive(store):
    await put(store, **{"x.tmp": b"1", "x.tmp.tmp": b"2", "x": b"3", "y.tmp": b"4"})
    await put(store, x=b"5")
    await commit(store, Write("y", Bytes(b"6")), Rename("z", "y.tmp"))
    await commit(store, Write("x", Bytes(b"7")), Append("x.tmp", Bytes(b"+")))
    assert await contents(store) == {
        "x": b"7",
        "x.tmp": b"1+",
        "x.tmp.tmp": b"2",
        "y": b"6",
        "z": b"4",
    }


async def test_git_folders_are_listed_to_a_newcomer(store, backend, request):
    if request.node.callspec.params["backend"] == "git":
        pytest.skip("git keeps the name .git for itself")
    files = {".git/HEAD": b"1", "a/b/.git/refs/x": b"2", "a/b/note": b"3", "a/.git": b"4"}
    await put(store, **files)
    newcomer = backend.catalog().open(backend.brain.name)
    assert await contents(newcomer) == files
    assert {entry.path for entry in await newcomer.children("a/b")} == {"a/b/.git", "a/b/note"}


async def test_changes_are_announced(store, backend, nursery):
    send, receive = trio.open_memory_channel(100)
    nursery.start_soon(store.watch, send.send_nowait)
    writer = backend.catalog().open(backend.brain.name)
    with trio.fail_after(30):
        assert (await receive.receive()).kind == "ready"
        await put(writer, **{"d/é +.md": b"x"})
        event = await receive.receive()
        assert (event.kind, event.path) == ("created", "d/é +.md")
        await commit(writer, Delete("d/é +.md"))
        event = await receive.receive()
        assert (event.kind, event.path) == ("deleted", "d/é +.md")


@pytest.fixture
async def exact(store):
    if not store.traits.conditional:
        pytest.skip("this server has no conditional writes")
    assert store.traits.idempotent and store.traits.ranges
    return store


async def test_every_way_of_meeting_a_version_names_it_alike(exact):
    await put(exact, log=b"1", old=b"moved")
    log, old = await exact.stat("log"), await exact.stat("old")
    ops = Write("w", Bytes(b"w")), Append("log", Bytes(b"2"), log), Rename("new", "old")
    result = await exact.commit(ops, reason="", author="")
    assert result == {entry.path: entry for entry in await exact.walk("")}
    for path, entry in result.items():
        assert entry.tag and entry == await exact.stat(path) == await exact.read(path, len)
    assert result["new"].mtime_ns == old.mtime_ns
    assert await exact.commit([Append("log", Bytes(b"3"), log)], reason="", author="") == {}
    assert await exact.read_many([log, result["w"]]) in ({"w": b"w"}, {"log": b"1", "w": b"w"})


async def test_an_expectation_that_fails_refuses_the_whole_commit(exact):
    await put(exact, f=b"1", g=b"g")
    stale = await exact.stat("f")
    await put(exact, f=b"2")
    now = await exact.stat("f")
    for op in (
        Write("f", Bytes(b"3"), stale),
        Write("f", Bytes(b"3"), None),
        Write("f", Bytes(b"3"), Entry("f", 1, now.mtime_ns - 10**6)),
        Write("missing", Bytes(b"3"), now),
        Delete("f", stale),
        Rename("f", "g", stale),
        Rename("h", "f", None, expect_source=stale),
    ):
        with pytest.raises(Conflict):
            await commit(exact, Append("log", Bytes(b"x")), Write("w", Bytes(b"w")), op)
        assert await contents(exact) == {"f": b"2", "g": b"g"}
    await commit(exact, Write("f", Bytes(b"3"), Entry("f", 1, now.mtime_ns)))
    await commit(exact, Rename("h", "f", None, expect_source=await exact.stat("f")))
    assert await contents(exact) == {"h": b"3", "g": b"g"}


async def test_a_commit_that_is_repeated_with_its_key_lands_once(exact, backend):
    await put(exact, old=b"o", gone=b"g")
    ops = Append("log", Bytes(b"1")), Rename("new", "old"), Delete("gone")
    ops += (Write("w", Bytes(b"w"), None),)
    with pytest.raises(Conflict):
        await exact.commit([Write("old", Bytes(b""), None)], reason="", author="", key="k é/1")
    first = await exact.commit(ops, reason="", author="", key="k é/1")
    await put(exact, w=b"later")
    restarted = backend.catalog().open(backend.brain.name)
    await restarted.check()
    assert await restarted.commit(ops, reason="", author="", key="k é/1") == first != {}
    await restarted.commit(ops[:1], reason="", author="", key="another")
    assert await contents(exact) == {"log": b"11", "new": b"o", "w": b"later"}


async def test_only_the_new_end_of_a_file_is_passed_on(exact):
    held = b"first\n"
    await put(exact, log=held)
    have = await exact.stat("log")
    for number in range(40):  # Past the point at which Garage's parts are compacted.
        line, pieces = b"%d\n" % number if number else b"", []
        await commit(exact, Append("log", Bytes(line)))
        have = await exact.read_rest("log", have, Bytes(held), pieces.append)
        assert (have, b"".join(pieces)) == (await exact.stat("log"), line)
        held += line
    for other in (b"F" + held[1:] + b"more", held[:-1]):
        await put(exact, log=other)
        assert await exact.read_rest("log", have, Bytes(held), pytest.fail) is None


async def test_an_upload_is_out_of_sight_until_it_is_written(store):
    data = os.urandom(9 * MIB)
    uploaded = await store.upload("big", Bytes(data))
    await store.upload("dropped", Bytes(data[1:]))
    await store.discard_upload("dropped")
    assert await contents(store) == {}
    await commit(store, Write("d/other", uploaded, None))
    assert await contents(store) == {"d/other": data}


async def test_a_complete_feed_has_versions_authors_and_heartbeats(store, nursery):
    if not store.traits.complete_feed:
        pytest.skip("this store's feed can lose events")
    send, receive = trio.open_memory_channel(1000)
    nursery.start_soon(partial(store.watch, send.send_nowait, heartbeats=True))
    with trio.fail_after(30):
        assert [(await receive.receive()).kind for _ in range(2)] == ["ready", "heartbeat"]
        await put(store, f=b"x")
        while (event := await receive.receive()).kind == "heartbeat":
            pass
        assert event == Event("created", "f", None, "test", "tester", await store.stat("f"))
        assert [(await receive.receive()).kind for _ in range(2)] == ["heartbeat"] * 2
