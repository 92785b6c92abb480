"""A note that is moved and edited at once stays one note."""

import contextlib

import pytest

from brainfs.engine.history import database
from brainfs.engine.history.contents import Contents
from brainfs.engine.history.likeness import moves
from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import Observation, Source
from brainfs.engine.history.writer import HistoryWriter
from brainfs.stores.base import MIB, Bytes, Entry
from brainfs.text import when
from tests.support.history import log, run, seen
from tests.support.servers import wait_for

OLD, NEW = b"title\nkey: 1234\nend\n", b"title\nend\n"


def assert_one_note(mount, path):
    versions = log(mount, path)
    assert [v["from"] for v in versions if v["action"] == "rename"] == ["d/o.md"]
    assert "delete" not in {v["action"] for v in log(mount) if v["path"] == "d/o.md"}
    assert b"-key: 1234\n" in run(mount, "log", "-p", path).stdout


@pytest.mark.parametrize(
    ("script", "path"),
    [
        ("mv d/o.md n.md; sed -i /key/d n.md", "n.md"),
        ("mv d/o.md n.md; echo all new >n.md", "n.md"),
        ("mv d/o.md m.md; mv m.md n.md; echo all new >t; mv t n.md", "n.md"),
        ("mv d/o.md n.md; mv n.md n.md~; echo all new >n.md; rm n.md~", "n.md"),
        ("sed -i /key/d d/o.md; mv d/o.md n.md", "n.md"),
        ("mv d e; sed -i /key/d e/o.md", "e/o.md"),
    ],
)
def test_here(proxied, mount_of, script, path):
    proxied.brain.put("d/o.md", OLD)
    mount = mount_of(proxied)
    seen(mount, {"d/o.md": OLD})
    mount.sh(script)
    mount.sync()
    assert_one_note(mount, path)
    run(mount, "restore", path)
    assert (mount / path).read_bytes() == OLD


def test_offline(proxied, proxy, mount_of):
    proxied.brain.put("d/o.md", OLD)
    mount = mount_of(proxied)
    seen(mount, {"d/o.md": OLD})
    proxy.stop()
    wait_for(lambda: not mount.status()["connected"])
    mount.sh("mv d/o.md n.md; sed -i /key/d n.md")
    assert_one_note(mount, "n.md")
    proxy.start()
    mount.sync()
    assert_one_note(mount, "n.md")


@pytest.mark.parametrize("how", ["by an agent", "on another mount", "while away"])
@pytest.mark.parametrize("backend", ["memory-serve", "local"], indirect=True)
def test_elsewhere(backend, mount_of, how):
    brain = backend.brain
    brain.put("d/o.md", OLD)
    mount = mount_of(backend)
    seen(mount, {"d/o.md": OLD})
    if how == "while away":
        mount.unmount()
    if how == "on another mount":
        mount_of(backend).sh("mv d/o.md n.md; sed -i /key/d n.md")
    else:
        brain.rename("d/o.md", "n.md")
        brain.put("n.md", NEW)
    seen(mount.start() if how == "while away" else mount, {"n.md": NEW})
    assert_one_note(mount, "n.md")


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_the_halves_may_be_noticed_one_after_the_other(tmp_path, order, is_named):
    with contextlib.closing(database.connect(tmp_path)) as db:
        writer = HistoryWriter(db, Contents(db, MIB), "me")
        made = Entry("n", len(NEW)), Bytes(NEW)
        halves = [("o", None, None, None), ("n", *made, "o" if is_named else None)]
        steps = [("o", Entry("o", len(OLD)), Bytes(OLD), None), *halves[::order]]
        for step, (path, entry, data, other) in enumerate(steps):
            time = step * when.SECOND * (30 if is_named else 1)
            source = Source.ELSEWHERE if time else Source.FIRST_LISTING
            writer.write([Observation(source, path, time, entry, data, other=other)])
        assert [(v.path, v.action.name) for v in Reader(db).earlier("n")] == [
            ("n", "RENAME"),
            ("o", "FOUND"),
        ]


def test_files_that_are_unlike_or_like_several_are_not_paired():
    assert moves({"o": OLD, "x": b"other\n"}, {"n": NEW, "y": b"else\n"}) == {"n": "o"}
    assert moves({"o": OLD}, {"n": b"title\nsomething else\n", "empty": b""}) == {}
    assert moves({"o": OLD, "twin": OLD + b"1\n"}, {"n": NEW}) == {}
    assert moves({"o": OLD}, {"n": NEW, "twin": NEW}) == {}


def test_a_new_file_at_the_old_name_is_a_note_of_its_own(local, mount_of):
    mount = mount_of(local)
    for script in ("echo 1 >o", "mv o n; echo 2 >o; echo 3 >n", "rm o"):
        mount.sh(f"{script}; sync .")
        log(mount)
    run(mount, "restore", ".")
    assert (mount / "o").read_bytes() == b"2\n"
