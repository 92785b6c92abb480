"""A file that is moved keeps its date."""

import os

import pytest

from brainfs.stores.local import LocalStore
from brainfs.stores.ops import Rename
from tests.server.test_serve import batch
from tests.support.servers import OwnServer

LONG_AGO = 1_580_000_000
# Each leaves d/a at e/a.
MOVES = {
    "a file": lambda brain: brain.rename("d/a", "e/a"),
    "a folder": lambda brain: brain.rename("d", "e"),
    "in a batch": lambda brain: batch(brain, ("rename", "d/a", "e/a")),
    "in two steps": lambda brain: batch(brain, ("rename", "d/a", "t"), ("rename", "t", "e/a")),
    "as a backup": lambda brain: batch(brain, ("rename", "d/a", "e/a"), ("write", "d/a", b"2")),
    "in a chain": lambda brain: batch(brain, ("rename", "d/a", "e/a"), ("rename", "b", "d/a")),
}


def date_of(brain, path):
    return brain.http.get("/documents/stat", params={"path": path}).json()["mtime"]


def with_notes(server):
    brain = server.new_brain()
    brain.put("d/a", b"1")
    brain.put("b", b"2")
    return brain


@pytest.mark.parametrize("move", MOVES)
def test_a_move_keeps_the_date_and_the_mode(own_server, move):
    brain = with_notes(own_server)
    folder = own_server.root / "brains" / brain.name
    os.utime(folder / "d/a", (LONG_AGO, LONG_AGO))
    (folder / "d/a").chmod(0o750)
    MOVES[move](brain)
    moved = (folder / "e/a").stat()
    assert (brain.get("e/a"), moved.st_mtime, moved.st_mode & 0o7777) == (b"1", LONG_AGO, 0o750)


def test_a_file_that_is_moved_and_added_to_is_new(own_server):
    brain = with_notes(own_server)
    before = date_of(brain, "d/a")
    os.utime(own_server.root / "brains" / brain.name / "d/a", (LONG_AGO, LONG_AGO))
    batch(brain, ("rename", "d/a", "e/a"), ("append", "e/a", b"+"))
    assert date_of(brain, "e/a") >= before


async def test_a_move_keeps_the_date_where_hard_links_are_refused(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    await (store := LocalStore(tmp_path, "b")).create()
    (file := tmp_path / "brains/b/a").write_bytes(b"1")
    os.utime(file, (LONG_AGO, LONG_AGO))
    monkeypatch.setattr(os, "link", refuse)
    await store.commit([Rename("z", "a")], reason="", author="")
    assert file.with_name("z").stat().st_mtime == LONG_AGO


def test_a_move_in_garage_keeps_the_date(tmp_path, cluster):
    with OwnServer(tmp_path, cluster=cluster) as server:
        for name, move in MOVES.items():
            before = date_of(brain := with_notes(server), "d/a")
            move(brain)
            assert (brain.get("e/a"), date_of(brain, "e/a")) == (b"1", before), name
