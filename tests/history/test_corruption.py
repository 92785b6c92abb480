"""Only corruption sets a database aside: the history, the journal and the search index alike."""

import contextlib
import re
import sqlite3

import pytest

from brainfs.engine.history.archive import Archive
from brainfs.engine.history.records import HistoryError
from brainfs.engine.journal.database import Journal, StateError
from brainfs.search.index import Put
from brainfs.search.keeper import IndexKeeper
from brainfs.stores.errors import ServerFault
from tests.support.servers import ROOT


async def use_history(folder):
    with contextlib.closing(Archive(folder, 1000, 10**6, "me")) as archive:
        archive.open()
        await archive.forget("", present_too=False)


async def use_journal(folder):
    Journal(folder).close()


async def use_index(folder):
    with contextlib.closing(IndexKeeper(folder / "index.db", lambda: None)) as keeper:
        await keeper.use(lambda: keeper.apply([Put("n.md", "1", b"words")]))


@pytest.fixture(params=["history", "journal", "index"])
def database(request, tmp_path):
    """Its file, and a call that uses it."""
    return tmp_path / f"{request.param}.db", globals()[f"use_{request.param}"]


@pytest.mark.parametrize("statement", ["SELECT 1 UNKNOWN TO IT", "SELECT new_function()", "COMMIT"])
async def test_another_error_leaves_the_file_in_place(database, monkeypatch, statement):
    class Failing(sqlite3.Connection):
        def execute(self, sql, *values):
            return super().execute(*([statement] if sql.startswith("SELECT") else [sql, *values]))

    (file, use), connect = database, sqlite3.connect
    await use(file.parent)
    before = file.read_bytes(), sorted(file.parent.glob("*-[0-9d]*"))
    monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: connect(*a, **k, factory=Failing))
    with pytest.raises((HistoryError, StateError, ServerFault)):
        await use(file.parent)
    assert (file.read_bytes(), sorted(file.parent.glob("*-[0-9d]*"))) == before


@pytest.mark.parametrize(("start", "size"), [(0, 4), (44, 4), (100, 4000), (4096, 40_000)])
async def test_corruption_makes_way_for_a_new_file(database, start, size):
    file, use = database
    await use(file.parent)
    with file.open("r+b") as opened:
        opened.seek(start)
        opened.write(b"junk" * (size // 4))
    await use(file.parent)
    assert b"junk" not in file.read_bytes()
    assert file.name == "index.db" or list(file.parent.glob("*damaged-*"))


def test_no_statement_needs_a_recent_sqlite():
    """These came with SQLite 3.33 or later."""
    recent = re.compile(
        r"\b(RETURNING|DROP COLUMN|MATERIALIZED|STRICT|(RIGHT|FULL) JOIN|sqlite_schema|unixepoch)\b"
    )
    assert [file for file in ROOT.glob("brainfs/**/*.py") if recent.search(file.read_text())] == []
