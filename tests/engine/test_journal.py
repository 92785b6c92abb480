"""What a released journal holds must open in every later release."""

import sqlite3
import zlib

from brainfs.engine.journal.database import Journal
from brainfs.stores.base import Entry

BLOB = f'["abc",3,{zlib.crc32(b"new")}]'
WRITE = (
    f'{{"path":"b","content":{{"data":{BLOB},"appended_at":1}},'
    '"base":{"entry":["b",2,5,false,"",null],"trusted":true},"came_from":"a","since":1.5,"ticket":2}'
)
FORMAT_1 = f"""
CREATE TABLE changes (path TEXT PRIMARY KEY, record BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE attrs (path TEXT PRIMARY KEY, record BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE meta (path TEXT PRIMARY KEY, record BLOB NOT NULL) WITHOUT ROWID;
PRAGMA user_version = 1;
INSERT INTO changes VALUES
    ('a', '{{"path":"a","content":null,"base":{{"entry":null,"blob":{BLOB}}}}}'),
    ('b', '{WRITE}'),
    ('log', '{{"path":"log","content":{{"origin":"log","data":{BLOB}}},"base":null}}');
INSERT INTO attrs VALUES ('d', '{{"mode":448,"mtime_ns":7,"folder":true}}');
INSERT INTO meta VALUES
    ('identity', '"http://h/brains/b"'),
    ('commits', '4'),
    ('flight', '[{{"change":{WRITE},"action":"write","target":"b","data":{BLOB}}}]');
"""


def test_format_1_opens_whole(tmp_path):
    (tmp_path / "blobs").mkdir()
    (tmp_path / "blobs" / "abc").write_bytes(b"new")
    database = sqlite3.connect(tmp_path / "journal.db")
    database.executescript(FORMAT_1)
    database.close()
    journal = Journal(tmp_path)
    saved = journal.saved
    journal.close()
    actions = {path: change.action for path, change in saved.changes.items()}
    assert actions == {"a": "delete", "b": "write", "log": "append"}
    write = saved.changes["b"]
    assert (write.data.whole(), write.data.intact(), write.came_from) == (b"new", True, "a")
    assert (write.base.entry, write.content.appended_at) == (Entry("b", 2, 5), 1)
    assert [(step.change, step.action) for step in saved.flight] == [(write, "write")]
    assert (saved.attrs["d"].mode, saved.attrs["d"].folder) == (0o700, True)
    assert saved.identity == "http://h/brains/b"
