"""HTTP as clients of many kinds speak it."""

import contextlib
import gzip

import pytest

from tests.support.own_server import TunedServer, status_of

BINARY = "Content-Type: application/octet-stream"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with TunedServer(tmp_path_factory.mktemp("serve")) as server:
        yield server


@pytest.fixture
def brain(server):
    brain = server.new_brain()
    brain.put("f", b"old")
    return brain


def send(server, line, *headers, body=b"", host="localhost"):
    head = "\r\n".join([line, f"Host: {host}", *headers, "", ""]).encode()
    return contextlib.closing(server.connect(head + body))


def write(server, brain, *headers, body=b"new", route="PUT /documents"):
    method, route = route.split()
    line = f"{method} /v1/brains/{brain.name}{route}?path=f HTTP/1.1"
    with send(server, line, f"Content-Length: {len(body)}", *headers, body=body) as connection:
        return status_of(connection)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ([BINARY, BINARY.lower()], 204),
        ([f"{BINARY}, application/octet-stream"], 204),
        ([f'{BINARY}; name="a,b"', BINARY], 204),
        ([BINARY, "Host: localhost"], 204),
        ([BINARY, "Content-Type: text/plain"], 415),
        ([f"{BINARY}; a=b", "Content-Type: text/plain"], 415),
        ([BINARY, "Host: example.org"], 403),
    ],
)
def test_a_header_may_be_repeated_with_the_same_meaning(server, brain, headers, status):
    assert write(server, brain, *headers) == status
    assert brain.get("f") == (b"new" if status == 204 else b"old")


def test_a_repeated_key_is_the_same_key(server, brain):
    for times in (2, 1):
        headers = ["Brain-Extensions: keys", *["Idempotency-Key: k"] * times]
        assert write(server, brain, *headers, route="POST /documents/append") == 204
    assert brain.get("f") == b"oldnew"


def test_a_repeated_coding_is_not_taken_for_one(server, brain):
    twice = gzip.compress(gzip.compress(b"new"))
    assert write(server, brain, *["Content-Encoding: gzip"] * 2, body=twice) == 415
    assert brain.get("f") == b"old"


@pytest.mark.parametrize("route", ["PUT /documents", "POST /documents/append"])
def test_a_part_of_a_file_is_not_taken_for_the_whole(server, brain, route):
    assert write(server, brain, "Content-Range: bytes 3-5/6", route=route) == 400
    assert brain.get("f") == b"old"


@pytest.mark.parametrize(("coding", "status"), [("gzip, chunked", 501), ("Chunked", 204)])
def test_a_transfer_coding_is_never_stored(server, brain, coding, status):
    line = f"PUT /v1/brains/{brain.name}/documents?path=f HTTP/1.1"
    chunks = b"3\r\nnew\r\n0\r\n\r\n"
    with send(server, line, f"Transfer-Encoding: {coding}", body=chunks) as connection:
        assert status_of(connection) == status
    assert brain.get("f") == (b"new" if status == 204 else b"old")


@pytest.mark.parametrize(
    ("start", "host", "status"),
    [
        ("http://localhost:1", "localhost", 200),
        ("HTTPS://[::1]", "example.org", 200),
        ("http://example.org", "localhost", 403),
    ],
)
def test_a_target_in_absolute_form_names_the_host_itself(server, brain, start, host, status):
    line = f"GET {start}/v1/brains/{brain.name}/documents/read?path=f HTTP/1.1"
    with send(server, line, host=host) as connection:
        assert status_of(connection) == status


@pytest.mark.parametrize(("version", "first"), [("1.0", 204), ("1.1", 100)])
def test_only_http_1_1_is_told_to_continue(server, brain, version, first):
    line = f"PUT /v1/brains/{brain.name}/documents?path=f HTTP/{version}"
    with send(server, line, "Expect: 100-continue", "Content-Length: 3") as connection:
        assert brain.get("f") == b"old"  # By now the server has read the head.
        connection.sendall(b"new")
        assert status_of(connection) == first
