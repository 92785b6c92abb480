"""The known tree and the cache's index on disk, for the next mount. It is safe to lose."""

import contextlib
import logging
import math
import os
import sqlite3
from pathlib import Path

import msgspec

from brainfs.stores.base import Entry
from brainfs.stores.paths import join
from brainfs.vfs.replica.blobs import Blob, BlobPool
from brainfs.vfs.replica.contents import Cached, Contents
from brainfs.vfs.replica.tree import Tree

log = logging.getLogger(__name__)

# The format is part of the name, so that any release can ignore what another one wrote.
_NAME = "cache-1.db"
_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = OFF;
CREATE TABLE IF NOT EXISTS folders (path TEXT PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS contents (path TEXT PRIMARY KEY, record BLOB NOT NULL);
"""
_Folder = tuple[bool, list[Entry], list[str]]
_Content = tuple[Entry, Blob, bool]


def forget_snapshot(folder: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        (folder / (_NAME + suffix)).unlink(missing_ok=True)


class Snapshot:
    def __init__(self, folder: Path, pool: BlobPool) -> None:
        self.tree = Tree()
        self.cached: list[Cached] = []
        self._encoder = msgspec.msgpack.Encoder(enc_hook=pool.encode)
        self._db: sqlite3.Connection | None = None
        for _ in range(2):
            try:
                os.close(os.open(folder / _NAME, os.O_RDWR | os.O_CREAT, 0o600))
                self._db = sqlite3.connect(folder / _NAME)
                self._db.executescript(_SCHEMA)
                self._load(self._db, pool)
                return
            except (sqlite3.Error, msgspec.DecodeError, TypeError, OSError) as error:
                log.info("starting with an empty cache: %s", error)
                self.close()
                self.tree, self.cached = Tree(), []
                forget_snapshot(folder)

    def _load(self, db: sqlite3.Connection, pool: BlobPool) -> None:
        folders = msgspec.msgpack.Decoder(_Folder)
        for path, record in db.execute("SELECT * FROM folders ORDER BY path"):
            listed, files, names = folders.decode(record)
            self.tree.restore(path, listed, files, [join(path, name) for name in names])
        self.tree.unsaved.clear()
        contents = msgspec.msgpack.Decoder(_Content, dec_hook=pool.decode)
        for (record,) in db.execute("SELECT record FROM contents ORDER BY rowid"):
            entry, blob, settled = contents.decode(record)
            twin = self.tree.file(entry.path)
            cached = Cached(twin if twin == entry else entry, blob, math.inf if settled else 0)
            cached.on_trial = True
            self.cached.append(cached)

    def save(self, contents: Contents) -> None:
        db, tree, encode = self._db, self.tree, self._encoder.encode
        if db is None or not (tree.unsaved or contents.unsaved):
            return
        # On a full disk, everything stays marked for the next time.
        with contextlib.suppress(sqlite3.Error):
            with db:
                for path in tree.unsaved:
                    if folder := tree.folders.get(path):
                        record = (folder.listed, list(folder.files.values()), list(folder.folders))
                        db.execute("REPLACE INTO folders VALUES (?, ?)", (path, encode(record)))
                    else:
                        db.execute("DELETE FROM folders WHERE path = ?", (path,))
                for path in contents.unsaved:
                    if cached := contents.kept.get(path):
                        row = encode((cached.entry, cached.blob, cached.settled))
                        db.execute("REPLACE INTO contents VALUES (?, ?)", (path, row))
                    else:
                        db.execute("DELETE FROM contents WHERE path = ?", (path,))
            tree.unsaved.clear()
            contents.unsaved.clear()

    def close(self) -> None:
        if self._db:
            self._db.close()
            self._db = None
