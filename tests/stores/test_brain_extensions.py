"""The brain store as a client of the extensions, also when the server changes under it."""

import gzip
import os
from functools import partial

import pytest
import trio

from brainfs.stores.base import MIB, Bytes
from brainfs.stores.brain import BrainCatalog, api
from brainfs.stores.errors import ExtensionsGone, Garbled, StoreError, Unavailable
from brainfs.stores.ops import Append, Mismatch, Write
from tests.support.own_server import TunedServer
from tests.support.proxy import Proxy
from tests.support.servers import Server
from tests.support.web import HANG_UP, Response, problem


@pytest.fixture
def brain(own_server):
    return own_server.new_brain()


@pytest.fixture
def proxy(own_server):
    with Proxy(own_server.url) as proxy:
        yield proxy


@pytest.fixture
async def store(brain, proxy):
    store = BrainCatalog(proxy.url).open(brain.name)
    assert not store.traits.conditional
    await store.check()
    proxy.requests.clear()
    yield store
    await store.aclose()


async def commit(store, *ops, key=""):
    return await store.commit(ops, reason="", author="", key=key)


async def test_a_save_a_listing_and_a_bulk_read_take_one_request_each(store, proxy):
    files = {f"d{number % 9}/.git/{number}": b"%d" % number for number in range(300)}
    await commit(
        store, Append("log", Bytes(b"")), *(Write(p, Bytes(d), None) for p, d in files.items())
    )
    assert await store.read_many(await store.walk("")) == files | {"log": b""}
    assert len(proxy.requests) == 3
    with pytest.raises(Mismatch) as caught:
        await commit(store, Write("log", Bytes(b""), None))
    assert caught.value.path == "log"


async def test_a_listing_follows_its_pages(store, brain, own_server, proxy):
    for number in range(10_010):
        (own_server.root / "brains" / brain.name / str(number)).touch()
    assert (len(await store.children("")), len(proxy.requests)) == (10_010, 2)


@pytest.mark.parametrize("size", [4, 9 * MIB])
@pytest.mark.parametrize("kind", [Append, partial(Write, expect=None)])
async def test_a_commit_whose_reply_was_lost_is_repeated_safely(store, brain, proxy, kind, size):
    op = kind("f", Bytes(data := os.urandom(size)))
    proxy.inject("batch-ops", proxy.lose_reply, times=1)
    with pytest.raises(Unavailable):
        await commit(store, op, key="k")
    await commit(store, op, key="k")
    assert brain.files() == {"f": data}
    assert brain.http.get("/documents?glob=.brain-tmp-*").json()["items"] == []


async def test_a_gateways_404_is_neither_a_missing_file_nor_an_old_server(store, proxy):
    proxy.inject("batch-ops", lambda _: problem(404))
    with pytest.raises(Unavailable):
        await commit(store, Write("f", Bytes(b""), None))
    assert store.traits.conditional


@pytest.mark.parametrize("noticed", [False, True])
@pytest.mark.parametrize("make", [Server, lambda root: TunedServer(root, "--no-extensions")])
async def test_a_server_without_extensions_never_gets_a_conditional_commit(tmp_path, make, noticed):
    with TunedServer(tmp_path) as first:
        first.new_brain("b").put("f", b"1")
        store = BrainCatalog(first.url).open("b")
        seen = await store.stat("f")
        await store.aclose()
    second = make(tmp_path)
    second.port, second.url = first.port, first.url
    with second:
        second.brain("b").put("f", b"12")
        if noticed:
            assert await store.read_rest("f", seen, Bytes(b"1"), pytest.fail) is None
        for expect in (None, seen):
            with pytest.raises(ExtensionsGone):
                await commit(store, Write("f", Bytes(b"ours"), expect), key="k")
        assert not store.traits.conditional
        await commit(store, Append("f", Bytes(b"3")))
        assert await store.read_many(await store.walk("")) == {"f": b"123"}
        await store.aclose()
    with first:
        await store.check()
        assert store.traits.conditional


async def test_a_watch_resumes_where_it_stopped(store, brain):
    async def kinds(count, **options):
        send, receive = trio.open_memory_channel(100)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(partial(store.watch, send.send_nowait, **options))
            with trio.fail_after(30):
                events = [await receive.receive() for _ in range(count)]
            nursery.cancel_scope.cancel()
        return [(event.kind, event.path) for event in events]

    assert await kinds(2, heartbeats=True) == [("ready", ""), ("heartbeat", "")]
    brain.put("f", b"")
    assert await kinds(1) == [("ready", "")]
    expected = [("resumed", ""), ("created", "f"), ("heartbeat", "")]
    assert await kinds(3, heartbeats=True) == expected


async def test_compressed_replies_are_limited_after_expansion(brain, proxy, monkeypatch):
    monkeypatch.setattr(api, "is_loopback", lambda _: False)
    store, data = BrainCatalog(proxy.url).open(brain.name), b"text " * 400_000
    await store.check()
    brain.put("f", data)
    sizes = []
    proxy.inject("read", lambda r: sizes.append(len((x := proxy.forward(r)).body)) or x, times=1)
    assert (await store.read("f", len), sizes[0] < 50_000) == (await store.stat("f"), True)
    assert await store.read_many(await store.walk("")) == {"f": data}
    for body in (gzip.compress(bytes(40 * MIB)), gzip.compress(b"{}")[:-3], b"nonsense"):
        reply = Response(200, body, {"content-encoding": "gzip", "brain-extensions": "gzip"})
        proxy.inject("stat", lambda _, reply=reply: reply, times=1)
        with pytest.raises(StoreError, match=r"larger than|compressed reply") as caught:
            await store.stat("f")
        assert isinstance(caught.value, Garbled)


async def test_a_large_file_goes_up_in_one_request(store, brain, proxy):
    data = os.urandom(9 * MIB)
    await commit(store, Write("large", Bytes(data), None))
    assert (proxy.count("put"), proxy.count("append")) == (1, 0)
    assert brain.get("large") == data


@pytest.mark.parametrize("fault", [413, 504, "hangs up", "loses the reply"])
async def test_pieces_follow_where_a_gateway_does_not_carry_a_whole_file(
    store, brain, proxy, fault
):
    acts = {"hangs up": lambda _: HANG_UP, "loses the reply": proxy.lose_reply}
    proxy.inject(
        lambda request: len(request.body) > 2 * MIB, acts.get(fault, lambda _: problem(fault))
    )
    for name in ("one", "two"):
        await commit(store, Write(name, Bytes(data := os.urandom(9 * MIB)), None))
        assert brain.get(name) == data
    assert sum(len(request.body) > 2 * MIB for request in proxy.requests) == 1
