"""The journal: unsent changes, the batch in flight, what follows commits, and attributes.

It is SQLite in WAL mode. A commit survives the daemon's death at once, and a power cut after
`harden`.
"""

import contextlib
import errno
import logging
import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
from msgspec.structs import replace

from brainfs.engine.data.agreed import FolderRows, PathState, Swap
from brainfs.engine.data.blobs import Blob, BlobPool
from brainfs.engine.data.rollback import Rollback
from brainfs.engine.journal.followups import Followup
from brainfs.engine.journal.records import Attr, Change
from brainfs.engine.journal.steps import Step
from brainfs.engine.journal.upgrading import upgraded, upgraded_change
from brainfs.stores.base import MIB
from brainfs.stores.interface import Bookmark
from brainfs.system.files import sync
from brainfs.system.sqlite import (
    Corrupt,
    NewerFormat,
    format_of,
    is_corruption,
    open_database,
    primary_code,
)

log = logging.getLogger(__name__)

FORMAT = 4
_NAME = "journal.db"
_TALLY = "journal.count"
_WITNESS = "journal.home"
# Each `close` writes a few pages to the log, and each checkpoint keeps a program waiting for the
# disk. So the pages of a new journal are small, and the log grows to this many bytes.
_LOG_SIZE = 8 * MIB
_SETTINGS = "PRAGMA page_size = 2048; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL"
# Format 2 adds a table to format 1, and format 3 the tables of an attached folder. `upgrading` has
# the rest of the migration.
_SCHEMA = """
BEGIN;
CREATE TABLE IF NOT EXISTS changes (path TEXT PRIMARY KEY, record BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS attrs (path TEXT PRIMARY KEY, record BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS meta (path TEXT PRIMARY KEY, record BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS followups (path TEXT PRIMARY KEY, record BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS agreed (path TEXT PRIMARY KEY, record BLOB NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS swaps (path TEXT PRIMARY KEY, record BLOB NOT NULL) WITHOUT ROWID;
"""


class StateError(Exception):
    """The state folder cannot be used, and has been left as it is."""


@dataclass
class Saved:
    """What a journal held when it was opened."""

    changes: dict[str, Change] = field(default_factory=dict)
    attrs: dict[str, Attr] = field(default_factory=dict)
    flight: list[Step] = field(default_factory=list)
    followups: dict[str, Followup] = field(default_factory=dict)
    # The brain that this state belongs to, once it has been mounted.
    identity: str | None = None
    agreed: dict[str, PathState] = field(default_factory=dict)
    swaps: dict[str, Swap] = field(default_factory=dict)
    rollback: Rollback | None = None
    # The latest state of the store that was seen, as a `Bookmark` names it.
    position: str = ""
    # What tells the journal's own files from copies of them.
    home: str = ""


def damaged_journals(folder: Path) -> list[Path]:
    return sorted(folder.glob("damaged-*"))


