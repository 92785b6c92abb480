"""What is particular to Garage. It runs on the stand-in, and on the real one if it is there."""

import contextlib
import itertools
import json
import secrets

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from brainfs.stores.base import MIB, Bytes
from brainfs.stores.disk import Meta
from brainfs.stores.errors import Conflict, Invalid, NameTooLong, Unavailable
from brainfs.stores.k2v import client as client_module
from brainfs.stores.k2v.client import Insert, RangeQuery
from brainfs.stores.k2v.layout import K2vVersion, Partitions
from brainfs.stores.k2v.siblings import _nearest_to_the_fork
from brainfs.stores.merge import is_conflict_copy
from brainfs.stores.ops import Append, Delete, Rename, Write
from brainfs.stores.paths import MAX_PATH
from brainfs.text.merge import MERGE_LIMIT
from tests.support.backends import k2v_catalog
from tests.support.proxy import Proxy
from tests.support.servers import free_port
from tests.support.web import problem


@pytest.fixture
def name():
    return f"b {secrets.token_hex(5)}%é"


@pytest.fixture
async def store(cluster, name):
    store = k2v_catalog(cluster).open(name)
    await store.create()
    return store


async def commit(store, *ops):
    await store.commit(ops, reason="", author="")


async def contents(store):
    return {entry.path: await store.read_bytes(entry.path) for entry in await store.walk("")}


@pytest.mark.parametrize("letters", ["abc", "é%", "東"])
async def test_the_longest_path_works_and_a_longer_one_is_refused(store, letters):
    folder = "/".join([letters * 84] * 16)
    one, two = (f"{folder}/".encode().ljust(MAX_PATH, end).decode() for end in (b"1", b"2"))
    assert store.traits.longest_path == len(one.encode()) == MAX_PATH
    await commit(store, Write(one, Bytes(b"a")))
    await commit(store, Append(one, Bytes(b"b")))
    await commit(store, Rename(two, one))
    assert await contents(store) == {two: b"ab"}
    assert [entry.path for entry in await store.children(folder)] == [two]
    assert (await store.stat(folder)).is_dir
    assert await store.page(folder, "", deep=True, after=one, limit=1) == (
        [await store.stat(two)],
        None,
    )
    with pytest.raises(NameTooLong):
        await commit(store, Write(f"{two}2", Bytes(b"")))
    await store.commit([Delete(two)], reason="", author="ann", key="last")
    assert (await contents(store), await store.authors({two: None})) == ({}, {two: "ann"})


async def test_the_api_and_its_causality(cluster, name, monkeypatch):
    client = k2v_catalog(cluster).client
    assert await client.read_item(name, "k +/é") is None
    await client.insert_item(name, "k +/é", None, b"one")
    first = await client.read_item(name, "k +/é")
    await client.insert_item(name, "k +/é", None, b"two")
    both = await client.read_item(name, "k +/é")
    assert sorted(both.v) == [b"one", b"two"]
    await client.insert_batch([Insert(name, "k +/é", first.ct, None)])
    assert set((await client.read_item(name, "k +/é")).v) == {None, b"two"}

    snapshot = await client.poll_range(name, None, 1)
    assert await client.poll_range(name, snapshot.seen_marker, 1) is None
    await client.insert_batch([Insert(name, f"p{i}", None, b"") for i in range(5)])
    assert (await client.poll_range(name, snapshot.seen_marker, 10)).items[0].sk == "p0"
    monkeypatch.setattr(client_module, "_PAGE", 2)
    assert [item.sk for item in await client.read_range(name, "p")] == [f"p{i}" for i in range(5)]
    assert await client.delete_batch([RangeQuery(name, prefix="p")]) == 5
    assert await client.read_range(name, "p") == []


async def at_once(cluster, name, *sides):
    """Commit each side's op once all of them have read the tree, which makes them concurrent."""
    waiting, everyone = [], trio.Event()

    async def run(op):
        catalog = k2v_catalog(cluster)
        insert = catalog.client.insert_batch

        async def gated(puts):
            if puts and puts[0].pk == Partitions.of(name).tree and not everyone.is_set():
                waiting.append(op)
                if len(waiting) == len(sides):
                    everyone.set()
                await everyone.wait()
            await insert(puts)

        catalog.client.insert_batch = gated
        await commit(catalog.open(name), op)

    async with trio.open_nursery() as nursery:
        for op in sides:
            nursery.start_soon(run, op)


