"""The server remembers, and a mount gets what it has missed."""

import base64
import hashlib
import itertools
import os
import random
import shutil

import pytest

from tests.support.backends import Backend, on_server
from tests.support.folders import Attached
from tests.support.history import files_holding, json_lines, log, moment, past, run, seen
from tests.support.proxy import Proxy
from tests.support.servers import wait_for
from tests.support.tokens import TokenServer, write_op

ASK = {"brain-extensions": "history, keys, versions"}


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    with TokenServer(tmp_path_factory.mktemp("remembers")) as server:
        yield server


@pytest.fixture
def team(named):
    brain = named.new_brain()
    return [named.seen_by(name, brain) for name in ("laptop", "scout", "ann")]


def remembered(brain):
    """Each version's path, action, author and content."""
    items = brain.http.get("/history", headers=ASK).raise_for_status().json()["items"]
    parts = [[item["version"], 0, item.get("size", 0)] for item in items]
    contents = brain.http.post("/history/read", json={"parts": parts}, headers=ASK).json()["items"]
    return [
        (item["path"], item["action"], item.get("author"), data and base64.b64decode(data))
        for item, data in zip(items, contents, strict=True)
    ]


def told(mount, path=""):
    return [(v["action"], v["author"]) for v in reversed(log(mount, path))]


def test_a_mount_asks_for_the_names_before_it_asks_for_the_history(own_server, mount_of):
    with Proxy(own_server.url) as proxy:
        mount = mount_of(on_server(own_server, proxy.url))
        wait_for(lambda: any(request.path.endswith("/history") for request in proxy.requests))
        before = itertools.takewhile(lambda one: not one.path.endswith("/history"), proxy.requests)
        assert any(request.query.get("recursive") == "true" for request in before)
        mount.unmount()


def test_the_server_keeps_each_change_across_a_kill(named, team):
    _, scout, ann = team
    folder = named.root / "brains" / ann.name
    (folder / "n.md").write_text("old\n")
    scout.put("n.md", b"1\n")
    batch = {"ops": [write_op("n.md", b"2\n", "append")]}
    for _ in range(2):
        ann.http.post("/documents/batch-ops", json=batch, headers=ASK | {"idempotency-key": "k"})
    (folder / "n.md").write_text("on the disk\n")
    scout.rename("n.md", "m.md")
    ann.put(".brain-tmp-1", b"uploaded\n")
    ann.rename(".brain-tmp-1", "m.md")
    scout.delete("m.md")
    scout.http.post("/documents", json={"content": "x", "title": "T"}).raise_for_status()
    named.stop()
    (spool,) = (named.root / ".brainfs-history" / ann.name).glob("spool-*")
    with spool.open("ab") as file:
        file.write(b'{"version":{"source":"sent","path":"torn","time":1,"entry":["torn",5]},')
        file.write(b'"length":5}\nab')
    named.start()
    *changes, note = remembered(ann)
    assert changes == [
        ("n.md", "found", None, b"old\n"),
        ("n.md", "edit", "scout", b"1\n"),
        ("n.md", "append", "ann", b"1\n2\n"),
        ("n.md", "edit", None, b"on the disk\n"),
        ("m.md", "rename", "scout", b"on the disk\n"),
        ("n.md", "moved", "scout", None),
        ("m.md", "edit", "ann", b"uploaded\n"),
        ("m.md", "delete", "scout", None),
    ]
    assert note[:3] == ("memory/global/t.md", "create", "scout")
    assert [path.name for path in folder.rglob("*") if path.is_file()] == ["t.md"]
    assert ann.http.get("/history").status_code == 404
    ann.http.delete(f"{named.url}/v1/brains/{ann.name}", headers={"x-confirm-delete": "yes"})
    assert remembered(ann.create()) == []


def test_the_servers_history_is_bounded(tmp_path):
    with TokenServer(tmp_path, "--history-size", "400K", "--history", "1h") as server:
        brain = server.new_brain()
        for _ in range(20):
            brain.put("n", last := os.urandom(40_000))
        brain.put("large", os.urandom(60_000))
        *versions, large = remembered(brain)
        assert 2 < len(versions) < 10 and versions[0][1] == "found" and versions[-1][3] == last
        assert large == ("large", "create", None, None)
        items = brain.http.get("/history", headers=ASK).json()["items"]
        assert items[-2]["digest"] == hashlib.sha256(last).hexdigest()[:32]
        assert brain.http.get("/history?after=-1", headers=ASK).status_code == 400


