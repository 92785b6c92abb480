"""What is particular to the brain protocol."""

import base64
import os
import ssl
import threading

import pytest
import trio
import trustme

from brainfs.stores.base import MIB, Bytes, Entry
from brainfs.stores.brain import BrainCatalog, api
from brainfs.stores.brain.events import EventParser
from brainfs.stores.errors import Busy, Conflict, Invalid, NotFound, Unavailable
from brainfs.stores.guard import Displaced, Sent
from brainfs.stores.interface import Event
from brainfs.stores.ops import Append, Delete, Rename, Write
from brainfs.stores.paths import ASIDE_FOLDER
from brainfs.stores.token import Token
from tests.support.proxy import Proxy
from tests.support.web import HANG_UP, Response, problem


@pytest.fixture
def store(proxied):
    return proxied.catalog().open(proxied.brain.name)


async def commit(store, *ops):
    await store.commit(ops, reason="test", author="tester")


async def test_each_single_document_endpoint(store, proxied):
    await store.api.put("a +", b"1")
    await store.api.append("a +", b"2")
    await store.api.rename("a +", "d/b")
    assert (await store.api.exists("a +"), await store.api.exists("d/b")) == (False, True)
    assert proxied.brain.files() == {"d/b": b"12"}
    await store.api.delete("d/b")
    with pytest.raises(NotFound, match=r"404: .*d/b"):
        await store.api.delete("d/b")


async def test_headers_and_a_url_with_a_prefix(proxied, proxy):
    proxy.prefix = "/api/x"
    store = BrainCatalog(f"{proxy.url}/api/x//", Token(value="t0k")).open(proxied.brain.name)
    await commit(store, Write("f", Bytes(b"x")))
    assert await store.read_bytes("f") == b"x"
    batch, read = (request.headers for request in proxy.requests)
    assert batch["authorization"] == read["authorization"] == "Bearer t0k"
    assert (batch["content-type"], read["accept"]) == (
        "application/json",
        "application/octet-stream",
    )
    assert read["user-agent"].startswith("brainfs/")


async def test_no_request_is_over_the_limits(store, proxy, proxied):
    ops = [Write(f"m{i}", Bytes(bytes(3 * MIB))) for i in range(4)]
    ops += [
        Write("large", Bytes(bytes(8 * MIB + 1))),
        *(Write(f"s/{i}", Bytes(b"")) for i in range(1025)),
    ]
    await commit(store, *ops)
    for request in proxy.requests:
        assert len(request.ops) <= 1024
        assert sum(len(base64.b64decode(op["content_base64"])) for op in request.ops) <= 8 * MIB
        assert request.kind == "batch-ops" or len(request.body) <= 2 * MIB
    assert len(proxied.brain.paths()) == len(ops)


async def test_a_large_file_is_never_half_there_and_yields_to_an_edit_made_meanwhile(
    store, proxy, proxied
):
    proxied.brain.put("f", b"old")
    seen = []

    def peek(request):
        seen.append(proxied.brain.files())
        return proxy.forward(request)

    old = await store.stat("f")
    proxy.inject("append", peek)
    await commit(store, Write("f", Bytes(bytes(9 * MIB)), old))
    assert len(seen) >= 4
    assert all(files == {"f": b"old"} for files in seen)
    with pytest.raises(Conflict):
        await commit(store, Write("f", Bytes(bytes(10 * MIB)), old))
    assert len(proxied.brain.get("f")) == 9 * MIB


async def test_a_file_put_into_a_folder_as_it_is_moved_away_comes_back(store, proxy, proxied):
    brain = proxied.brain
    brain.put("d/f", b"")
    brain.delete("d/f")

    def race(request):
        brain.put("d/theirs", b"precious")
        return proxy.forward(request)

    proxy.inject("rename", race, times=1)
    with pytest.raises(Conflict):
        await commit(store, Write("d", Bytes(b"ours")))
    assert brain.files() == {"d/theirs": b"precious"}


@pytest.mark.parametrize("backend", ["quirky", "brainfs-serve"], indirect=True)
async def test_listings_are_complete_past_the_cap(backend, quirky, own_server):
    root = next(s.root for s in (quirky, own_server) if s.url in backend.arguments)
    names = [f"{start}{i}" for start in ("[*", "a,") for i in range(10_020)]
    names += ["[+", "a,9999x", "a-", "a]", "a^", "b", "é", "\uffee", "😀", "😀x"]
    folder = root / "brains" / backend.source / "d"
    (folder / "sub").mkdir(parents=True)
    for name in [*names, "sub/f"]:
        (folder / name).touch()
    store = backend.catalog().open(backend.source)
    assert {entry.path[2:] for entry in await store.children("d")} == {*names, "sub"}
    assert sorted(entry.path[2:] for entry in await store.walk("")) == sorted([*names, "sub/f"])


async def begin(store):
    await store.guard.begin([], store.check)


async def test_what_a_commit_replaces_or_deletes_is_handed_back(store, proxied, server):
    checked = Entry("deleted", 1)
    for path in ("written", "deleted", "source", "target"):
        proxied.brain.put(path, path.encode())
    ours = Bytes(b"ours")
    ops = [
        Write("written", ours, None),
        Delete("deleted", checked),
        Rename("target", "source", None),
        Write("new", ours, None),
    ]
    sent = [
        Sent("written", "write", "k", None, None, ours, True),
        Sent("deleted", "delete", "k", checked, None, None, True),
        Sent("target", "rename", "k", None, None, None, True),
        Sent("new", "write", "k", None, None, ours, True),
    ]

    async def look(paths):
        return {entry.path: entry for entry in await store.walk("") if entry.path in paths}

    with store.guard.at_work():
        await begin(store)
        await store.commit(ops, reason="", author="", key="k")
        review = await store.guard.review(sent, look, confirmed=True)
    assert proxied.brain.files() == {"new": b"ours", "target": b"source", "written": b"ours"}
    assert review.displaced == [
        Displaced("written", b"", b"written", b"ours"),
        Displaced("deleted", None, b"deleted", None),
        Displaced("target", b"", b"target", b"source"),
    ]
    await store.guard.discard([*review.leftovers, f"{ASIDE_FOLDER}/_missing"])
    assert server.scratch_files(proxied.brain) == []


