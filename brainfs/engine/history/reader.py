"""Questions to the history. Every call blocks."""

import sqlite3
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

from brainfs.engine.data.past import Mode
from brainfs.engine.history.database import meta
from brainfs.engine.history.records import (
    NO_FILE,
    UNSEEN,
    Action,
    ContentRef,
    Kind,
    NonFile,
    PastVersion,
    Trace,
)
from brainfs.engine.history.writer import decode_entry
from brainfs.stores.base import Entry

END = 2**62
_VERSIONS = """
SELECT v.id, p.path, time, action, here, v.stream, v.size, old_stream, old_size, o.path,
    b.author, b.reason, a.author, on_server IS NOT NULL
FROM paths p JOIN versions v ON v.path = p.id
LEFT JOIN paths o ON o.id = v.other LEFT JOIN bylines b ON b.id = v.byline
LEFT JOIN bylines a
    ON here AND a.id = coalesce(v.alias, (SELECT value FROM meta WHERE name = 'alias'))
"""
_TRACES = """
SELECT t.id, p.path, time, action, 1, t.stream, t.size, 0, 0, NULL, NULL, NULL, NULL, 0
FROM traces t JOIN paths p ON p.id = t.path
"""
_LAST_UNTIL = (
    "v.id = (SELECT id FROM versions WHERE path = p.id AND time <= ? ORDER BY time DESC LIMIT 1)"
)
_WITHIN = "(p.path = ? OR p.path > ? AND p.path < ?)"
# Sorts after every path.
_LAST = "\U0010ffff" * 2
_SEGMENTS = 200


class Heads(NamedTuple):
    """Where the last run left off."""

    # Each path that it knows, with the file that the store had there.
    entries: dict[str, Entry | None]
    without_bytes: set[str]
    unsent: set[str]
    # The whole brain has been listed, so a file that history lacks is a new one.
    complete: bool
    watched_until: int
    nonfiles: list[NonFile]


class Segment(NamedTuple):
    """A name that a file had, and from when until when."""

    path: str
    start: int
    end: int


def _version(row: Sequence[Any]) -> PastVersion:
    number, path, time, action, here = row[:5]
    contents = ContentRef(*row[5:7]), ContentRef(*row[7:9])
    rest = *contents, row[9], row[10] or None, row[11] or None, row[12], bool(row[13])
    return PastVersion(number, path, time, Action(action), bool(here), *rest)


def below(folder: str) -> tuple[str, str]:
    """The range of the paths below `folder`. "0" is the character after "/"."""
    return (f"{folder}/", f"{folder}0") if folder else ("", _LAST)