@pytest.mark.parametrize(
    ("author", "expected"), [("scout", b"top\nmine\nann\n"), ("ann", b"scout\nmine\nscout\n")]
)
def test_a_mount_that_was_away_shows_both_authors_and_undoes_either(
    named, team, mount_of, author, expected
):
    laptop, scout, ann = team
    mount = mount_of(named.backend(laptop))
    mount.sh("printf 'top\\nmine\\n' | tee n.md")
    mount.unmount()
    scout.put("n.md", b"scout\nmine\n")
    ann.append("n.md", b"ann\n")
    between = moment()
    scout.append("n.md", b"scout\n")
    scout.put("brief.md", b"brief\n")
    scout.delete("brief.md")
    mount.start()
    assert told(mount, "n.md")[1:] == [("edit", "scout"), ("append", "ann"), ("append", "scout")]
    assert [v["origin"] for v in log(mount, "n.md")].count("here") == 1
    assert told(mount, "brief.md") == [("create", "scout"), ("delete", "scout")]
    assert (past(mount, between) / "n.md").read_bytes() == b"scout\nmine\nann\n"
    before = log(mount)
    assert log(mount.remount()) == before
    run(mount, "restore", ".", "--by", author, "--since", "2h")
    mount.sync()
    assert laptop.files() == {"n.md": expected} and len(log(mount)) == len(before) + 1


@pytest.mark.parametrize("options", [[], ["-o", "noprefetch"]])
def test_a_new_mount_gets_the_past(named, team, mount_of, options):
    laptop, scout, ann = team
    ann.put("a.md", b"1\n")
    then = moment()
    scout.put("a.md", b"2\n")
    scout.rename("a.md", "b.md")
    ann.put("gone.md", b"gone\n")
    scout.delete("gone.md")
    mount = mount_of(named.backend(laptop), *options)
    if not options:
        wait_for(lambda: (past(mount, then) / "a.md").exists())
    assert len(json_lines(run(mount, "log", "--json", "--by", "scout"))) == 3
    assert told(mount, "b.md") == [("create", "ann"), ("edit", "scout"), ("rename", "scout")]
    run(mount, "restore", ".", "--by", "scout")
    mount.sync()
    assert laptop.files() == {"a.md": b"1\n", "gone.md": b"gone\n"}


def test_an_attached_part_of_the_brain_undoes_an_author_within_its_limit(named, team, mount_of):
    laptop, scout, ann = team
    for path in ("part/mine/n.md", "part/other.md", "outside.md"):
        ann.put(path, b"ann\n")
        scout.append(path, b"scout\n")
    limited = named.seen_by("folder", laptop, write=["part/mine"], admin=True)
    folder = mount_of(named.backend(limited), "--subdir", "part", kind=Attached)
    folder.expected_warnings = ["was refused"]
    assert told(folder, "mine/n.md") == [("create", "ann"), ("append", "scout")]
    run(folder, "restore", ".", "--by", "scout")
    assert folder.files() == {"mine/n.md": b"ann\n", "other.md": b"ann\n"}
    (refused,) = wait_for(lambda: folder.status()["refused"])
    assert refused["path"] == "other.md" and "only below 'part/mine'" in refused["reason"]
    wait_for(lambda: ann.get("part/mine/n.md") == b"ann\n")
    assert ann.get("part/other.md") == ann.get("outside.md") == b"ann\nscout\n"
    assert b"'other.md' had a copy" in run(folder, "forget", "mine", code=1).stderr
    assert [v[1] for v in remembered(ann) if v[0] == "part/mine/n.md"] == ["found"]


def test_quick_changes_of_several_writers_each_have_their_author(named, team, mount_of):
    laptop, scout, ann = team
    mount = mount_of(named.backend(laptop))
    with (mount / "log.md").open("ab", buffering=0) as mine:
        for number in range(12):
            mine.write(b"mine %d\n" % number)
            for name, brain in (("scout", scout), ("ann", ann))[: 1 + number % 2]:
                brain.append("log.md", f"{name} {number}\n".encode())
                brain.put("flip.md", name.encode())
            if number % 4 == 0:
                os.fsync(mine.fileno())
    mount.sync()
    seen(mount, files := laptop.files())
    assert [author for _, author in told(mount, "flip.md")] == ["scout", "ann"] * 6
    run(mount, "restore", "log.md", "--by", "scout")
    kept = [line for line in files["log.md"].splitlines() if not line.startswith(b"scout")]
    assert (mount / "log.md").read_bytes().splitlines() == kept