def write(data, path="f"):
    return Write(path, Bytes(data))


def append(data):
    return Append("f", Bytes(data))


@pytest.mark.parametrize(
    ("sides", "expected"),
    [
        ([write(b"A\n2\n3\n"), write(b"1\n2\nC\n")], b"A\n2\nC\n"),
        ([write(b"A\n2\n3\n"), write(b"1\nB\n3\n"), write(b"1\n2\nC\n")], b"A\nB\nC\n"),
        ([write(b"same"), write(b"same")], b"same"),
        ([write(b"new\n"), append(b"line\n")], b"new\nline\n"),
        ([write(b"edit"), Delete("f")], b"edit"),
    ],
)
async def test_concurrent_values_are_merged(cluster, name, store, sides, expected):
    await commit(store, write(b"1\n2\n3\n"))
    await at_once(cluster, name, *sides)
    assert await contents(store) == {"f": expected}


async def test_siblings_merge_their_frontmatter_by_key(cluster, name, store):
    await commit(store, write(b"---\ntags: [a]\n---\n"))
    sides = (write(b"---\ntags: [a, %b]\n---\n" % tag) for tag in (b"b", b"c"))
    await at_once(cluster, name, *sides)
    assert await contents(store) == {"f": b"---\ntags: [a, b, c]\n---\n"}


async def overtaken(cluster, name, op, meanwhile):
    """Commit `op`, and await `meanwhile()` between its reading of the tree and its write."""
    catalog = k2v_catalog(cluster)
    insert = catalog.client.insert_batch

    async def held(puts):
        if puts and puts[0].pk == Partitions.of(name).tree:
            catalog.client.insert_batch = insert
            await meanwhile()
        await insert(puts)

    catalog.client.insert_batch = held
    await commit(catalog.open(name), op)


async def test_an_edit_is_merged_with_several_that_overtook_it(cluster, name, store):
    async def two_edits():
        await commit(store, write(b"1\n2\n3\n4\nE\n"))
        await commit(store, write(b"1\n2\nC\n4\nE\n"))

    await commit(store, write(b"1\n2\n3\n4\n5\n"))
    await overtaken(cluster, name, write(b"A\n2\n3\n4\n5\n"), two_edits)
    assert await contents(store) == {"f": b"A\n2\nC\n4\nE\n"}


def test_a_parent_with_appends_that_the_other_side_lacks_is_no_common_ancestor():
    def version(*lineage, **clock):
        return K2vVersion(1, "f", "id", 0, "host", (), lineage=lineage, parent=(), clock=clock)

    near = version("first", "", writer=2)
    assert _nearest_to_the_fork(near, version("second", "first", "", writer=2)) is near
    assert _nearest_to_the_fork(near, version("second", "first", "", writer=1)) is None
    # Files that were made separately have only the empty edition in common.
    assert _nearest_to_the_fork(version(""), version("other", "")) is None


async def test_concurrent_appends_all_survive_once(cluster, name, store):
    for turn in range(40):  # Past the point at which small parts are compacted.
        await at_once(cluster, name, *(append(b"%d-%d\n" % (turn, side)) for side in range(3)))
    (log,) = (await contents(store)).values()
    assert sorted(log.split()) == sorted(b"%d-%d" % (t, s) for t in range(40) for s in range(3))


async def test_overlapping_edits_make_one_copy_whoever_resolves_them(cluster, name, store):
    await commit(store, write(b"1\n"))
    await at_once(cluster, name, write(b"A\n"), write(b"B\n"))
    files = await contents(store)
    assert files == await contents(k2v_catalog(cluster).open(name))
    assert sorted(files.values()) == [b"A\n", b"B\n"]
    assert sorted(map(is_conflict_copy, files)) == [False, True]


@pytest.mark.parametrize("size", [5, MERGE_LIMIT + 1])
@pytest.mark.parametrize("empty", [write(b""), append(b"")], ids=["written", "appended"])
@pytest.mark.parametrize("mtime_ns", [1, 2**62], ids=["text-first", "empty-first"])
async def test_an_empty_file_is_no_rival_to_a_new_one(cluster, name, store, size, empty, mtime_ns):
    text = Write("f", Bytes(bytes(size)), meta=Meta(mtime_ns=mtime_ns))
    await at_once(cluster, name, empty, write(b""), text)
    assert {path: len(data) for path, data in (await contents(store)).items()} == {"f": size}


