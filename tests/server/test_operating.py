"""Limits, tokens, TLS, logs and signals."""

import contextlib
import json
import resource
import signal
import ssl
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import trio
import trio.testing
import trustme

from brainfs.server.access import AccessLog
from brainfs.server.connection import HttpConnection
from brainfs.server.limits import Limits
from brainfs.server.messages import Response
from brainfs.server.problems import problem_for
from brainfs.stores.base import MIB
from tests.server.test_extensions import asking, batch, frames, op, put
from tests.support.mounts import brainfs
from tests.support.own_server import TunedServer, head, status_of
from tests.support.servers import is_listening, wait_for

PUT = "/v1/brains/b/documents?path=f"


@pytest.fixture
def sockets():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4096)), hard))
    with contextlib.ExitStack() as stack:
        yield stack


def is_healthy(server):
    return httpx.get(f"{server.url}/healthz", trust_env=False).json() == {"ok": True}


def test_more_streams_than_descriptors_are_refused_and_the_rest_goes_on(tmp_path, sockets):
    with TunedServer(tmp_path, limits=["--nofile=1024"]) as server:
        brain, request = server.new_brain("b"), head("GET", "/v1/brains/b/events")
        statuses = [status_of(sockets.enter_context(server.connect(request))) for _ in range(1050)]
        assert statuses == [200] * 528 + [429] * 522
        assert is_healthy(server)
        assert put(brain, b"1").status_code == 204 and brain.get("f") == b"1"
        sockets.close()
        wait_for(lambda: status_of(sockets.enter_context(server.connect(request))) == 200)
        assert server.log().count("\n") <= 2, server.log()


def test_past_the_limit_a_connection_gets_only_health(tmp_path, sockets):
    with TunedServer(tmp_path, "--max-connections", "8") as server:
        admitted = sockets.enter_context(server.connect())
        for _ in range(200):  # They hold a request open, so none gives way as idle.
            sockets.enter_context(server.connect(head("POST", "/v1/brains", "Content-Length: 9")))
        refused = httpx.get(f"{server.url}/v1/brains", trust_env=False)
        assert (refused.json()["code"], refused.headers["retry-after"]) == ("rate_limited", "1")
        assert is_healthy(server)
        admitted.sendall(head("GET", "/v1/brains"))
        assert status_of(admitted) == 200


def test_forty_large_batches_under_a_memory_cap_land_or_are_told_to_wait(tmp_path):
    body = json.dumps({"ops": [op("write", "f", bytes(8 * MIB))]}).encode()
    with TunedServer(tmp_path, limits=[f"--as={400 * 10**6}"]) as server:
        brain = server.new_brain("b")

        def send(_):
            return brain.http.post("/documents/batch-ops", content=body).status_code

        with ThreadPoolExecutor(40) as pool:
            assert {200} <= set(pool.map(send, range(40))) <= {200, 429}
        assert (send(0), brain.get("f")) == (200, bytes(8 * MIB))


def test_large_bodies_in_flight_do_not_keep_small_ones_out(tmp_path, sockets):
    with TunedServer(tmp_path) as server:
        brain = server.new_brain("b")
        request = head("PUT", PUT, f"Content-Length: {2 * MIB}", "Expect: 100-continue")
        statuses = [status_of(sockets.enter_context(server.connect(request))) for _ in range(26)]
        assert statuses == [100] * 24 + [429] * 2
        assert put(brain, b"small").status_code == 204


@pytest.mark.parametrize(
    ("start", "piece", "status"),
    [
        (head("PUT", "/", "Content-Length: 1000000"), b"x", 408),
        (head("PUT", "/", "Content-Length: 1000000"), bytes(5000), 204),
        (b"GET / HTTP/1.1\r\nSlow: ", b"x", 408),
        (b"GET / HTTP/1.1\r\nLong: ", b"x" * 30_000, 431),
        (b"nonsense\r\n\r\n", b"x", 400),
    ],
    ids=["dripping body", "slow body", "dripping head", "endless head", "nonsense"],
)
async def test_a_request_must_keep_moving(autojump_clock, nursery, start, piece, status):
    async def handler(request):
        try:
            while await request.receive():
                pass
        except Exception as error:
            return problem_for(request.method, error)
        return Response(204)

    async def drip():
        await client.send_all(start)
        with contextlib.suppress(trio.BrokenResourceError):
            for _ in range(200):
                await trio.sleep(1)
                await client.send_all(piece)

    client, served = trio.testing.memory_stream_pair()
    nursery.start_soon(HttpConnection(served, "", handler, Limits(), AccessLog()).serve)
    nursery.start_soon(drip)
    assert int((await client.receive_some()).split()[1]) == status
    assert trio.current_time() <= (200 if status == 204 else 16)


def test_depth_and_breadth_are_limited(own_server):
    brain = own_server.new_brain()
    for depth, status in ((1500, 400), (101, 400), (100, 204)):
        path = {"path": "d/" * depth + "f"}
        assert brain.http.put("/documents", params=path).status_code == status
    wide = [op("write", f"{number}/" * 50 + "f", b"") for number in range(100)]
    assert batch(brain, *wide, route="batch-ops").status_code == 413
    assert len(brain.paths()) == 1


