"""`brainfs serve`. The store contract and the mount suite run against it as well."""

import base64
import contextlib
import gzip
import itertools
import json
import socket
import subprocess
from pathlib import Path

import httpx
import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from brainfs.server import events
from brainfs.stores.base import MIB, Bytes
from brainfs.stores.local import LocalStore
from brainfs.stores.ops import Write
from tests.support.mounts import brainfs, clean_env, tree
from tests.support.servers import MEMORY, OwnServer, Server

BINARY = {"content-type": "application/octet-stream"}


@pytest.fixture
def brain(own_server):
    return own_server.new_brain()


def batch(brain, *ops):
    wire = [
        {"type": kind, "path": path}
        | (
            {"to": more}
            if kind == "rename"
            else {"content_base64": base64.b64encode(more).decode()}
        )
        for kind, path, more in ops
    ]
    return brain.http.post("/documents/batch-ops", json={"reason": "why", "ops": wire})


def problem_of(reply):
    assert reply.headers["content-type"] == "application/problem+json"
    assert reply.json()["status"] == reply.status_code
    return reply.status_code, reply.json()["code"]


def test_the_typescript_sdk_works_against_it(tmp_path):
    with OwnServer(tmp_path, token="t0k") as server:
        brain = server.new_brain("sdk é")
        script = Path(__file__).with_name("sdk_client.mjs")
        command = ["node", script, MEMORY, server.url, brain.name]
        subprocess.run(command, env=clean_env(TOKEN="t0k"), check=True, timeout=60)
        assert brain.files() == {"raw/b.md": b"one two three", "wiki/_index.md": b""}


@pytest.mark.parametrize("order", [(OwnServer, Server), (Server, OwnServer)])
def test_a_brain_opens_in_the_other_server(tmp_path, order):
    files = {"wiki/_index.md": b"i", "memory/é +.md": b"\xff\r\n", "empty": b""}
    with order[0](tmp_path) as writer:
        batch(writer.new_brain("b"), *(("write", *file) for file in files.items()))
    with order[1](tmp_path) as reader:
        assert reader.brain("b").files() == tree(tmp_path / "brains" / "b") == files


NAMES = st.sampled_from(["a", "b", "a.tmp", "d/c"])
DATA = st.sampled_from([b"", b"1", b"2"])
OPS = st.tuples(st.sampled_from(["write", "append", "delete"]), NAMES, DATA) | st.tuples(
    st.just("rename"), NAMES, NAMES
)


@given(ops=st.lists(OPS, max_size=6))
def test_a_batch_is_its_operations_in_order_or_nothing(own_server, ops):
    brain, before = own_server.new_brain(), {"a": b"A", "b": b"B", "a.tmp": b"T"}
    batch(brain, *(("write", *file) for file in before.items()))
    files, status = dict(before), 200
    for kind, path, more in ops:
        if kind in ("delete", "rename") and path not in files:
            files, status = before, 404
            break
        old = files.pop(path, b"")
        files |= {"delete": {}, "write": {path: more}, "rename": {more: old}}.get(kind, {})
        if kind == "append":
            files[path] = old + more
    assert (batch(brain, *ops).status_code, brain.files()) == (status, files)


def test_a_folder_is_renamed_but_never_over_files_or_into_itself(brain):
    batch(brain, ("write", "a/b/f", b"1"), ("write", "full/b/f", b"2"))
    for target, status in (("full", 409), ("a/b/c", 409), ("", 400), ("a", 204), ("z", 204)):
        reply = brain.http.post("/documents/rename", json={"from": "a", "to": target})
        assert reply.status_code == status
    assert brain.files() == {"z/b/f": b"1", "full/b/f": b"2"}


def test_errors_limits_and_headers(brain, own_server):
    http, path = brain.http, {"path": "f"}
    assert http.put("/documents", params=path, content=bytes(2 * MIB)).status_code == 204
    too_large, invalid = (413, "payload_too_large"), (400, "validation_error")
    zipped = {"content-encoding": "gzip"}
    for reply, expected in (
        (http.put("/documents", params=path, content=bytes(2 * MIB + 1)), too_large),
        (
            http.put(
                "/documents", params=path, content=gzip.compress(bytes(99 * MIB)), headers=zipped
            ),
            too_large,
        ),
        (batch(brain, ("write", "a", bytes(8 * MIB)), ("write", "b", b"x")), too_large),
        (batch(brain, *[("write", "a", b"")] * 1025), too_large),
        (http.put("/documents", params=path, json={}), (415, "unsupported_media_type")),
        (http.post("/documents/rename", data={"from": "f"}), (415, "unsupported_media_type")),
        (http.post("/documents/rename", content=b"{"), invalid),
        (
            http.post("/documents/batch-ops", json={"ops": [{"type": "chmod", "path": "f"}]}),
            invalid,
        ),
        (
            http.post("/documents/batch-ops", json={"ops": [{"type": "write", "path": "f"}]}),
            invalid,
        ),
        (http.put("/documents?path=%ff"), invalid),
        (http.get("/documents", params={"dir": "../.."}), invalid),
        (http.post(f"{own_server.url}/v1/brains", json={"brainId": "../x"}), invalid),
        (http.get(f"{own_server.url}/v1/brains/%2e%2e/documents?dir="), invalid),
        (http.put("/documents", params={"path": "f/below"}), (409, "conflict")),
        (http.post(f"{own_server.url}/v1/brains", json={"brainId": brain.name}), (409, "conflict")),
        (http.get(f"{own_server.url}/v1/brains/missing/events"), (404, "not_found")),
        (http.get("/nonsense"), (404, "not_found")),
    ):
        assert problem_of(reply) == expected, reply.request
    assert brain.paths() == ["f"]
    for method, route in (("GET", "/read"), ("GET", "/stat"), ("HEAD", ""), ("GET", "")):
        assert (
            http.request(method, f"/documents{route}", params=path).headers["cache-control"]
            == "no-store"
        )
    ignored = {"idempotency-key": "k", "if-match": "x", "x-tenant-id": "t"}
    reply = http.put(
        "/documents", params=path, content=gzip.compress(b"z"), headers=zipped | ignored
    )
    assert {"cache-control", "etag"}.isdisjoint(reply.headers)
    assert brain.get("f") == b"z"


