"""Reading or setting aside many files on a server that has no route for it."""

import json
import ssl

import pytest
import trustme

from brainfs.stores import http
from brainfs.stores.base import MIB, Entry
from brainfs.stores.brain import BrainCatalog
from brainfs.stores.brain.routes import Send
from brainfs.stores.errors import Busy, Forbidden, Garbled, ServerFault, TimedOut, Unavailable
from brainfs.stores.ops import ANY, Delete
from brainfs.stores.token import Token
from tests.support.web import HANG_UP, Response, WebServer, problem

NAMES = ["a", "b #?&é\r\n", "c", "d"]
FILES = {name: name.encode() for name in NAMES}
ENTRIES = [Entry(name, len(data)) for name, data in FILES.items()]


class Files(WebServer):
    """Each file holds its own name, unless `odd` has a reply for it."""

    def __init__(self, odd=None, tls=None, **headers):
        super().__init__(tls)
        self.odd, self.headers, self.requests = odd or {}, headers, []

    def answer(self, request):
        self.requests.append(request)
        if request.kind == "rename":
            return self.odd.get(json.loads(request.body)["from"], Response(204))
        name = request.query["path"]
        return self.odd.get(name, Response(200, name.encode(), self.headers))


def store_at(url, **options):
    return BrainCatalog(url, Token(value="t0k"), **options).open("b")


async def test_the_requests_are_those_of_a_single_read_and_share_a_connection():
    with Files() as server:
        store = store_at(server.url + "/prefix/")
        for _ in range(2):
            assert await store.read_many(ENTRIES) == FILES
        assert len(server._listener.connections) == 1
        await store.read_bytes(NAMES[1])
        many, single = server.requests[1], server.requests[-1]
        del single.headers["brain-extensions"], single.headers["brain-position"]
        assert (many.target, many.headers) == (single.target, single.headers)


@pytest.mark.parametrize(
    "reply",
    [
        problem(404),
        problem(500),
        Response(302, b"c", {"location": "/elsewhere"}),
        Response(200, b"c", {"content-type": "Text/HTML"}),
        Response(200, b"c", {"content-encoding": "gzip"}),
    ],
)
async def test_only_a_plain_reply_counts_as_content(reply):
    with Files({"c": reply}) as server:
        found = await store_at(server.url).read_many(ENTRIES)
    assert found == {name: data for name, data in FILES.items() if name != "c"}


@pytest.mark.parametrize(
    ("reply", "error"),
    [
        (HANG_UP, Unavailable),
        (Response(200, bytes(3 * MIB)), Garbled),
        (Response(200, b"", {"content-length": "x"}), Unavailable),
    ],
)
async def test_a_fault_is_reported_as_for_a_single_read(reply, error):
    with Files({"c": reply}) as server, pytest.raises(error):
        await store_at(server.url).read_many(ENTRIES)


async def test_a_reply_that_never_ends_times_out():
    with Files({"d": Response(200, b"", {"content-length": "9"})}) as server:
        store = store_at(server.url, timeout=0.3)
        with pytest.raises(TimedOut):
            await store.read_many(ENTRIES)


async def test_a_server_that_closes_each_connection_gets_single_reads():
    with Files(connection="close") as server:
        assert await store_at(server.url).read_many(ENTRIES) == FILES


async def test_a_request_for_a_pause_loses_nothing_and_holds():
    with Files({"c": problem(429, **{"retry-after": "60"})}) as server:
        store = store_at(server.url)
        assert sorted(await store.read_many(ENTRIES)) == ["a", NAMES[1], "d"]
        with pytest.raises(Busy):
            await store.read_many(ENTRIES)
        assert len(server.requests) == len(ENTRIES)


async def test_a_certificate_must_be_trusted(tmp_path, monkeypatch):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with Files(tls=context) as server:
        with pytest.raises(Unavailable, match="not trusted"):
            await store_at(server.url).read_many(ENTRIES)
        assert not server.requests
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        assert await store_at(server.url).read_many(ENTRIES) == FILES
        assert [request.query["path"] for request in server.requests] == NAMES


async def test_a_proxy_is_not_passed_by(monkeypatch):
    with Files() as server, Files() as proxy:
        monkeypatch.setattr(http, "proxy_for", lambda _: proxy.url)
        assert await store_at(server.url).read_many(ENTRIES) == FILES
        assert (len(server.requests), len(proxy.requests)) == (0, len(FILES))


DELETES = [Send(Delete(f"n{n}", ANY), "route", f".brain-tmp-{n}") for n in range(40)]


async def set_aside(server):
    store = store_at(server.url)
    await store.read_many(ENTRIES)
    server.requests.clear()
    await store._committer.commit(DELETES, "", "")
    return store


def renamed(server):
    return sorted(json.loads(request.body)["from"] for request in server.requests)


@pytest.mark.parametrize("headers", [{}, {"connection": "close"}])
async def test_each_delete_is_set_aside_once(headers):
    with Files(**headers) as server:
        store = await set_aside(server)
        assert renamed(server) == sorted(send.op.path for send in DELETES)
        assert {request.headers["authorization"] for request in server.requests} == {"Bearer t0k"}
        assert headers or len(server._listener.connections) == 1
        await store.aclose()


async def test_a_rename_that_the_server_fails_is_not_repeated():
    with Files({"n7": problem(500)}) as server:
        with pytest.raises(ServerFault):
            await set_aside(server)
        assert renamed(server).count("n7") == 1


@pytest.mark.parametrize("reply", [HANG_UP, problem(502), Response(200, b"<html>")])
async def test_a_rename_without_a_clear_answer_is_not_repeated(reply):
    with Files({"n7": reply}) as server:
        with pytest.raises(Unavailable) as caught:
            await set_aside(server)
        assert caught.value.sent
        assert renamed(server).count("n7") == 1


async def test_a_refused_rename_gives_the_servers_reason():
    with Files({"n7": problem(403)}) as server, pytest.raises(Forbidden):
        await set_aside(server)


async def test_no_rename_goes_out_on_a_connection_that_the_server_has_closed():
    with Files() as server:
        store = store_at(server.url)
        await store.read_many(ENTRIES)
        server.stop()
        server.requests.clear()
        server.start()
        await store._committer.commit(DELETES, "", "")
        assert len(renamed(server)) == len(DELETES)
