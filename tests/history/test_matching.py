"""A server's versions, brought into a history that saw only some of them."""

import contextlib
import itertools
import sqlite3

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from brainfs.engine.history import database
from brainfs.engine.history.contents import Contents, digest_of
from brainfs.engine.history.matching import Matcher
from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import ContentRef, Observation, Source
from brainfs.engine.history.writer import HistoryWriter
from brainfs.stores.base import MIB, Bytes, Entry
from brainfs.stores.past import Remembered
from brainfs.text import when

# What the file becomes, how the client learns of that, whether it reads it, and whether it then
# asks the server.
STEPS = st.tuples(
    st.sampled_from([None, b"a", b"b", b"c"]),
    st.sampled_from([None, None, Source.ELSEWHERE, Source.SENT]),
    st.booleans(),
    st.booleans(),
)


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    with contextlib.closing(database.connect(tmp_path_factory.mktemp("matching"))) as db:
        yield db


@example([(b"c", None, True, True), (None, None, True, False), (b"c", Source.SENT, True, True)])
@given(st.lists(STEPS, min_size=1, max_size=10))
def test_in_the_end_a_client_has_the_servers_line_of_versions(empty, steps):
    with contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
        empty.backup(db)
        contents, reader = Contents(db, MIB), Reader(db)
        writer, matcher = HistoryWriter(db, contents, "me"), Matcher(db, contents)
        line, texts, clock = [], {0: None}, itertools.count(when.now() - 10**6, 1000)
        database.set_meta(db, "horizon", 0)

        def see(source, number, has_bytes=True):
            data = texts[number]
            entry = data and Entry("n", len(data), tag=str(number))
            content = Bytes(data) if data and (has_bytes or source is Source.SENT) else None
            tag = entry and entry.tag
            writer.write([Observation(source, "n", next(clock), entry, content, tag=tag)])

        def filled():
            return ContentRef(*db.execute("SELECT stream, size FROM paths").fetchone())

        def match():
            newest = reader.last("n")
            wanted = matcher.lacking({"n": line}, reader.last_id())
            matcher.keep((one, texts[one.version.version]) for one in wanted)
            waiting = matcher.match({"n": line}, reader.last_id(), (), {})
            assert not newest or reader.last("n").content in (newest.content, filled())
            return waiting

        for data, source, has_bytes, asks in steps:
            next(clock)
            if data != texts[len(line)]:
                if source is Source.SENT:  # A commit looks at what it replaces.
                    see(Source.ELSEWHERE, len(line))
                next(clock)
                texts[number := len(line) + 1] = data
                action = "delete" if not data else "edit" if texts[number - 1] else "create"
                size, digest = (len(data), digest_of([data]).hex()) if data else (0, "")
                author = "me" if source is Source.SENT else f"agent {number}"
                named = {"author": author, "tag": str(number) if data else ""}
                line.append(Remembered(number, "n", next(clock), action, size, digest, **named))
                if source:
                    see(source, number, has_bytes)
            if asks and line:
                match()
        see(Source.ELSEWHERE, len(line))
        assert not line or match() == {}
        found = [
            (contents.read(v.content, 0, MIB) or None, v.action.name.lower(), v.author)
            for v in reader.earlier("n")
        ]
        assert found[::-1] == [(texts[v.version], v.action, v.author) for v in line]
