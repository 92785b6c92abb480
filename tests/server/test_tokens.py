"""Named tokens: their file, and their limits on every route."""

import json
import secrets
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from brainfs.cli import cli
from brainfs.server import app
from brainfs.server.tokens import add_token, read_tokens, remove_token
from brainfs.stores.brain import extensions
from brainfs.stores.errors import Invalid
from tests.support.servers import wait_for
from tests.support.tokens import TokenServer, write_op

ASK = {"brain-extensions": ", ".join(extensions.ALL)}
SIDECAR = "_brainfs.jsonl"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with TokenServer(tmp_path_factory.mktemp("tokens")) as server:
        yield server


@pytest.fixture
def owner(server):
    brain = server.new_brain()
    for path in ("a/mine/n.md", "a/mine2/n.md", "wiki/n.md"):
        brain.put(path, b"heliotrope\n")
    return brain


@pytest.fixture
def scout(server, owner):
    return server.seen_by("scout", owner, write=["a/mine"])


def line(path, kind="link", time=1, **more):
    fields = {"format": 1, "path": path, "kind": kind, "time": time, "target": "x", **more}
    return json.dumps(fields).encode() + b"\n"


def test_the_commands_keep_a_private_file_of_hashes(tmp_path):
    file = tmp_path / "new" / "tokens.json"

    def token(*arguments):
        return CliRunner().invoke(cli, ["token", *arguments, "--tokens", str(file)])

    (secret,) = token("add", "scout", "--brain", "b", "--write", "./notes/").stdout.splitlines()
    assert token("add", "ann", "--read-only").exit_code == 0
    assert secret not in file.read_text() and file.stat().st_mode & 0o777 == 0o600
    assert token("list").stdout == "scout  writes notes; brains: b\nann    read-only; all brains\n"
    before = file.read_bytes()
    for arguments, complaint in (
        (["add", "ann"], "has a token named"),
        (["add", "a b"], "not a token's name"),
        (["add", "x", "--write", "a/../b"], "not a canonical"),
        (["add", "x", "--write", "/"], "leave it out"),
        (["add", "x", "--write", "a", "--read-only"], "either"),
        (["add", "x", "--brain", "a/b"], "not a brain id"),
        (["remove", "x"], "no token named"),
    ):
        result = token(*arguments)
        assert result.exit_code and complaint in f"{result.exception}{result.output}"
    assert file.read_bytes() == before
    token("remove", "scout")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: add_token(file, f"t{n}", None, None), range(8)))
    assert len(read_tokens(file)) == 9


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"format": 1', '"format": 3', "upgrade brainfs"),
        ('"write"', '"wirte"', "unknown field"),
        ('"notes"', '"/notes"', "not a canonical"),
        ("]", "", "JSON is malformed"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused_and_left_alone(tmp_path, old, new, complaint):
    add_token(file := tmp_path / "tokens.json", "scout", None, ["notes"])
    file.write_text(text := file.read_text().replace(old, new))
    with pytest.raises(Invalid, match=complaint):
        add_token(file, "ann", None, None)
    assert file.read_text() == text


def test_the_server_follows_the_file(server, owner):
    guest = server.seen_by("guest", owner)
    assert guest.get("wiki/n.md")
    good = server.tokens.read_bytes()
    server.tokens.write_bytes(good[:-5])
    assert guest.get("wiki/n.md") and "stay in use" in server.log()
    server.tokens.write_bytes(good)
    with guest.http.stream("GET", "/events") as events:
        lines = events.iter_lines()
        assert "event: ready" in lines
        remove_token(server.tokens, "guest")
        assert guest.http.get("/documents").status_code == 401
        owner.put("late.md", b"x")
        assert "late.md" not in "".join(lines)


def test_every_route_holds_to_the_brains_and_to_reading(server, owner):
    stranger = server.seen_by("stranger", owner, brains=["other", "unmade"])
    reader = server.seen_by("reader", owner, write=[])
    for route, methods in app._ROUTES.items():
        for method, handler in methods.items():
            url = f"{server.url}/v1/brains/{owner.name}{route.decode()}"
            for brain in (stranger, reader) if handler.writes else (stranger,):
                reply = brain.http.request(method, url, headers=ASK)
                assert reply.status_code == 403, (method, route)
    brains = f"{server.url}/v1/brains"
    assert stranger.http.get(f"{brains}/missing").status_code == 403
    assert stranger.http.post(brains, json={"name": "Third"}).status_code == 403
    assert reader.http.post(brains, json={"brainId": "other"}).status_code == 403
    assert stranger.http.post(brains, json={"brainId": "other"}).status_code == 201
    assert [item["brainId"] for item in stranger.http.get(brains).json()["items"]] == ["other"]
    assert "wiki/n.md" in reader.http.post("/recall", json={"query": "heliotrope"}).text


def test_every_way_to_write_holds_to_the_paths(server, owner, scout):
    before, http, brains = owner.files(), scout.http, f"{server.url}/v1/brains"
    move = {"type": "rename", "path": "a/mine/n.md", "to": "wiki/m.md"}
    for reply in (
        *(http.put("/documents", params={"path": p}) for p in ("a", "a/mine2/n.md", "a/mine.md")),
        http.post("/documents/append", params={"path": "wiki/n.md"}, content=b"x"),
        http.delete("/documents", params={"path": "wiki/n.md"}),
        http.post("/documents/rename", json={"from": "a/mine/n.md", "to": "wiki/m.md"}),
        http.post("/documents/rename", json={"from": "wiki/n.md", "to": "a/mine/m.md"}),
        http.post("/documents/rename", json={"from": "wiki", "to": "a/mine/wiki"}),
        http.post("/documents/rename", json={"from": "a/mine/n.md", "to": SIDECAR}),
        http.post("/documents/batch-ops", json={"ops": [write_op("a/mine/x"), write_op("x")]}),
        http.post("/documents/conditional/batch-ops", json={"ops": [move]}, headers=ASK),
        http.put("/documents", params={"path": "wiki/.brain-tmp-1"}),
        http.post("/documents", json={"content": "x", "title": "Remembered"}),
        http.post("/documents", json={"content": "x", "source": "extract"}),
        http.post("/documents", json={"content": "x", "path": "wiki/m.md"}),
        http.post("/documents/ingest/file", files={"file": ("n.md", b"text")}),
        http.delete(f"{brains}/{owner.name}", headers={"x-confirm-delete": "yes"}),
        http.post(brains, json={"brainId": "new"}),
    ):
        assert reply.status_code == 403 and "only below 'a/mine'" in reply.text, reply.request
    assert http.put("/documents", params={"path": "a/mine/../x"}).status_code == 400
    assert owner.files() == before
    assert http.post("/documents", json={"content": "x", "path": "a/mine/r.md"}).status_code == 201
    scout.rename("a/mine/n.md", "a/mine/deep/n.md")


def test_a_limited_token_cannot_touch_the_upload_of_another(server, owner, scout):
    other = server.seen_by("other", owner, write=["wiki"])
    for brain in (owner, other, scout):
        brain.put(".brain-tmp-1", brain.token[-6:].encode())
    for name in server.scratch_files(owner):
        scout.append(name, b"!")
    for brain, path in ((owner, "up"), (other, "wiki/up")):
        brain.rename(".brain-tmp-1", path)
        assert owner.get(path) == brain.token[-6:].encode()


def test_the_shared_record_of_links_holds_to_the_paths(owner, scout):
    owner.put(SIDECAR, theirs := line("wiki/link") + line("a", "folder") + b'{"format":2}')

    def send(kind, content=b""):
        ops = [write_op(SIDECAR, content, kind)]
        return scout.http.post("/documents/batch-ops", json={"ops": ops}).status_code

    for content in (line("wiki/x"), line("a"), line("wiki/link", time=2**60), b'{"format":1,'):
        assert send("append", b"\n" + content) == 403
    assert send("append", line("a/mine/spoils-the-last-line")) == 403
    assert send("delete") == send("write", theirs[len(line("wiki/link")) :]) == 403
    assert owner.get(SIDECAR) == theirs
    assert send("append", b"\n" + line("a/mine/link") + line("a", "none", 2)) == 200
    assert send("write", theirs) == 200


def test_no_request_can_forge_an_author(server, owner, scout):
    with owner.http.stream("GET", "/events", headers=ASK) as events:
        lines = events.iter_lines()
        assert "event: ready" in lines
        for brain in (scout, owner):
            body = {"author": "ann", "ops": [write_op("a/mine/n.md", secrets.token_bytes(4))]}
            brain.http.post("/documents/batch-ops", json=body).raise_for_status()
        changes = (json.loads(text[5:]) for text in lines if text.startswith("data: {"))
        assert [next(changes).get("author"), next(changes).get("author")] == ["scout", None]


def test_a_mount_works_within_its_limit_and_loses_nothing_outside(server, owner, scout, mount_of):
    mount = mount_of(server.backend(scout))
    mount.expected_warnings = ["was refused", "may not change the link"]
    mount.sh("""
        echo more >>wiki/n.md; echo new >new.md; ln -s n.md wiki/link
        cd a/mine; sed -i s/h/H/ n.md; head -c 9M /dev/zero >large; ln -s n.md link; mkdir empty
    """)
    wait_for(lambda: len(mount.status()["refused"]) == mount.status()["pending"] == 2, 60)
    assert all("only below 'a/mine'" in item["reason"] for item in mount.status()["refused"])
    assert owner.get("a/mine/n.md") == b"Heliotrope\n" and len(owner.get("a/mine/large")) == 9 << 20
    assert b"a/mine/link" in owner.get(SIDECAR) and b"wiki" not in owner.get(SIDECAR)
    assert (mount / "wiki/link").read_bytes() == b"heliotrope\nmore\n"
    server.tokens.write_text(server.tokens.read_text().replace('"a/mine"', '"wiki", "new.md"'))
    try:
        assert mount.run("retry").returncode == 0
        wait_for(lambda: owner.get("new.md") and owner.get("wiki/n.md") == b"heliotrope\nmore\n")
    finally:
        server.tokens.write_text(server.tokens.read_text().replace('"wiki", "new.md"', '"a/mine"'))


def test_links_made_before_the_limit_is_known_hold_up_no_others(server, owner, scout, mount_of):
    owner.put(SIDECAR, line("a/mine/old") + line("wiki/theirs"))
    mount = mount_of(server.backend(scout))
    mount.expected_warnings = ["was refused", "may not change the link"]
    mount.sh("find . -type l")
    mount.unmount()
    server.stop()
    try:
        mount.start().sh("ln -s n.md wiki/link; ln -s n.md a/mine/link; rm a/mine/old")
        wait_for(lambda: mount.status()["pending"])
    finally:
        server.start()
    wait_for(lambda: b"a/mine/link" in owner.get(SIDECAR), 60)
    mount.sync()
    assert b"wiki/link" not in owner.get(SIDECAR)
    links = mount.sh("find . -type l | sort").stdout.split()
    assert links == ["./a/mine/link", "./wiki/link", "./wiki/theirs"]


@pytest.mark.parametrize("size", [10, 3_000_000, 40_000_000])
@pytest.mark.parametrize("write", [[], ["a/mine"]], ids=["read-only", "limited"])
def test_a_refused_file_of_any_size_can_be_given_up(server, owner, mount_of, write, size):
    mount = mount_of(server.backend(server.seen_by(f"writer-{len(write)}", owner, write=write)))
    mount.expected_warnings += ["was refused"]
    (mount / "wiki/large").write_bytes(bytes(size))
    assert mount.run("sync").returncode == 1
    assert [one["path"] for one in mount.status()["refused"]] == ["wiki/large"]
    assert mount.run("discard", "wiki/large").returncode == 0
    mount.sync()
    assert not list((server.root / "brains" / owner.name).glob(".brain-tmp-*"))
