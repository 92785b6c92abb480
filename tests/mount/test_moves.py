"""What the move of a large folder costs, and what it keeps."""

import contextlib
import json
import sqlite3
import time

import pytest

from tests.bench.notes import make_notes, write_notes
from tests.support import backends
from tests.support.history import log
from tests.support.mounts import brainfs, tree
from tests.support.servers import wait_for

NOTES = make_notes(150, reuse=5)


@pytest.fixture
def server(own_server):
    return own_server


@pytest.fixture
def folder(server, remote):
    write_notes(folder := server.root / "brains" / remote.name / "old", NOTES)
    return folder


def with_everything(mount):
    wait_for(lambda: mount.status()["events"])
    assert mount.run("fetch").returncode == 0
    return mount


def downloads(proxy):
    many = (one for one in proxy.requests if one.path.endswith("/read-many"))
    paths = [path for one in many for path in json.loads(one.body)["paths"]]
    paths += [one.query["path"] for one in proxy.requests if one.kind == "read"]
    return [path for path in paths if path.endswith(".md")]


def test_a_rename_counts_once_in_a_batch_and_keeps_inodes_and_history(folder, via, proxy):
    mount = with_everything(via())
    assert mount.run("log").returncode == 0
    numbers = mount.sh("stat -c %i old/topic-000/*").stdout
    proxy.requests.clear()
    mount.sh("mv old new")
    mount.sync()
    sizes = [sum(op["type"] == "rename" for op in one.ops) for one in proxy.requests if one.ops]
    assert (sizes[0], sum(sizes), downloads(proxy)) == (64, len(NOTES), [])
    assert tree(folder.with_name("new")) == NOTES
    assert mount.remount().sh("stat -c %i new/topic-000/*").stdout == numbers
    path, text = next(iter(NOTES.items()))
    mount.sh(f"echo edited >new/{path}; sync new/{path}")
    story = brainfs("log", "-p", mount / f"new/{path}", env=mount.env).stdout
    assert f"old/{path}" in story and text.decode().splitlines()[0] in story


def test_another_mount_keeps_the_bytes_of_moved_files(folder, via, proxy, server, remote, mount_of):
    other, mover = with_everything(via()), with_everything(mount_of(backends.of(server, remote)))
    proxy.requests.clear()
    for path in list(NOTES)[:20]:
        mover.sh(f"mv old/{path} old/{path}.moved.md; sync old")
        wait_for((other / f"old/{path}.moved.md").exists)
    assert tree(other / "old") == tree(folder)
    # A listing can overtake an event, and that file is then read.
    assert len(downloads(proxy)) < 10


def test_a_file_that_changed_before_its_move_is_read_again(folder, via, proxy, remote):
    mount, path = with_everything(via("-o", "cache_ttl=3600")), next(iter(NOTES))
    proxy.events, text = "silent", b"x" * len(NOTES[path])
    write_notes(folder, {path: text})  # It has the same size and date as before.
    time.sleep(0.3)
    proxy.events, asking = "on", {"brain-extensions": "versions"}
    item = remote.http.get("/documents/stat", params={"path": f"old/{path}"}, headers=asking)
    op = {"type": "rename", "path": f"old/{path}", "to": "moved", "expect": item.json()["etag"]}
    route = "/documents/conditional/batch-ops"
    remote.http.post(route, json={"ops": [op]}, headers=asking).raise_for_status()
    wait_for((mount / "moved").exists)
    assert (mount / "moved").read_bytes() == text


def test_a_large_move_that_cannot_be_sent_is_all_in_history(via, proxy, server, remote):
    notes = {f"{number // 100}/{number}.md": b"%d\n" % number for number in range(1100)}
    write_notes(server.root / "brains" / remote.name / "old", notes)
    mount = with_everything(via())
    proxy.stop()
    mount.sh("mv old new")
    with contextlib.closing(sqlite3.connect(mount.state / "history.db")) as db:
        # Unlike a command, this leaves history to record the move by itself, a part at a time.
        count = "SELECT count(*) FROM versions WHERE here"
        wait_for(lambda: db.execute(count).fetchone()[0] == 2 * len(notes), 120, 0.2)
    moves = [entry for entry in log(mount) if entry["action"] == "rename"]
    assert sorted(entry["path"] for entry in moves) == sorted(f"new/{path}" for path in notes)