@pytest.mark.parametrize("backend", ["quirky"], indirect=True)
async def test_the_trial_finds_out_a_server_whose_batch_would_delete_the_file(backend, quirky):
    await begin(store := backend.catalog().open(backend.source))
    assert not store.guard.writes_whole
    assert quirky.scratch_files(backend.brain) == []


async def test_a_trial_removes_what_one_before_a_kill_has_left(proxied, proxy, server):
    catalog = BrainCatalog(proxy.url, client_id="one mount")
    proxy.inject("batch-ops", proxy.lose_reply, times=1)
    with pytest.raises(Unavailable):
        await begin(catalog.open(proxied.brain.name))
    assert server.scratch_files(proxied.brain)
    await begin(store := catalog.open(proxied.brain.name))
    assert store.guard.writes_whole
    assert server.scratch_files(proxied.brain) == []


async def test_an_upload_goes_on_in_smaller_pieces_after_a_time_out(store, proxy, proxied):
    data = os.urandom(MIB)

    def too_slow(request):
        if len(proxy.requests) % 2:
            proxy.forward(request)
        return problem(504)

    proxy.inject(lambda request: len(request.body) > 50_000, too_slow)
    await commit(store, Write("f", await store.upload("f", Bytes(data))))
    assert proxied.brain.get("f") == data


@pytest.mark.parametrize("status", [400, 500])
async def test_a_listing_that_meets_a_vanishing_file_is_repeated(store, proxy, proxied, status):
    proxied.brain.put("f", b"")
    proxy.inject("list", lambda _: problem(status), times=2)
    assert [entry.path for entry in await store.walk("")] == ["f"]


async def test_only_what_is_safe_is_repeated(store, proxy, proxied):
    proxied.brain.put("f", b"1")
    proxy.inject("read", lambda _: HANG_UP, times=1)
    assert await store.read_bytes("f") == b"1"
    for fault in (proxy.lose_reply, lambda _: problem(503, **{"retry-after": "0"})):
        proxy.inject("append", fault, times=1)
        with pytest.raises(Unavailable) as caught:
            await commit(store, Append("f", Bytes(b"2")))
        assert caught.value.sent
    assert proxy.count("append") == 2


async def test_retry_after_is_honoured(store, proxy, proxied):
    proxy.inject("append", lambda _: problem(429, **{"retry-after": "1"}), times=1)
    began = trio.current_time()
    await commit(store, Append("f", Bytes(b"once")))
    assert trio.current_time() - began >= 1
    assert proxied.brain.get("f") == b"once"
    proxy.inject("read", lambda _: problem(429, **{"retry-after": "120"}))
    for _ in range(2):
        with pytest.raises(Busy):
            await store.read_bytes("f")
    assert proxy.count("read") == 1


async def test_a_request_without_an_answer_times_out(proxy, proxied):
    done = threading.Event()
    proxy.inject("batch-ops", lambda _: done.wait(30) and HANG_UP)
    store = BrainCatalog(proxy.url, timeout=0.3).open(proxied.source)
    with pytest.raises(Unavailable, match="did not answer"):
        await commit(store, Write("f", Bytes(b"")))
    done.set()


async def test_missing_pings_end_the_event_stream(store, proxy, monkeypatch):
    monkeypatch.setattr(api, "SILENCE_LIMIT", 0.3)
    done = threading.Event()

    def frames():
        yield b"event: ready\ndata: ok\n\n"
        done.wait(60)

    proxy.inject("events", lambda _: Response(200, frames(), {"content-type": "text/event-stream"}))
    events = []
    with trio.fail_after(20), pytest.raises(Unavailable):
        await store.watch(events.append)
    done.set()
    assert events == [Event("ready")]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_frames_may_be_split_anywhere(newline):
    stream = (
        ': hi\nid: 1\nevent:change\ndata: {"kind":"renamed",\ndata: "path":"é","old_path":"o"}\n\n'
    )
    events = []
    parser = EventParser(events.append)
    for byte in (stream + "event: ping\ndata: keepalive\n\n").replace("\n", newline).encode():
        parser.feed(bytes([byte]))
    assert events == [Event("renamed", "é", "o")]


async def test_https_is_verified_and_takes_a_private_ca(server, tmp_path, monkeypatch):
    authority = trustme.CA()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    name = server.new_brain().name
    with Proxy(server.url, context) as proxy:
        with pytest.raises(Unavailable, match=r"not trusted.*SSL_CERT_FILE"):
            await BrainCatalog(proxy.url).brains()
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        assert name in await BrainCatalog(proxy.url).brains()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_token_files_as_editors_save_them(tmp_path, encoding):
    (file := tmp_path / "token").write_bytes(" s3cret \t\r\n\r\n".encode(encoding))
    assert Token(file=file).value == "s3cret"
    file.write_bytes("s3cret\r\nX-Evil: 1".encode(encoding))
    with pytest.raises(Invalid, match="one line") as caught:
        Token(file=file)
    assert "s3cret" not in str(caught.value)