class Journal:
    """Keeps what is unsent on the disk. Each `write` is stored whole or not at all."""

    def __init__(self, folder: Path) -> None:
        """Open or make the journal in `folder`. A damaged one is moved aside with its blobs."""
        self.folder = folder
        self._along: Mapping[str, Mapping[str, object]] = {}
        # By table and key, the encoded rows that go into the next transaction.
        self._waiting: dict[tuple[str, str], bytes | None] = {}
        self._may_wait = False
        self._bookmark: Bookmark | None = None
        self._encoder = msgspec.json.Encoder(enc_hook=BlobPool.encode)
        try:
            self.saved = self._open()
        except (sqlite3.DatabaseError, msgspec.DecodeError, TypeError, UnicodeDecodeError) as error:
            # A `TypeError` is a record that is neither bytes nor text.
            if not (is_corruption(error) or isinstance(error, TypeError)):
                raise StateError(f"cannot use {folder / _NAME}: {error}") from None
            self._set_aside(error)
            self.saved = self._open()
        self._tally = os.open(folder / _TALLY, os.O_RDWR | os.O_CREAT, 0o600)
        tally = os.pread(self._tally, 20, 0)
        # SQLite drops a damaged end of its log without a word. The count beside it tells.
        if tally.isdigit() and int(tally) > self._commits:
            self._keep_remains(int(tally) - self._commits)
        self._count()
        self._upgrade_links()
        with contextlib.suppress(OSError):
            self._check_home()

    def _check_home(self) -> None:
        """No copy has its original's ctime and inode. What a copy holds may have been sent."""
        saved, witness = self.saved, self.folder / _WITNESS
        if not witness.exists():
            witness.touch(0o600)
        home = f"{witness.stat().st_ctime_ns} {(self.folder / _NAME).stat().st_ino}"
        if home == saved.home:
            return
        if saved.home:
            for path, change in saved.changes.items():
                saved.changes[path] = replace(
                    change, in_doubt=change.data.size if change.data else 0
                )
            if root := saved.agreed.get(""):
                saved.agreed[""] = replace(root, in_doubt=True)
        agreed = {"": saved.agreed.get("")}
        self._write({"changes": saved.changes, "agreed": agreed, "meta": {"home": home}})

    def _upgrade_links(self) -> None:
        """Format 1 kept a symlink as a change whose content is its target."""
        saved = self.saved
        links: dict[str, Attr] = {}
        for path, attr in saved.attrs.items():
            change = saved.changes.get(path)
            if attr.symlink and change and change.data and change.data.intact():
                links[path] = replace(
                    attr, symlink=False, target=change.data.whole(), sharing="private"
                )
        self.write(dict.fromkeys(links), links)
        saved.attrs |= links
        saved.changes = {
            path: change for path, change in saved.changes.items() if path not in links
        }

    @staticmethod
    def exists(folder: Path) -> bool:
        return (folder / _NAME).exists()

    def _open(self) -> Saved:
        self.pool = BlobPool(self.folder / "blobs")
        path = self.folder / _NAME
        wal = path.with_name(f"{_NAME}-wal")
        if not _has_bytes(path):
            if os.listdir(self.pool.folder) or _has_bytes(wal):
                raise Corrupt("it is empty, yet it had contents")
        else:
            with path.open("rb") as file:
                if file.read(16) != b"SQLite format 3\0":
                    raise Corrupt("it is not a database")
        try:
            self._db = db = open_database(path, FORMAT)
        except NewerFormat as error:
            raise StateError(error) from None
        db.executescript(_SETTINGS)
        page_size = db.execute("PRAGMA page_size").fetchone()[0]
        db.execute(f"PRAGMA wal_autocheckpoint = {_LOG_SIZE // page_size}")
        if format_of(db) < FORMAT:
            _upgrade(db)
        if (verdict := db.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
            raise Corrupt(verdict)
        changes = msgspec.json.Decoder(Change, dec_hook=self.pool.decode)
        attrs = msgspec.json.Decoder(Attr)
        followup_of = msgspec.json.Decoder(Followup, dec_hook=self.pool.decode).decode
        followups = [(key, followup_of(row)) for key, row in db.execute("SELECT * FROM followups")]
        state_of = msgspec.json.Decoder(PathState, dec_hook=self.pool.decode).decode
        swap_of = msgspec.json.Decoder(Swap, dec_hook=self.pool.decode).decode
        meta = dict(db.execute("SELECT * FROM meta"))
        self._commits = msgspec.json.decode(meta.get("commits", b"0"), type=int)
        return Saved(
            {path: changes.decode(row) for path, row in db.execute("SELECT * FROM changes")},
            {path: attrs.decode(row) for path, row in db.execute("SELECT * FROM attrs")},
            msgspec.json.decode(
                meta.get("flight", b"[]"), type=list[Step], dec_hook=self.pool.decode
            ),
            dict(sorted(followups, key=lambda pair: pair[1].since)),
            msgspec.json.decode(meta.get("identity", b"null"), type=str | None),
            {path: state_of(row) for path, row in db.execute("SELECT * FROM agreed")},
            {name: swap_of(row) for name, row in db.execute("SELECT * FROM swaps")},
            msgspec.json.decode(
                meta.get("rollback", b"null"), type=Rollback | None, dec_hook=self.pool.decode
            ),
            msgspec.json.decode(meta.get("position", b'""'), type=str),
            msgspec.json.decode(meta.get("home", b'""'), type=str),
        )

    def _new_aside(self) -> Path:
        stamp = time.strftime("%Y%m%dT%H%M%S")
        return Path(tempfile.mkdtemp(prefix=f"damaged-{stamp}-", dir=self.folder))

    def _keep_remains(self, lost: int) -> None:
        """The journal goes on, but blobs that only its lost end named would be collected."""
        aside = self._new_aside()
        shutil.copytree(self.pool.folder, aside / "blobs", copy_function=os.link)
        log.error("the journal is damaged (%d entries are lost); see %s", lost, aside)

    def _count(self) -> None:
        with contextlib.suppress(OSError):
            os.pwrite(self._tally, b"%020d" % self._commits, 0)

    def _set_aside(self, error: Exception) -> None:
        aside = self._new_aside()
        for name in ("blobs", _TALLY, f"{_NAME}-wal", f"{_NAME}-shm", _NAME):
            if (self.folder / name).exists():
                (self.folder / name).rename(aside / name)
        log.error("the journal is damaged (%s); it is kept in %s", error, aside)

    def write(
        self,
        changes: Mapping[str, Change | None],
        attrs: Mapping[str, Attr | None],
        flight: Sequence[Step] | None = None,
        followups: Mapping[str, Followup | None] | None = None,
    ) -> None:
        """Store all of it or, with an `OSError`, none of it."""
        meta = {} if flight is None else {"flight": flight or None}
        self._write(
            {"changes": changes, "attrs": attrs, "meta": meta, "followups": followups or {}}
        )

    def claim(self, identity: str) -> None:
        # A journal that has been emptied for another brain has no identity.
        other = dict.fromkeys(() if self.saved.identity else ("position", "rollback"))
        self._write({"meta": {"identity": identity, **other}})

    def keep(self, bookmark: Bookmark) -> None:
        """Give it the last run's position. From now on, each entry has the latest."""
        bookmark.position = self.saved.position or bookmark.position
        self._bookmark = bookmark

    def write_position(self) -> None:
        if self._bookmark and self._bookmark.position != self.saved.position:
            self._write({"meta": {"position": self._bookmark.position}})

    def write_rollback(self, rollback: Rollback | None) -> None:
        self._write({"meta": {"rollback": rollback}})

    @contextlib.contextmanager
    def along_with(self, rows: FolderRows, *, may_wait: bool = False) -> Iterator[None]:
        """`rows` join the next transaction, or get their own if the block makes none.

        One that `may_wait` is stored with the next that may not, so no later one is without it.
        """
        self._along, self._may_wait = rows._asdict(), may_wait
        try:
            yield
            self._write({})
        finally:
            self._along, self._may_wait = {}, False

    def _write(self, tables: Mapping[str, Mapping[str, object]]) -> None:
        tables, self._along = {**tables, **self._along}, {}
        db, encode = self._db, self._encoder.encode
        rows = {
            (table, key): None if record is None else encode(record)
            for table, records in tables.items()
            for key, record in records.items()
        }
        if self._may_wait:
            self._waiting |= rows
            return
        if not (rows := self._waiting | rows):
            return
        position = self._bookmark.position if self._bookmark else self.saved.position
        if position != self.saved.position:
            rows["meta", "position"] = encode(position)
        try:
            db.execute("BEGIN")
            for (table, key), row in rows.items():
                if row is None:
                    db.execute(f"DELETE FROM {table} WHERE path = ?", (key,))
                else:
                    db.execute(f"REPLACE INTO {table} VALUES (?, ?)", (key, row))
            db.execute("REPLACE INTO meta VALUES ('commits', ?)", (b"%d" % (self._commits + 1),))
            db.execute("COMMIT")
            self._commits += 1
            self.saved.position, self._waiting = position, {}
            self._count()
        except sqlite3.Error as error:
            code = errno.ENOSPC if primary_code(error) == sqlite3.SQLITE_FULL else errno.EIO
            raise OSError(code, f"cannot write the journal: {error}") from None
        finally:
            if db.in_transaction:
                db.rollback()

    def harden(self, blobs: Iterable[Blob] = ()) -> None:
        """Force the journal and `blobs` onto the disk. Blocks, and may run in a thread."""
        files = [blob.file.path for blob in blobs if blob.file]
        # Not the database itself: closing it here would drop SQLite's locks on it.
        log_file = f"{self.folder}/{_NAME}-wal"
        for path in (*files, self.pool.folder, log_file):
            if os.path.exists(path):
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    sync(descriptor, more_follow=path != log_file)
                finally:
                    os.close(descriptor)

    def close(self) -> None:
        self._db.close()
        os.close(self._tally)


def _upgrade(db: sqlite3.Connection) -> None:
    """Make the tables of a new journal, or bring an earlier one up to date, in one transaction."""
    try:
        db.executescript(_SCHEMA)
        meta, followups = (dict(db.execute(f"SELECT * FROM {t}")) for t in ("meta", "followups"))
        flight, followups = upgraded(meta.get("flight", b"[]"), followups)
        db.execute("DELETE FROM followups")
        db.executemany("INSERT INTO followups VALUES (?, ?)", followups.items())
        db.execute("REPLACE INTO meta VALUES ('flight', ?)", (flight,))
        changes = [
            (path, upgraded_change(row)) for path, row in db.execute("SELECT * FROM changes")
        ]
        db.executemany("REPLACE INTO changes VALUES (?, ?)", changes)
        db.execute(f"PRAGMA user_version = {FORMAT}")
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.rollback()


def _has_bytes(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0