class Reader:
    """Reads versions, modes and links by path and time. It changes nothing."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def _select(self, rest: str, *values: object) -> Iterator[PastVersion]:
        return map(_version, self._db.execute(f"{_VERSIONS} WHERE {rest}", values))

    def heads(self) -> Heads:
        db = self._db
        rows = db.execute("SELECT path, entry, stream, unsent FROM paths").fetchall()
        appended = db.execute("SELECT path FROM paths WHERE id IN (SELECT path FROM appends)")
        return Heads(
            {path: entry and decode_entry(entry) for path, entry, _, _ in rows},
            {path for path, _, stream, _ in rows if stream == UNSEEN} | {p for (p,) in appended},
            {path for path, _, _, unsent in rows if unsent},
            bool(meta(db, "complete")),
            meta(db, "watched") or self.horizon(),
            [states[-1] for states in self.nonfiles("").values()],
        )

    def horizon(self) -> int:
        """The earliest moment that history knows."""
        return meta(self._db, "horizon")

    def meta(self, name: str) -> int:
        return meta(self._db, name)

    def digests(self, contents: Collection[ContentRef]) -> dict[ContentRef, bytes]:
        """Of those that are kept."""
        streams = ",".join(str(content.stream) for content in contents)
        rows = self._db.execute(f"SELECT * FROM digests WHERE stream IN ({streams or 'NULL'})")
        return {ContentRef(*row[1:]): row[0] for row in rows if row[1:] in contents}

    def tags(self, after: int, most: int) -> dict[int, str]:
        """Those of the versions that `after` gives, where they are known."""
        query = "SELECT id, coalesce(tag, '') FROM versions WHERE id > ? ORDER BY id LIMIT ?"
        return dict(self._db.execute(query, (after, most)))

    def last_id(self) -> int:
        return int(self._db.execute("SELECT coalesce(max(id), 0) FROM versions").fetchone()[0])

    def versions(self, ids: Sequence[int]) -> list[PastVersion]:
        """The versions and traces that have these numbers."""
        marks = ",".join("?" * len(ids))
        traces = map(_version, self._db.execute(f"{_TRACES} WHERE t.id IN ({marks})", ids))
        found = {v.id: v for v in (*self._select(f"v.id IN ({marks})", *ids), *traces)}
        return [found[number] for number in ids if number in found]

    def written(self, version: PastVersion) -> list[int]:
        """The traces of the saves that were merged into `version`."""
        rest = f"WHERE p.path = ? AND version = ? AND action = {Action.WRITTEN:d} ORDER BY t.id"
        return [row[0] for row in self._db.execute(f"{_TRACES} {rest}", (version.path, version.id))]

    def replaced(self, since: int) -> list[Trace]:
        """The traces whose words have not come back, oldest first."""
        query = f"""
        SELECT t.id, p.path, t.time, t.stream, t.size, coalesce(k.stream, 0), coalesce(k.size, 0)
        FROM traces t CROSS JOIN paths p ON p.id = t.path
        LEFT JOIN traces k ON k.path = t.path AND k.version = t.id AND k.action = {Action.KNOWN:d}
        WHERE t.action = {Action.REPLACED:d} AND t.version IS NULL AND t.time >= ?
        AND NOT EXISTS (
            SELECT 1 FROM versions v WHERE v.path = t.path AND v.stream = t.stream
            AND v.size = t.size AND v.stream > 0
            AND v.time >= (
                SELECT min(time) FROM versions WHERE path = t.path AND here AND id > t.id
            )
        ) ORDER BY t.id
        """
        return [
            Trace(row[0], row[1], row[2], ContentRef(*row[3:5]), ContentRef(*row[5:]))
            for row in self._db.execute(query, (since,))
        ]

    def deletions(self) -> list[PastVersion]:
        """All of them, oldest first."""
        return list(self._select(f"action = {Action.DELETE:d} ORDER BY time"))

    def creations(self, start: int, end: int) -> list[PastVersion]:
        return list(
            self._select(f"action = {Action.CREATE:d} AND time BETWEEN ? AND ?", start, end)
        )

    def count_files(self, moment: int, most: int) -> int:
        """How many files there were at a time, up to `most`."""
        files = f"SELECT 1 FROM paths p, versions v WHERE {_LAST_UNTIL} AND v.stream LIMIT ?"
        return int(
            self._db.execute(f"SELECT count(*) FROM ({files})", (moment, most)).fetchone()[0]
        )

    def after(self, number: int, most: int) -> list[PastVersion]:
        """The versions that were recorded after this one, in that order."""
        return list(self._select("v.id > ? ORDER BY v.id LIMIT ?", number, most))

    def last(self, path: str, until: int = END) -> PastVersion | None:
        """The version that `path` had at a time, which may be its deletion."""
        return next(self._select(f"p.path = ? AND {_LAST_UNTIL}", path, until), None)

    def first(self, path: str) -> PastVersion | None:
        return next(self._select("p.path = ? ORDER BY time LIMIT 1", path), None)

    def tree(self, path: str, until: int = END) -> dict[str, PastVersion]:
        """The last version of `path`, and of each path below it."""
        rest = f"{_WITHIN} AND {_LAST_UNTIL} ORDER BY p.path"
        return {v.path: v for v in self._select(rest, path, *below(path), until)}

    def first_file(self, start: str, end: str, until: int) -> PastVersion | None:
        """The first file in a range of paths that existed at a time."""
        rest = f"p.path > ? AND p.path < ? AND {_LAST_UNTIL} AND v.stream ORDER BY p.path LIMIT 1"
        return next(self._select(rest, start, end, until), None)

    def lineage(self, path: str) -> list[Segment]:
        """The names under which `path` and the files that were renamed to it have their past."""
        segments = [Segment(path, -1, END)]
        for name, start, end in segments:  # Also visits the segments added here.
            renames = f"p.path = ? AND action = {Action.RENAME:d} AND time > ? AND time <= ?"
            for rename in list(self._select(renames, name, start, end)):
                moved = self.other_half(rename)
                if moved and len(segments) < _SEGMENTS:
                    segment = Segment(moved.path, self._begun(moved), moved.time - 1)
                    segments += [segment] * (segment not in segments)
        return segments

    def other_half(self, half: PastVersion) -> PastVersion | None:
        """A rename has one version under the old name, and one under the new."""
        action = Action.MOVED if half.action is Action.RENAME else Action.RENAME
        rest = "p.path = ? AND action = ? AND o.path = ? ORDER BY abs(time - ?) LIMIT 1"
        return next(self._select(rest, half.other, action, half.path, half.time), None)

    def following(self, version: PastVersion) -> PastVersion | None:
        """The next version of the same path."""
        rest = "p.path = ? AND time > ? ORDER BY time LIMIT 1"
        return next(self._select(rest, version.path, version.time), None)

    def before(self, version: PastVersion) -> PastVersion | None:
        """The previous version of the same path."""
        return self.last(version.path, version.time - 1)

    def bypassed_by(self, version: PastVersion) -> list[PastVersion]:
        """The saves here that were still unsent when `version` was made elsewhere, newest first.

        It does not build on them. Their changes are in the later version that merged them.
        """
        saves, one = [], None if version.here else self.before(version)
        while one and one.may_be_unsent:
            if not version.is_logged and one.content == version.replaced:
                break
            saves.append(one)
            one = self.before(one)
        return saves if version.is_logged or content_of(one) == version.replaced else []

    def _begun(self, version: PastVersion) -> int:
        """When the name of `version` was last without a file before it."""
        rest = "p.path = ? AND time < ? AND NOT v.stream ORDER BY time DESC LIMIT 1"
        gone = next(self._select(rest, version.path, version.time), None)
        return gone.time if gone else -1

    def changes(self, path: str, since: int = -1) -> list[int]:
        """The ids of the changes to `path` and below it, newest first. A rename counts once."""
        select = (
            "SELECT time, v.id FROM paths p JOIN versions v ON v.path = p.id "
            "LEFT JOIN paths o ON o.id = v.other WHERE action AND time >= :since "
            f"AND NOT (action = {Action.MOVED:d} AND "
            "(o.path = :top OR o.path > :low AND o.path < :high))"
        )
        low, high = below(path)
        values = {"since": since, "top": path, "low": low, "high": high}
        rows = self._db.execute(f"{select} AND p.path > :low AND p.path < :high", values).fetchall()
        for name, start, end in self.lineage(path) if path else ():
            within = values | {"name": name, "start": start, "end": end}
            query = f"{select} AND p.path = :name AND time > :start AND time <= :end"
            rows += self._db.execute(query, within)
        return [number for _, number in sorted(set(rows), reverse=True)]

    def earlier(self, path: str) -> Iterator[PastVersion]:
        """The versions of the file at `path`, newest first, under its former names too."""
        name, until = path, END
        while version := self.last(name, until):
            yield version
            until = version.time - 1
            is_plain = version.action is Action.RENAME and not version.replaced.exists
            if is_plain and (moved := self.other_half(version)):
                name, until = moved.path, min(moved.time - 1, until)

    def had(self, path: str, digest: bytes, counts: Callable[[str], bool]) -> bool:
        """Whether the file at `path` has had a content, under any of its names that `counts`."""
        query = "SELECT stream, size FROM digests WHERE digest = ?"
        content = self._db.execute(query, (digest,)).fetchone()
        where = (
            "path = (SELECT id FROM paths WHERE path = ?1) AND time > ?2 AND time <= ?3 "
            "AND stream = ?4 AND size = ?5"
        )
        query = f"SELECT 1 FROM versions WHERE {where} UNION SELECT 1 FROM traces WHERE {where}"
        return bool(content) and any(
            self._db.execute(query, (*segment, *content)).fetchall()
            for segment in self.lineage(path)
            if counts(segment.path)
        )

    def mode(self, path: str, until: int) -> Mode | None:
        """The mode that `path` had at a time. Its first known one holds for all earlier times."""
        row = self._db.execute(
            "SELECT bits, uid, gid FROM modes WHERE path = (SELECT id FROM paths WHERE path = ?1) "
            "ORDER BY time > ?2, abs(time - ?2) LIMIT 1",
            (path, until),
        ).fetchone()
        return Mode(*row) if row else None

    def modes(self, top: str, since: int) -> dict[str, list[Mode]]:
        """The modes that paths at or below `top` were given after a time, oldest first."""
        modes: dict[str, list[Mode]] = {}
        for path, *mode in self._db.execute(
            f"SELECT p.path, bits, uid, gid FROM paths p JOIN modes m ON m.path = p.id "
            f"WHERE {_WITHIN} AND time > ? ORDER BY time",
            (top, *below(top), since),
        ):
            modes.setdefault(path, []).append(Mode(*mode))
        return modes

    def nonfiles(self, top: str, until: int = END) -> dict[str, list[NonFile]]:
        """The states of each link and empty folder at or below `top`, oldest first."""
        states: dict[str, list[NonFile]] = {}
        for path, time, kind, target, here in self._db.execute(
            "SELECT p.path, time, kind, target, here FROM nonfiles n CROSS JOIN paths p "
            f"ON n.path = p.id WHERE {_WITHIN} AND time <= ? ORDER BY p.path, time",
            (top, *below(top), until),
        ):
            states.setdefault(path, []).append(NonFile(path, time, Kind(kind), target, bool(here)))
        return states


def content_of(version: PastVersion | None) -> ContentRef:
    return version.content if version else NO_FILE