@pytest.mark.parametrize("seed", range(int(os.environ.get("HISTORY_SEEDS", "1"))))
def test_after_quick_changes_and_kills_a_mount_has_the_servers_log(named, team, mount_of, seed):
    (laptop, *others), chance = team, random.Random(seed)
    mount = mount_of(named.backend(laptop))
    for step in range(150):
        path, text = chance.choice(["a.md", "b.md", "log"]), chance.choice(["1", "2", f"n{step}"])
        action = chance.choice(["put", "append", "append", "delete"])
        if step % 50 == 49:
            mount.kill()
            mount.start()
        if chance.random() < 0.3:
            scripts = {"put": f"echo {text} >", "append": f"echo {text} >>", "delete": "rm -f"}
            mount.sh(f"{scripts[action]} {path}; sync .")
        elif action != "delete":
            getattr(chance.choice(others), action)(path, f"{text}\n".encode())
        elif path in laptop.files():
            chance.choice(others).delete(path)
    mount.sync()
    seen(mount, laptop.files())

    def content(version):
        file = past(mount, version["time"]) / version["path"]
        return file.read_bytes() if file.exists() else None

    ours = [
        (v["path"], "laptop" if v["origin"] == "here" else v["author"], content(v))
        for v in reversed(log(mount))
    ]
    theirs = [(path, author, data) for path, _, author, data in remembered(laptop)]
    assert sorted(ours, key=lambda v: v[0]) == sorted(theirs, key=lambda v: v[0])


def test_forget_reaches_the_server_as_far_as_the_token_may_write(named, team, mount_of):
    laptop, scout, _ = team
    folder = named.root / ".brainfs-history" / laptop.name
    for path in ("keys.md", "old.md"):
        scout.put(path, f"the secret of {path}\n".encode())
    scout.put("keys.md", b"clean\n")
    scout.rename("old.md", "mine/new.md")
    scout.put("mine/new.md", b"clean too\n")
    limited = mount_of(named.backend(named.seen_by("limited", laptop, write=["mine"], admin=True)))
    assert b"the server still has its past" in run(limited, "forget", "keys.md", code=1).stderr
    assert told(limited, "keys.md") == [] and not files_holding(limited.state, b"secret of keys")
    assert b"in the past of 'old.md'" in run(limited, "forget", "mine", code=1).stderr
    assert files_holding(folder, b"secret of keys") and files_holding(folder, b"secret of old")
    direct = mount_of(Backend(laptop, laptop.name, [], None, {"JB_HOME": named.root}))
    assert b"the server may still have it" in run(direct, "forget", "keys.md").stderr
    mount = mount_of(named.backend(named.seen_by("admin", laptop, admin=True)))
    for path in ("keys.md", "old.md"):
        run(mount, "forget", path)
    assert not files_holding(folder, b"secret") and not files_holding(mount.state, b"secret")
    named.stop()
    try:
        wait_for(lambda: not mount.status()["connected"])
        assert b"the server still has" in run(mount, "forget", "keys.md", code=1).stderr
    finally:
        named.start()


def test_a_server_that_is_back_from_a_backup_tells_of_what_follows(named, team, mount_of, tmp_path):
    laptop, scout, ann = team
    folders = [named.root / place / ann.name for place in ("brains", ".brainfs-history")]
    scout.put("n.md", b"1\n")
    mount = mount_of(named.backend(laptop))
    assert told(mount, "n.md") == [("create", "scout")]
    for number, folder in enumerate(folders):
        shutil.copytree(folder, tmp_path / str(number))
    for text in (b"2\n", b"3\n"):
        scout.put("n.md", text)
    wait_for(lambda: len(told(mount, "n.md")) == 3)
    mount.unmount()
    named.stop()
    for number, folder in enumerate(folders):
        shutil.rmtree(folder)
        shutil.copytree(tmp_path / str(number), folder)
    named.start()
    ann.put("n.md", b"4\n")
    scout.put("n.md", b"5\n")
    assert told(mount.start(), "n.md")[3:] == [("edit", "ann"), ("edit", "scout")]
