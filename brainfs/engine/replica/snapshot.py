"""The known tree and the cache's index on disk, for the next mount. It is safe to lose."""

import contextlib
import errno
import logging
import sqlite3
from pathlib import Path

import msgspec

from brainfs.engine.data.blobs import Blob, BlobPool
from brainfs.engine.replica.cache import SETTLED, STALE, Cache, Cached
from brainfs.engine.replica.tree import Tree
from brainfs.stores.base import Entry
from brainfs.stores.paths import join
from brainfs.system.sqlite import is_corruption, open_database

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
    """Saves the tree and the cache's index, so that a start without the store has them."""

    def __init__(self, folder: Path, pool: BlobPool, tree: Tree, cache: Cache) -> None:
        """Load what was saved into `tree` and `cache`, which are empty.

        Only a damaged snapshot is dropped, since all that could be read offline goes with it.
        """
        self._tree = tree
        self._cache = cache
        self._encoder = msgspec.msgpack.Encoder(enc_hook=pool.encode)
        self._db: sqlite3.Connection | None = None
        file = folder / _NAME
        for _ in range(2):
            is_new = not file.exists()
            try:
                self._db = open_database(file)
                self._db.executescript(_SCHEMA)
                self._load(self._db, pool)
                return
            except (sqlite3.Error, msgspec.DecodeError, TypeError, OSError) as error:
                self.close()
                if not (is_new or is_corruption(error) or isinstance(error, TypeError)):
                    cause = error.strerror if isinstance(error, OSError) else error
                    advice = "mend that, or delete the file to start with an empty cache"
                    raise OSError(errno.EIO, f"cannot open {file}: {cause}; {advice}") from None
                log.info("starting with an empty cache: %s", error)
                forget_snapshot(folder)

    def _load(self, db: sqlite3.Connection, pool: BlobPool) -> None:
        """All is decoded first, so that a damaged snapshot leaves nothing behind."""
        folder_of = msgspec.msgpack.Decoder(_Folder).decode
        content_of = msgspec.msgpack.Decoder(_Content, dec_hook=pool.decode).decode
        folders = [(p, folder_of(r)) for p, r in db.execute("SELECT * FROM folders ORDER BY path")]
        contents = [
            content_of(r) for (r,) in db.execute("SELECT record FROM contents ORDER BY rowid")
        ]
        for path, (listed, files, names) in folders:
            self._tree.restore(path, listed, files, [join(path, name) for name in names])
        self._tree.unsaved.clear()
        for entry, blob, settled in contents:
            twin = self._tree.file(entry.path)
            trust = SETTLED if settled else STALE
            self._cache.put(Cached(twin if twin == entry else entry, blob, trust))
            self._cache.unsaved.add(entry.path)
        self._cache.unsaved = {p for p in self._cache.unsaved if not self._cache.lasting(p)}

    def save(self) -> None:
        db, tree, cache, encode = self._db, self._tree, self._cache, self._encoder.encode
        if db is None or not (tree.unsaved or cache.unsaved):
            return
        # On a full disk, everything stays marked for the next time.
        with contextlib.suppress(sqlite3.Error):
            with db:
                db.execute("BEGIN")
                for path in tree.unsaved:
                    if folder := tree.folders.get(path):
                        record = (folder.listed, list(folder.files.values()), list(folder.folders))
                        db.execute("REPLACE INTO folders VALUES (?, ?)", (path, encode(record)))
                    else:
                        db.execute("DELETE FROM folders WHERE path = ?", (path,))
                for path in cache.unsaved:
                    if cached := cache.lasting(path):
                        row = encode((cached.entry, cached.blob, cached.settled))
                        db.execute("REPLACE INTO contents VALUES (?, ?)", (path, row))
                    else:
                        db.execute("DELETE FROM contents WHERE path = ?", (path,))
            tree.unsaved.clear()
            cache.unsaved.clear()

    def close(self) -> None:
        if self._db:
            self._db.close()
            self._db = None