async def test_nor_to_one_that_many_appends_have_made(cluster, name, store):
    async def appends():
        for _ in range(40):
            await commit(store, append(b"line\n"))

    await overtaken(cluster, name, write(b""), appends)
    assert await contents(store) == {"f": b"line\n" * 40}


@pytest.mark.parametrize("size", [5, MERGE_LIMIT + 1])
@pytest.mark.parametrize("made_by", [write, append])
async def test_a_file_that_was_emptied_is_a_rival(cluster, name, store, size, made_by):
    await commit(store, made_by(bytes(size)))
    await at_once(cluster, name, write(b""), write(b"edited\n"))
    assert sorted((await contents(store)).values()) == [b"", b"edited\n"]


async def test_the_copy_of_a_file_with_the_longest_path_can_be_listed(cluster, name, store):
    path = "/".join(["d" * 254] * 16) + "/a-long-note1.md"
    assert len(path) == MAX_PATH
    await commit(store, write(b"1\n", path))
    await at_once(cluster, name, write(b"A\n", path), write(b"B\n", path))
    assert sorted((await contents(store)).values()) == [b"A\n", b"B\n"]
    assert len(await contents(k2v_catalog(cluster).open(name))) == 2


async def test_a_file_and_a_folder_made_at_once_both_survive(cluster, name, store):
    await at_once(cluster, name, write(b"file"), write(b"inner", "f/g"))
    files = await contents(store)
    assert files.pop("f/g") == b"inner"
    assert [(is_conflict_copy(path), data) for path, data in files.items()] == [(True, b"file")]


async def test_a_stale_expectation_is_a_conflict(store):
    await commit(store, write(b"1"))
    seen = await store.stat("f")
    await commit(store, write(b"2"))
    for op in (Write("f", Bytes(b"3"), seen), Write("f", Bytes(b"3"), None), Delete("f", seen)):
        with pytest.raises(Conflict):
            await commit(store, op)
    assert await contents(store) == {"f": b"2"}


async def test_a_crash_at_any_point_leaves_the_old_version_or_the_new(cluster, name, store):
    old, new = b"o" * (2 * MIB), b"n" * (6 * MIB)
    outcomes = []
    with Proxy(cluster.url) as proxy:
        while outcomes[-1:] != ["done"]:
            await commit(store, write(old), write(b"m", "from"))
            proxy.heal()
            proxy.inject(lambda _: True, proxy.forward, times=len(outcomes))
            proxy.inject(lambda _: True, lambda _: problem(503))
            try:
                flaky = k2v_catalog(cluster, urls=[proxy.url]).open(name)
                await commit(flaky, write(new), Rename("to", "from"))
                outcomes.append("done")
            except Unavailable:
                outcomes.append("failed")
            files = await contents(store)
            assert files["f"] in (old, new)
            assert b"m" in (files.get("from"), files.get("to"))
    assert len(outcomes) > 4


async def test_a_5xx_write_that_landed_is_not_doubled_and_nodes_fail_over(cluster, name, store):
    with Proxy(cluster.url) as proxy:

        def land_and_fail(request):
            proxy.forward(request)
            return problem(500)

        proxy.inject(lambda request: b'"pk":"brainfs:tree' in request.body, land_and_fail)
        urls = [f"http://127.0.0.1:{free_port()}", proxy.url, cluster.url]
        await commit(k2v_catalog(cluster, urls=urls).open(name), append(b"once"))
    assert await contents(store) == {"f": b"once"}


async def test_listing_downloads_no_content(cluster, name, store):
    await commit(store, write(b"x" * MIB))
    with Proxy(cluster.url) as proxy:
        assert len(await k2v_catalog(cluster, urls=[proxy.url]).open(name).walk("")) == 1
    assert not any(b"brainfs:blob" in request.body for request in proxy.requests)