def test_a_body_is_refused_before_it_has_all_arrived(brain, own_server):
    with socket.create_connection(("127.0.0.1", own_server.port), timeout=30) as connection:
        connection.sendall(
            b"PUT /v1/brains/%b/documents?path=f HTTP/1.1\r\nHost: localhost\r\n"
            b"Transfer-Encoding: chunked\r\n\r\nfffffff\r\n"
            % brain.name.encode()
            + bytes(2 * MIB + 1)
        )
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_client_that_sends_all_before_it_reads_gets_its_refusal(brain):
    body = bytes(20 * MIB)
    for headers, status in (({}, 413), ({"origin": "null"}, 403)) * 3:
        assert (
            brain.http.put("/documents?path=f", content=body, headers=headers).status_code == status
        )
    # An endless body is cut off, which the client may notice before it sees the reply.
    with contextlib.suppress(httpx.NetworkError, httpx.RemoteProtocolError):
        endless = itertools.repeat(bytes(MIB))
        assert brain.http.put("/documents?path=f", content=endless).status_code == 413
    assert brain.files() == {}


def test_a_burst_of_events_arrives_whole_and_so_do_changes_on_the_disk(brain, own_server):
    with brain.http.stream("GET", "/events") as stream:
        assert stream.headers["cache-control"] == "no-cache"
        lines = stream.iter_lines()
        assert [next(lines) for _ in range(4)] == ["id: 1", "event: ready", "data: ok", ""]
        batch(brain, *(("write", f"f{number}", b"") for number in range(1024)))
        (own_server.root / "brains" / brain.name / "f0").unlink()
        frames = [[next(lines) for _ in range(4)] for _ in range(1025)]
    assert [frame[0] for frame in frames] == [f"id: {number}" for number in range(2, 1027)]
    changes = [json.loads(frame[2].removeprefix("data: ")) for frame in frames]
    assert [(c["kind"], c["path"], c.get("reason")) for c in changes] == [
        *(("created", f"f{number}", "why") for number in range(1024)),
        ("deleted", "f0", None),
    ]


async def test_a_slow_subscriber_is_disconnected_and_an_idle_one_pinged(
    tmp_path, nursery, monkeypatch
):
    monkeypatch.setattr(events, "MOST_QUEUED", 2)
    monkeypatch.setattr(events, "PING_PERIOD", 0.05)
    store = LocalStore(tmp_path, "b")
    await store.create()
    sent = []

    async def send(frames):
        sent.append(frames)
        if b"event: ping\ndata: keepalive" in frames and b"ready" in b"".join(sent):
            ops = [Write(name, Bytes(b"")) for name in "abcd"]
            await store.commit(ops, reason="", author="")

    with trio.fail_after(20):
        await events.Hub(store, nursery).stream(events.Wishes(), lambda: True, send)
    assert b"ping" in sent[-1] and b"change" not in b"".join(sent)


def test_without_a_token_it_stays_on_loopback_and_refuses_web_pages(brain, tmp_path):
    for headers in (
        {"host": "evil.example"},
        {"host": "127.0.0.1.evil.example"},
        {"origin": "http://evil.example"},
        {"origin": "null"},
        {"sec-fetch-site": "cross-site"},
    ):
        reply = brain.http.post("/documents/append?path=f", content=b"x", headers=headers)
        assert problem_of(reply) == (403, "forbidden")
    assert brain.files() == {}
    refused = brainfs("serve", "--addr", "0.0.0.0:0", "--root", tmp_path)
    assert (refused.returncode, "needs a token" in refused.stderr) == (1, True)


def test_with_a_token_only_health_is_open(tmp_path):
    with (
        OwnServer(tmp_path, token="t0k") as server,
        httpx.Client(base_url=server.url, trust_env=False) as http,
    ):
        assert http.get("/healthz").status_code == 200
        for value in ("", "Bearer wrong", "Basic t0k"):
            reply = http.get("/v1/brains", headers={"authorization": value})
            assert problem_of(reply) == (401, "unauthorized")
        allowed = {"authorization": "Bearer t0k", "host": "brains.example"}
        assert http.get("/v1/brains", headers=allowed).json() == {"items": []}
        server.process.terminate()
        assert server.process.wait(30) == 0