def test_pipelining_upgrade_offers_and_http_1_0(tmp_path):
    upgrade = "Connection: Upgrade", "Upgrade: h2c", "Content-Length: 3"
    read = "/v1/brains/b/documents/read?path=f"
    with TunedServer(tmp_path) as server:
        server.new_brain("b")
        data = head("PUT", PUT, *upgrade) + b"abc" + head("HEAD", read)
        with server.connect(data + head("GET", read).replace(b"1.1", b"1.0")) as connection:
            replies = connection.makefile("rb").read().split(b"HTTP/1.1 ")[1:]
    found = [(reply[:3], reply.partition(b"\r\n\r\n")[2]) for reply in replies]
    assert found == [(b"204", b""), (b"200", b""), (b"200", b"abc")]


def test_tokens_are_read_again_and_one_may_only_read(tmp_path):
    (full := tmp_path / "full").write_text("old")
    (reading := tmp_path / "reading").write_text("reader")
    with TunedServer(tmp_path, "--token-file", full, "--read-token-file", reading) as server:

        def bearing(token):
            server.token = token
            return asking(server.brain("b"))

        bearing("old").create().put("f", b"1")
        reader = bearing("reader")
        assert reader.files() == {"f": b"1"}
        assert reader.http.post("/documents/read-many", json={"paths": ["f"]}).is_success
        for reply in (
            put(reader, b"2"),
            batch(reader),
            reader.http.delete("/documents?path=f"),
            reader.http.post("/documents/append?path=f"),
            reader.http.post("/documents/rename", json={"from": "f", "to": "g"}),
            reader.http.post(f"{server.url}/v1/brains", json={"brainId": "c"}),
        ):
            assert reply.json()["code"] == "forbidden"
        with frames(bearing("old")) as stream:
            next(stream)
            full.write_text("new")
            assert [put(bearing(t), b"3").status_code for t in ("old", "new")] == [401, 204]
            assert {frame["event"] for frame in stream} <= {"heartbeat"}
    refused = brainfs("serve", "--root", tmp_path, "--read-token-file", reading)
    assert (refused.returncode, "give --token-file" in refused.stderr) == (1, True)


def test_tls_and_a_renewed_certificate(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"

    def issue():
        authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.configure_trust(context)
        issued = authority.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(cert)
        issued.private_key_pem.write_to_path(key)
        return httpx.Client(verify=context, trust_env=False)

    def works(client):
        with contextlib.suppress(httpx.ConnectError):
            return client.get(f"https://127.0.0.1:{server.port}/v1/brains").json() == {"items": []}

    client = issue()
    with TunedServer(tmp_path, "--cert", cert, "--key", key) as server:
        with pytest.raises(httpx.TransportError):
            is_healthy(server)
        assert works(client)
        client = issue()
        assert not works(client)
        server.process.send_signal(signal.SIGHUP)
        wait_for(lambda: works(client))
        assert "Traceback" not in server.log()
    refused = brainfs("serve", "--root", tmp_path, "--cert", cert)
    assert (refused.returncode, "PEM files" in refused.stderr) == (1, True)


def test_the_access_log_holds_no_token_and_is_reopened(tmp_path):
    log = tmp_path / "access"
    with TunedServer(tmp_path, "--access-log", log, token="s3cret") as server:
        brain = server.new_brain("b")
        brain.get('a"\n')
        wait_for(lambda: log.read_text().count("\n") == 2)
        old = log.rename(tmp_path / "old").read_text()
        server.process.send_signal(signal.SIGHUP)
        wait_for(lambda: is_healthy(server) and log.exists() and "/healthz" in log.read_text())
    lines = [json.loads(line) for line in old.splitlines()]
    assert [(line["method"], line["target"], line["status"]) for line in lines] == [
        ("POST", "/v1/brains", 201),
        ("GET", "/v1/brains/b/documents/read?path=a%22%0A", 404),
    ]
    assert "s3cret" not in old


def test_sigterm_finishes_the_request_in_hand_and_ends_streams(tmp_path, sockets):
    with TunedServer(tmp_path) as server:
        server.new_brain("b")
        stream = sockets.enter_context(server.connect(head("GET", "/v1/brains/b/events")))
        request = head("PUT", PUT, "Content-Length: 2", "Expect: 100-continue")
        writer = sockets.enter_context(server.connect(request))
        assert (status_of(stream), status_of(writer)) == (200, 100)
        server.process.terminate()
        wait_for(lambda: not is_listening(server.port))
        assert b"change" not in stream.makefile("rb").read()
        time.sleep(0.1)
        writer.sendall(b"ok")
        assert (status_of(writer), server.process.wait(30)) == (204, 0)
    assert (tmp_path / "brains/b/f").read_bytes() == b"ok"


def test_it_says_why_it_found_no_brains(tmp_path):
    def said(root):
        server = TunedServer(tmp_path / f"log{len(str(root))}", "--root", root)
        with server:
            return wait_for(lambda: "serving" in server.log() and server.log())

    (tmp_path / "home/brains/b").mkdir(parents=True)
    assert "no brains" not in said(tmp_path / "home")
    assert f"you may mean --root {tmp_path}/home\n" in said(tmp_path / "home/brains")
    assert f"found no brains: {tmp_path}/missing does not exist" in said(tmp_path / "missing")