async def test_gc_keeps_to_its_grace_period_and_spares_uploads_in_progress(cluster, name, store):
    await commit(store, write(bytes(MIB + 1)), write(b"kept", "g"))
    await commit(store, write(b"new"), Rename("h", "g"))
    client, blob = k2v_catalog(cluster).client, Partitions.of(name).blob
    row = json.dumps({"size": 1, "created": store.now_ns() / 1e9}).encode()
    await client.insert_batch([Insert(blob, "l/up", None, row), Insert(blob, "c/up/0", None, b"x")])

    async def chunks():
        return len(await client.read_range(blob, "c/"))

    assert (await store.collect_garbage(0, dry_run=True)).chunks == 2
    assert ((await store.collect_garbage(1)).waiting, await chunks()) == (3, 5)
    await trio.sleep(1.1)
    assert ((await store.collect_garbage(1)).size, await chunks()) == (MIB + 1, 3)
    assert await contents(store) == {"f": b"new", "h": b"kept"}


async def test_format_1_stays_readable_and_a_newer_one_is_refused(cluster, name):
    catalog = k2v_catalog(cluster)
    version = (
        b'{"format":1,"path":"d/f","id":"i","mtime_ns":5,"host":"h","parts":[["a",2],["b",1]]}'
    )
    await catalog.client.insert_batch(
        [
            Insert(f"brainfs:meta:{name}", "format", None, b'{"format":1}'),
            Insert(f"brainfs:tree:{name}", "d/f", None, version),
            Insert(f"brainfs:blob:{name}", "c/a/0", None, b"12"),
            Insert(f"brainfs:blob:{name}", "c/b/0", None, b"3"),
        ]
    )
    store = catalog.open(name)
    await store.check()
    assert await contents(store) == {"d/f": b"123"}
    for kind, key, call in (("meta", "format", store.check), ("tree", "g", lambda: store.walk(""))):
        await catalog.client.insert_item(f"brainfs:{kind}:{name}", key, None, b'{"format":2}')
        with pytest.raises(Invalid, match="upgrade brainfs"):
            await call()


def held_before_the_tree(cluster, name):
    """A store whose first write to the tree waits, with events for `arrived` and `go`."""
    catalog, arrived, go = k2v_catalog(cluster), trio.Event(), trio.Event()
    insert = catalog.client.insert_batch

    async def gated(puts):
        if puts and puts[0].pk == Partitions.of(name).tree:
            arrived.set()
            await go.wait()
        await insert(puts)

    catalog.client.insert_batch = gated
    return catalog.open(name), arrived, go


@pytest.mark.parametrize("start", [write, append])
@pytest.mark.parametrize(
    ("meanwhile", "expected"),
    [
        ([Delete("f")], {"f": b"late\n"}),
        ([Rename("f.1", "f")], {"f": b"late\n", "f.1": b"old\n"}),
        ([Rename("f.1", "f"), write(b"")], {"f": b"late\n", "f.1": b"old\n"}),
        ([Delete("f"), append(b"new\n")], {"f": b"new\nlate\n"}),
        ([Delete("f"), write(b"new\n"), Delete("f")], {"f": b"late\n"}),
    ],
)
async def test_an_append_that_races_a_removal_brings_back_only_itself(
    cluster, name, store, start, meanwhile, expected
):
    await commit(store, start(b"old\n"))
    slow, arrived, go = held_before_the_tree(cluster, name)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(commit, slow, append(b"late\n"))
        await arrived.wait()
        for op in meanwhile:
            await commit(store, op)
        go.set()
    assert await contents(store) == expected


@pytest.mark.parametrize("start", [write, append])
@pytest.mark.parametrize("count", [2, 40])
async def test_a_slow_rename_leaves_the_appends_that_it_missed(cluster, name, store, start, count):
    await commit(store, start(b"old\n"))
    slow, arrived, go = held_before_the_tree(cluster, name)
    lines = [b"%d\n" % number for number in range(count)]
    async with trio.open_nursery() as nursery:
        nursery.start_soon(commit, slow, Rename("f.1", "f"))
        await arrived.wait()
        for line in lines:
            await commit(store, append(line))
        go.set()
    assert await contents(store) == {"f.1": b"old\n", "f": b"".join(lines)}


