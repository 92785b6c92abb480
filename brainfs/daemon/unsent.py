"""What a journal holds that its brain lacks."""

import contextlib
import sqlite3
from pathlib import Path
from typing import Any

import msgspec

from brainfs.engine.data.blobs import Blob
from brainfs.engine.data.settings import Settings
from brainfs.engine.journal.database import FORMAT, Saved
from brainfs.engine.journal.followups import Displacement, Followup, Unreviewed
from brainfs.engine.journal.overlay import may_be_shared_memory
from brainfs.engine.journal.records import Attr, Change
from brainfs.engine.journal.steps import Step
from brainfs.engine.journal.upgrading import upgraded
from brainfs.system.sqlite import NewerFormat, format_of, open_database


def unsent_paths(saved: Saved, settings: Settings) -> list[str]:
    """The paths with a change, a link or a mode to send, or with a commit still to be checked."""
    paths = {c.path for c in saved.changes.values() if not c.is_noop and not _is_local(c, settings)}
    paths.update(step.target for step in saved.flight)
    paths.update(
        path
        for path, attr in saved.attrs.items()
        if attr.sharing == "unshared" and not attr.special and not settings.has_local_name(path)
    )
    for followup in saved.followups.values():
        if isinstance(followup, Unreviewed):
            paths.update(step.target for step in followup.steps)
        elif isinstance(followup, Displacement):
            paths.add(followup.path)
    return sorted(paths)


def _is_local(change: Change, settings: Settings) -> bool:
    """An editor's swap or lock file, or what SQLite makes just to read a database."""
    if change.base or change.origin not in (None, change.path):
        return False
    is_empty_log = change.path.endswith("-wal") and not (change.data and change.data.size)
    return settings.has_local_name(change.path) or may_be_shared_memory(change) or is_empty_log


def peek(journal: Path) -> Saved:
    """Read what `unsent_paths` needs of a journal, without upgrading or mending it.

    Its blobs have only their sizes. Raises `ValueError` if it is damaged, or from a newer brainfs.
    """

    def decode(record: bytes, kind: Any) -> Any:
        return msgspec.json.decode(record, type=kind, dec_hook=lambda _, b: Blob(None, b[1], b[2]))

    def table(name: str) -> dict[str, bytes]:
        is_there = db.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (name,)).fetchone()
        return dict(db.execute(f"SELECT * FROM {name}")) if is_there else {}

    if not journal.stat().st_size:  # SQLite would take it for a new one, and delete its log.
        if any(journal.parent.glob("blobs/*")):
            raise ValueError("it is empty, yet it had contents")
        return Saved()
    try:
        with contextlib.closing(open_database(journal, FORMAT, read_only=True)) as db:
            meta, followups = table("meta"), table("followups")
            if format_of(db) < FORMAT:
                meta["flight"], followups = upgraded(meta.get("flight", b"[]"), followups)
            return Saved(
                {path: decode(row, Change) for path, row in table("changes").items()},
                {p: decode(row, Attr) for p, row in table("attrs").items() if b"unshared" in row},
                decode(meta.get("flight", b"[]"), list[Step]),
                {key: decode(row, Followup) for key, row in followups.items()},
                decode(meta.get("identity", b"null"), str | None),
            )
    except NewerFormat:
        raise ValueError("it is from a newer brainfs") from None
    except (sqlite3.Error, msgspec.DecodeError, TypeError, LookupError) as error:
        raise ValueError(str(error)) from None
