"""The extensions on the wire, as `docs/reference/extensions.md` specifies them."""

import base64
import contextlib
import hashlib
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from brainfs.stores.base import MIB
from brainfs.stores.brain import extensions
from tests.support.own_server import TunedServer, head, status_of
from tests.support.servers import wait_for

ASK = {"brain-extensions": ", ".join(sorted(extensions.ALL - {"review"}))}
F = {"path": "f"}


def asking(brain):
    brain.http.headers.update(ASK)
    return brain


@pytest.fixture
def brain(own_server):
    return asking(own_server.new_brain())


def op(kind, path, data=None, **more):
    content = {} if data is None else {"content_base64": base64.b64encode(data).decode()}
    return {"type": kind, "path": path, **content, **more}


def batch(brain, *ops, route="conditional/batch-ops", **headers):
    body = {"reason": "why", "author": "who", "ops": ops}
    return brain.http.post(f"/documents/{route}", json=body, headers=headers)


def put(brain, data, **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return brain.http.put("/documents", params=F, content=data, headers=headers)


def read(brain, headers=None):
    return brain.http.get("/documents/read", params=F, headers=headers)


@contextlib.contextmanager
def frames(brain, headers=None):
    def parse(lines):
        while frame := dict(line.split(": ", 1) for line in iter(lines.__next__, "")):
            yield frame

    with brain.http.stream("GET", "/events", headers=headers) as stream:
        yield parse(stream.iter_lines())


def changes(stream):
    return (frame for frame in stream if frame["event"] != "heartbeat")


@pytest.mark.parametrize("options", [(), ("--no-extensions",)])
def test_without_both_sides_agreeing_it_is_protocol_1_0(tmp_path, options):
    with TunedServer(tmp_path, *options) as server:
        brain = asking(server.new_brain()) if options else server.new_brain()
        brain.http.headers.update({"if-match": '"x"', "idempotency-key": "k", "range": "bytes=1-"})
        replies = [
            put(brain, bytes(5000)),
            *(batch(brain, op("append", "f", b"+", expect=7), route="batch-ops") for _ in "12"),
            read(brain),
            brain.http.get("/documents/stat", params=F),
            brain.http.get("/documents", params={"dir": "", "after": "z"}),
        ]
        assert [reply.status_code for reply in replies] == [204, *[200] * 5]
        for reply in replies:
            assert {"etag", "brain-extensions", "content-encoding"}.isdisjoint(reply.headers)
        assert replies[1].json() == {"committed": 1}
        assert replies[3].content == bytes(5000) + b"++"
        assert replies[5].json() == {"items": [replies[4].json()]}
        assert set(replies[4].json()) == {"path", "size", "mtime", "is_dir"}
        assert batch(brain, op("write", "f", b"", expect="absent")).status_code == 404
        assert not list(tmp_path.rglob("keys.sqlite"))


def test_one_etag_names_a_version_everywhere(brain):
    written = put(brain, b"1")
    etag = written.headers["etag"]
    assert written.headers["brain-extensions"] == ASK["brain-extensions"]
    stat = brain.http.get("/documents/stat", params=F)
    for reply in (read(brain), stat, brain.http.head("/documents", params=F)):
        assert (reply.headers["etag"], reply.headers["brain-mtime"]) == (etag, stat.json()["mtime"])
    assert brain.http.get("/documents?dir=").json() == {"items": [stat.json()], "next": None}
    assert stat.json()["etag"] == etag
    assert read(brain, {"if-none-match": f'"other", W/{etag}'}).status_code == 304
    assert read(brain, {"if-match": '"other"'}).status_code == 412
    (item,) = batch(brain, op("write", "f", b"2", expect=etag)).json()["items"]
    assert read(brain, {"if-none-match": etag}).headers["etag"] == item["etag"] != etag


def test_conditional_requests(brain):
    assert put(brain, b"0", if_match="*").status_code == 412
    stale = put(brain, b"1", if_none_match="*").headers["etag"]
    etag = put(brain, b"2", if_match=f'"other", {stale}').headers["etag"]
    old = {"if-match": stale}
    for reply in (
        put(brain, b"x", if_none_match="*"),
        put(brain, b"x", if_none_match=etag),
        put(brain, b"x", if_match=stale),
        put(brain, b"x", if_match=f"W/{etag}"),
        brain.http.delete("/documents", params=F, headers=old),
        brain.http.post("/documents/append", params=F, content=b"x", headers=old),
        brain.http.post("/documents/rename", json={"from": "f", "to": "g"}, headers=old),
        batch(brain, op("write", "g", b""), op("delete", "f", expect=stale)),
        batch(brain, op("write", "g", b""), op("rename", "g", to="f", expect_to="absent")),
        batch(brain, op("append", "f", b"x"), op("append", "f", b"y", expect=stale)),
    ):
        assert (reply.status_code, reply.json()["path"]) == (412, "f"), reply.request
    assert batch(brain, op("delete", "f", expect="unquoted")).status_code == 400
    assert brain.files() == {"f": b"2"}
    assert batch(brain, op("append", "f", b"3", expect=etag)).status_code == 200
    assert brain.files() == {"f": b"23"}


def test_writers_on_two_servers_of_one_disk_lose_no_update(tmp_path):
    def count_up(server):
        brain, done = asking(server.brain("b")), 0
        while done < 15:
            seen = read(brain)
            reply = put(brain, b"%d" % (int(seen.content) + 1), if_match=seen.headers["etag"])
            assert reply.status_code in (204, 412)
            done += reply.status_code == 204

    with TunedServer(tmp_path) as one, TunedServer(tmp_path) as two, ThreadPoolExecutor() as pool:
        one.new_brain("b").put("f", b"0")
        list(pool.map(count_up, [one, two] * 2))
        assert two.brain("b").get("f") == b"60"


def test_a_key_holds_on_every_route_and_across_a_kill(tmp_path):
    def requests(brain):
        def call(key, method, route, **arguments):
            headers = {"idempotency-key": key, **arguments.pop("headers", {})}
            reply = brain.http.request(method, f"/documents{route}", headers=headers, **arguments)
            return reply.status_code, reply.headers.get("etag"), reply.content

        ops = [op("append", "g", b"4"), op("rename", "g", to="h"), op("write", "d/x", b"")]
        return [
            call("1", "PUT", "", params=F, content=b"1", headers={"if-none-match": "*"}),
            call("2", "POST", "/append", params=F, content=b"2"),
            call("3", "POST", "/rename", json={"from": "f", "to": "g"}),
            call("4", "POST", "/batch-ops", json={"ops": ops}),
            call("5", "DELETE", "", params={"path": "d/x"}),
        ]

    with TunedServer(tmp_path) as server:
        first = requests(asking(server.new_brain("b")))
        assert [reply[0] for reply in first] == [204, 204, 204, 200, 204]
        server.stop()
        assert requests(asking(server.start().brain("b"))) == first
        assert server.brain("b").files() == {"h": b"124"}


@pytest.mark.parametrize("size", [10, MIB + 10])
def test_ranges(brain, size):
    data = os.urandom(size)
    etag = put(brain, data).headers["etag"]

    def following(held):
        digest = hashlib.sha256(held).hexdigest()
        return {"range": f"bytes={len(held)}-", "brain-prefix-sha256": digest}

    for headers, status, expected in (
        ({"range": "bytes=2-4"}, 206, data[2:5]),
        ({"range": "bytes=2-99999999"}, 206, data[2:]),
        ({"range": "bytes=-3"}, 206, data[-3:]),
        ({"range": "bytes=2-", "if-range": etag}, 206, data[2:]),
        ({"range": "bytes=2-", "if-range": '"old"'}, 200, data),
        ({"range": "bytes=4-2"}, 200, data),
        ({"range": "bytes=0-1,4-5"}, 200, data),
        ({"range": f"bytes={size}-"}, 416, None),
        (following(data[:-4]), 206, data[-4:]),
        (following(data), 204, b""),
        (following(data + b"x"), 412, None),
        (following(b"x" + data[:4]), 412, None),
    ):
        reply = read(brain, headers)
        assert (reply.status_code, reply.content if reply.is_success else None) == (
            status,
            expected,
        )
        assert reply.headers.get("etag") == (etag if reply.is_success else None)
    assert read(brain, {"range": "bytes=2-4"}).headers["content-range"] == f"bytes 2-4/{size}"


@pytest.mark.parametrize("size", [2000, 100_000, 2 * MIB])
def test_replies_are_compressed_for_those_who_take_it(brain, size):
    put(brain, bytes(size))
    for taken, encoding in (("br, gzip", "gzip"), ("gzip; q=0", None), ("identity", None)):
        reply = read(brain, {"accept-encoding": taken})
        assert (reply.headers.get("content-encoding"), reply.content) == (encoding, bytes(size))
        assert (reply.num_bytes_downloaded < size / 10) == bool(encoding)


def test_many_files_come_in_one_reply_as_far_as_they_fit(brain):
    batch(brain, op("write", "a", b"1\n"), op("write", "d/é", b""), op("write", "z", b"33"))
    batch(brain, op("write", "big", bytes(8 * MIB)))
    paths = ["a", "missing", "d", "d/é", "big", "z"]
    reply = brain.http.post("/documents/read-many", json={"paths": paths})
    index, _, data = reply.content.partition(b"\n")
    stats = [
        brain.http.get("/documents/stat", params={"path": p}).json() for p in ("a", "d/é", "z")
    ]
    assert (json.loads(index), data) == ({"items": stats}, b"1\n33")
    for bad, status in ((["../x"], 400), (["a"] * 1025, 413)):
        assert brain.http.post("/documents/read-many", json={"paths": bad}).status_code == status


def test_a_long_listing_comes_in_pages_or_says_that_it_is_cut(tmp_path):
    with TunedServer(tmp_path) as server:
        brain, names = server.new_brain("b"), [f"{number:05}" for number in range(10_501)]
        for name in names:
            (tmp_path / "brains/b" / name).touch()
        cut = brain.http.get("/documents?dir=")
        assert (len(cut.json()["items"]), cut.headers["brain-listing-truncated"]) == (
            10_000,
            "10501",
        )
        assert "cut at 10000 of 10501" in server.log()
        first = asking(brain).http.get("/documents?dir=").json()
        second = brain.http.get("/documents", params={"after": first["next"], "limit": 501}).json()
        assert [item["path"] for item in first["items"] + second["items"]] == names
        assert second["next"] is None
        assert brain.http.get("/documents?limit=0").status_code == 400


def test_git_is_left_out_of_listings_as_memory_serve_leaves_it_out(own_server, server):
    def listings(brain):
        for path in (".git/HEAD", ".git/m/.git/x", "a/.git", "a/.gitignore", "b.git/c"):
            brain.put(path, b"")
        queries = [{"dir": d, "recursive": r} for d in ("", "a", ".git") for r in ("true", "false")]
        replies = (brain.http.get("/documents", params=query).json() for query in queries)
        return [[item["path"] for item in reply["items"]] for reply in replies]

    assert listings(own_server.new_brain()) == listings(server.new_brain())


def test_a_client_without_extensions_can_set_files_aside(own_server):
    brain = own_server.new_brain()
    for aside, data in ((".brain-tmp-1", b"one"), ("d/.brain-tmp-2", b"two")):
        ops = op("append", "f", b""), op("rename", "f", to=aside), op("write", "f", data)
        assert batch(brain, *ops, route="batch-ops").status_code == 200
    assert (brain.get(".brain-tmp-1"), brain.get("d/.brain-tmp-2")) == (b"", b"one")
    before = brain.http.get("/documents/stat", params=F).json()
    brain.rename("f", ".brain-tmp-3")

    def listed(**query):
        return {
            i["path"]: i["mtime"]
            for i in brain.http.get("/documents", params=query).json()["items"]
        }

    assert listed(recursive="true") == {}
    assert listed(glob=".brain-tmp-[3]") == {".brain-tmp-3": before["mtime"]}
    assert len(listed(glob=".brain-tmp-*", recursive="true")) == 3


def test_the_feed_replays_what_was_missed_or_says_to_start_again(tmp_path):
    with TunedServer(tmp_path) as server:
        brain = asking(server.new_brain("b"))
        with frames(brain) as stream:
            ready, beat = next(stream), next(stream)
            assert (ready["event"], beat["event"], beat["id"]) == (
                "ready",
                "heartbeat",
                ready["id"],
            )
        (item,) = batch(brain, op("write", "f", b"1")).json()["items"]
        (tmp_path / "brains/b/disk").write_bytes(b"")
        with frames(brain, {"last-event-id": ready["id"]}) as stream:
            resumed, ours, theirs = (next(changes(stream)) for _ in range(3))
            assert next(stream) == {"id": theirs["id"], "event": "heartbeat", "data": "ok"}
        assert (resumed["event"], resumed["id"]) == ("resumed", ready["id"])
        assert json.loads(ours["data"]).items() >= {"author": "who", "item": item}.items()
        assert json.loads(theirs["data"])["path"] == "disk"

        def opening(last):
            with frames(brain, {"last-event-id": last}) as stream:
                return next(stream)["event"]

        assert [opening(last) for last in ("7", theirs["id"] + "0", theirs["id"])] == [
            "ready",
            "ready",
            "resumed",
        ]
        for number in range(17_000):
            (tmp_path / "brains/b" / str(number)).touch()
        wait_for(lambda: opening(theirs["id"]) == "ready", interval=0.2)
        with frames(brain) as stream:
            latest = next(stream)["id"]
        server.stop()
        brain = asking(server.start().brain("b"))
        assert opening(latest) == "ready"


def test_two_servers_stand_in_front_of_one_cluster(cluster, tmp_path):
    with (
        TunedServer(tmp_path / "1", cluster=cluster) as one,
        TunedServer(tmp_path / "2", cluster=cluster) as two,
    ):
        first = asking(one.new_brain())
        second = asking(two.brain(first.name))
        written = put(first, b"1")
        offered = extensions.parse_names(written.headers["brain-extensions"])
        assert extensions.ALL - offered == {"atomic", "heartbeat", "history", "review", "uploads"}
        assert put(second, b"2", if_match=written.headers["etag"]).status_code == 204
        assert put(first, b"3", if_match=written.headers["etag"]).status_code == 412
        for brain in (first, second):
            assert batch(brain, op("append", "f", b"+"), **{"idempotency-key": "k"}).is_success
        assert first.files() == {"f": b"2+"}


def test_only_an_upload_that_asks_for_it_may_be_large(own_server, brain):
    data = os.urandom(3 * MIB)

    def status(path, brain=brain, **headers):
        reply = brain.http.put("/documents", params={"path": path}, content=data, headers=headers)
        return reply.status_code

    assert [status("f"), status("d/.brain-tmp-a"), status(".brain-tmp-a")] == [413, 413, 204]
    assert status(".brain-tmp-b", **{"content-encoding": "gzip"}) == 415
    assert status(".brain-tmp-b", own_server.new_brain()) == 413
    assert batch(brain, op("rename", ".brain-tmp-a", to="f")).status_code == 200
    assert read(brain).content == data


def test_uploads_are_bounded_and_one_that_is_broken_off_leaves_nothing(tmp_path):
    with TunedServer(tmp_path) as server:
        brain = asking(server.new_brain())

        def begin(size):
            target = f"/v1/brains/{brain.name}/documents?path=.brain-tmp-a"
            lines = "brain-extensions: uploads", f"content-length: {size}", "expect: 100-continue"
            return server.connect(head("PUT", target, *lines))

        def status(size):
            with begin(size) as connection:
                return status_of(connection)

        assert status(256 * MIB + 1) == 413
        with contextlib.ExitStack() as others:
            for _ in range(4):
                other = others.enter_context(begin(3 * MIB))
                assert status_of(other) == 100
                other.sendall(bytes(MIB))
            assert status(3 * MIB) == 429
        wait_for(lambda: status(3 * MIB) == 100)
        assert not list((server.root / "brains" / brain.name).glob(".brain-tmp-*"))