async def test_a_repeat_finishes_a_commit_that_stopped_at_any_point(cluster):
    ops = append(b"2"), write(b"w", "w"), Rename("to", "from", None), Delete("gone")
    with Proxy(cluster.url) as proxy:
        for allowed in itertools.count():
            store = k2v_catalog(cluster).open(name := secrets.token_hex(5))
            await commit(store, write(b"1"), write(b"m", "from"), write(b"g", "gone"))
            proxy.heal()
            proxy.inject(lambda _: True, proxy.forward, times=allowed)
            proxy.inject(lambda _: True, lambda _: problem(503))
            with contextlib.suppress(Unavailable):
                flaky = k2v_catalog(cluster, urls=[proxy.url]).open(name)
                await flaky.commit(ops, reason="", author="", key="k")
            finished = await store.receipt("k") is not None
            await commit(store, append(b"3"))
            await store.commit(ops, reason="", author="", key="k")
            files = await contents(store)
            assert (files.pop("f") in (b"123", b"132"), files) == (True, {"w": b"w", "to": b"m"})
            if finished:
                break
    assert allowed > 5


def metered(cluster, name):
    """A store, and the list of the bodies that Garage has sent it, polls aside."""
    catalog, bodies = k2v_catalog(cluster), []
    send = catalog.client._send

    async def counted(node, method, target, *more):
        answer = await send(node, method, target, *more)
        bodies.extend([] if "poll_range" in target else [answer.body])
        return answer

    catalog.client._send = counted
    return catalog.open(name), bodies


async def test_a_commit_of_many_new_files_takes_six_requests(cluster, name, store):
    writer, bodies = metered(cluster, name)
    ops = [Write(f"d/{number}", Bytes(b"text"), None) for number in range(100)]
    result = await writer.commit(ops, reason="", author="", key="k")
    assert (len(result), len(bodies)) == (100, 6)
    assert await store.receipt("k") == result


async def test_a_listing_costs_its_folder_and_with_the_feed_nothing(cluster, name, store, nursery):
    paths = [f"d{number % 4}/{number}" for number in range(2000)]
    await commit(store, write(b"hi"), *(write(b"", path) for path in paths))
    reader, bodies = metered(cluster, name)

    async def cost(folder, expected):
        bodies.clear()
        assert {entry.path for entry in await reader.children(folder)} == expected
        return sum(map(len, bodies))

    assert await cost("", {"f", "d0", "d1", "d2", "d3"}) < 20_000
    bodies.clear()
    assert (await reader.stat("d2")).is_dir and len(await reader.children("", "f")) == 1
    assert sum(map(len, bodies)) < 2_000

    send, receive = trio.open_memory_channel(10_000)
    nursery.start_soon(reader.watch, send.send_nowait)
    assert (await receive.receive()).kind == "ready"
    assert await cost("d1", set(paths[1::4])) < 500
    await commit(reader, write(b"", "own"), Delete("f"))
    assert await cost("", {"own", "d0", "d1", "d2", "d3"}) < 2_000
    await commit(reader, *map(Delete, paths))
    left = set(paths)
    with trio.fail_after(60):
        while left:
            left.discard((await receive.receive()).path)
    assert await cost("", {"own"}) < 2_000
    reader, bodies = metered(cluster, name)
    assert await cost("", {"own"}) < 2_000


@given(paths=st.sets(st.text("a0/. ", min_size=1, max_size=5), max_size=60))
def test_skipping_subfolders_misses_no_name(k2v_standin, paths):
    files = {path + "x" for path in paths if {"", ".", ".."}.isdisjoint(path.split("/"))}
    files |= {f"a/{number}" for number in range(40)}

    async def check():
        store = k2v_catalog(k2v_standin).open(secrets.token_hex(5))
        await commit(store, *(write(b"", path) for path in files))
        for prefix in ("", "a"):
            names = {path.partition("/")[0] for path in files if path.startswith(prefix)}
            assert {entry.path for entry in await store.children("", prefix)} == names

    trio.run(check)


async def test_following_a_log_fetches_only_the_new_parts(cluster, name, store):
    held = bytes(4 * MIB)
    await commit(store, write(held))
    reader, bodies = metered(cluster, name)
    have = await reader.stat("f")
    for _ in range(5):
        await commit(store, append(b"line\n"))
        have = await reader.read_rest("f", have, Bytes(held), (pieces := []).append)
        held += b"".join(pieces)
    assert (held[4 * MIB :], sum(map(len, bodies)) < 20_000) == (b"line\n" * 5, True)
