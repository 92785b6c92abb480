"""The files and versions that the branch's commits make, in SQLite.

Git has no time for a file, and finds a path's past only by reading every commit. So each commit is
read once, into this index. All of it can be made again from the copy.
"""

import hashlib
import json
import re
import secrets
import sqlite3
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from brainfs.stores import sidecar
from brainfs.stores.base import Entry
from brainfs.stores.errors import Invalid
from brainfs.stores.git import message
from brainfs.stores.git.copy import ABSENT, EXECUTABLE, LINK, PLAIN, Commit, Copy, Node
from brainfs.stores.past import Happening
from brainfs.stores.paths import MAX_PATH, SIDECAR, check_path, is_below, is_reserved

# The mode here of what is left as it is: a submodule, or a path that no brain may have.
FOREIGN = 1
FILES = (PLAIN, EXECUTABLE)
_HOUR = 3600
_LONGEST_NAME = 300
# File systems ignore these in a name, so git refuses each such spelling of `.git`.
_IGNORED = re.compile("[\u200c-\u200f\u202a-\u202e\u206a-\u206f\ufeff]")
_DOT_GIT = re.compile(r"(^|/)(\.git|git~1)[. ]*($|[/:])", re.IGNORECASE)
_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA journal_size_limit = 4194304;
CREATE TABLE IF NOT EXISTS state (name PRIMARY KEY, value);
CREATE TABLE IF NOT EXISTS commits (id PRIMARY KEY, mtime, key, raced, time) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_key ON commits (key);
CREATE TABLE IF NOT EXISTS versions (
    number INTEGER PRIMARY KEY, path, action, blob, size, mtime, made_by, time, author, reason,
    other, earlier
);
CREATE INDEX IF NOT EXISTS by_commit ON versions (made_by);
CREATE TABLE IF NOT EXISTS tree (
    path PRIMARY KEY, mode, blob, target, version, since
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_mode ON tree (mode);
"""
_PRESENT = "SELECT v.* FROM tree t JOIN versions v ON number = version"


class Version(NamedTuple):
    """What one commit did to one file. Times are in microseconds."""

    number: int | None
    path: str
    action: Happening
    # It is empty if the file has gone.
    blob: str
    size: int
    mtime: int
    made_by: str
    time: int
    author: str
    reason: str
    # The other name of a rename, and the blob that an edit has replaced.
    other: str | None = None
    earlier: str = ""

    @property
    def tag(self) -> str:
        return f"{self.blob}.{self.made_by[:8]}"

    @property
    def entry(self) -> Entry:
        return Entry(self.path, self.size, self.mtime * 1000, tag=self.tag)


def is_gits_own(path: str) -> bool:
    if path.isascii() and "git" not in path.lower():
        return False
    return bool(_DOT_GIT.search(_IGNORED.sub("", path)))


def _admitted(raw: bytes, node: Node) -> tuple[str, Node]:
    """A remote's tree can hold any name, such as `..` or `.git`."""
    path = raw.decode(errors="backslashreplace")
    try:
        check_path(path)
        is_fit = not (is_gits_own(path) or is_reserved(path) or is_below(path, SIDECAR))
    except Invalid:
        is_fit = False
    modes = FILES if path == SIDECAR else (*FILES, LINK)
    if node.mode == ABSENT:
        return path, Node(ABSENT)
    return path, node if is_fit and node.mode in modes else Node(FOREIGN)


class Index:
    """Its `_brainfs.jsonl` is the one in git, with a line for each link and executable added."""

    def __init__(self, file: Path) -> None:
        self._db = sqlite3.connect(file)
        self._db.executescript(_SCHEMA)

    def close(self) -> None:
        self._db.close()

    def _get(self, name: str) -> str:
        row = self._db.execute("SELECT value FROM state WHERE name = ?", (name,)).fetchone()
        return str(row[0]) if row else ""

    def _set(self, **values: object) -> None:
        self._db.executemany("REPLACE INTO state VALUES (?, ?)", values.items())

    @property
    def head(self) -> str:
        return self._get("head")

    @property
    def history(self) -> int:
        """It changes when the versions are numbered anew."""
        return int(self._get("history") or 1)

    @property
    def forked(self) -> int:
        """The mtime of the last commit that was left when the branch last lost some."""
        return int(self._get("forked") or 0)

    def follows_loss(self, commit: str) -> bool | None:
        """Whether it came after the branch last lost some. None unless a loss has left any."""
        left = int(self._get("left") or 0)
        return (self.mtime_of(commit) or 0) > left if left else None

    def sidecar(self, *, as_stored: bool = False) -> bytes:
        return self._get("stored" if as_stored else "shown").encode("latin-1")

    # The present.

    def node(self, path: str) -> Node:
        row = self._db.execute("SELECT mode, blob FROM tree WHERE path = ?", (path,)).fetchone()
        return Node(*row) if row else Node(ABSENT)

    def nodes_below(self, folder: str) -> dict[str, int]:
        query = "SELECT path, mode FROM tree WHERE path > ? AND path < ?"
        return dict(self._db.execute(query, (f"{folder}/", f"{folder}0")))

    def file(self, path: str) -> Version | None:
        return next(iter(self._versions(f"{_PRESENT} WHERE t.path = ?", path)), None)

    def files_at(self, paths: Iterable[str]) -> dict[str, Version]:
        query = f"{_PRESENT} WHERE t.path IN (SELECT value FROM json_each(?))"
        return {one.path: one for one in self._versions(query, json.dumps([*paths]))}

    def files(self, start: str, limit: int = -1, *, after: str = "") -> list[Entry]:
        """Those whose paths start with `start`, from `after` on."""
        query = f"{_PRESENT} WHERE t.path >= ? AND t.path < CAST(? AS TEXT) ORDER BY t.path LIMIT ?"
        found = self._versions(query, max(start, after), start.encode() + b"\xff", limit)
        return [version.entry for version in found]

    # The past.

    def _versions(self, query: str, *values: object) -> list[Version]:
        return [*map(Version._make, self._db.execute(query, values))]

    def since(self, number: int, limit: int = -1) -> list[Version]:
        return self._versions("SELECT * FROM versions WHERE number > ? LIMIT ?", number, limit)

    @property
    def last(self) -> int:
        return self._db.execute("SELECT max(number) FROM versions").fetchone()[0] or 0

    def mtime_of(self, commit: str) -> int | None:
        """None if the branch does not have it."""
        row = self._db.execute("SELECT mtime FROM commits WHERE id = ?", (commit,)).fetchone()
        return row[0] if row else None

    def commit_with(self, key: str) -> str | None:
        row = self._db.execute("SELECT id FROM commits WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def result_of(self, commit: str) -> dict[str, Entry]:
        """The versions that it made, and whose bytes its writer knows."""
        [raced] = self._db.execute("SELECT raced FROM commits WHERE id = ?", (commit,)).fetchone()
        unknown = {SIDECAR, *json.loads(raced)}
        made = self._versions("SELECT * FROM versions WHERE made_by = ?", commit)
        return {one.path: one.entry for one in made if one.blob and one.path not in unknown}

    def span(self) -> tuple[int, int]:
        """The mtimes of the first commit and of the last."""
        first = self._db.execute("SELECT min(mtime) FROM commits").fetchone()[0]
        return first or 0, self.mtime_of(self.head) or 0

    @property
    def horizon(self) -> int:
        """The commits from before this mtime have been dropped."""
        return int(self._get("horizon") or 0)

    def cut(self, horizon: int) -> list[str]:
        """Drop the commits before an mtime, and return the others.

        The versions that files had at that moment stay, with their numbers, times and authors.
        """
        horizon, last = min(horizon, self.span()[1]), self.last
        with self._db:
            self._db.execute("DELETE FROM commits WHERE mtime < ?", (horizon,))
            # The last stays too, or its number would be given out again.
            self._db.execute(
                "WITH early AS "
                "(SELECT * FROM versions WHERE made_by NOT IN (SELECT id FROM commits)) "
                "DELETE FROM versions WHERE number < ? AND number IN (SELECT number FROM early "
                "EXCEPT SELECT number FROM early WHERE blob != '' "
                "AND number IN (SELECT max(number) FROM early GROUP BY path))",
                (last,),
            )
            self._set(horizon=horizon)
        self._db.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE);")
        return [commit for (commit,) in self._db.execute("SELECT id FROM commits")]

    # Following the branch.

    async def advance(self, copy: Copy, head: str, *, is_child: bool = False) -> None:
        """Take in the commits up to `head`, all or none. If some were lost, start over."""
        start = fork = self.head
        if start and not is_child:
            fork = head and await copy.fork(start, head)
        commits = await copy.log(start if fork == start else "", head) if head else []
        changes = [dict(map(_admitted, c.changes, c.changes.values())) for c in commits]
        # Lines of work that were merged can leave a file otherwise than their last change did.
        tree = await copy.tree(head) if any(commit.is_merge for commit in commits) else None
        final = dict(map(_admitted, tree, tree.values())) if tree else {}
        nodes = {pair for some in (*changes, final) for pair in some.items() if pair[1].blob}
        sizes = await copy.sizes({node.blob for _, node in nodes})
        texts = await copy.read_many(
            {
                node.blob
                for path, node in nodes
                if (node.mode == LINK and sizes[node.blob] <= MAX_PATH)
                or (path == SIDECAR and sizes[node.blob] <= sidecar.LARGEST)
            }
        )
        with self._db:
            horizon = self.horizon
            if fork != start:
                self._start_over(fork)
            mtime = self.mtime_of(self.head) or 0
            waiting: dict[str, set[str]] = {}
            for commit, changed in zip(commits, changes, strict=True):
                # Each commit is later than the last, whatever the clock of its writer said.
                is_credible = commit.committed < time.time() + _HOUR
                mtime = max(commit.committed * 10**6 * is_credible, mtime + 1)
                authors: dict[str, str] = {}
                if tree is not None:
                    changed, authors = self._in_line(commit, changed, waiting)
                    if commit.id == head:
                        changed = self._differences(final)
                self._add(commit, mtime, changed, authors, sizes, texts)
            if commits:
                self._show_sidecar(commits[-1], mtime)
            if fork != start:  # A cut may have dropped the fork, or the way to it.
                query = "SELECT max(mtime) FROM commits WHERE id = ? OR mtime < ?"
                self._set(left=self._db.execute(query, (fork, horizon)).fetchone()[0] or 0)
            self._set(head=head)

    def _start_over(self, fork: str) -> None:
        forked = self.mtime_of(fork) or 0
        for table in ("state", "commits", "versions", "tree"):
            self._db.execute(f"DELETE FROM {table}")
        self._set(forked=forked)

    def _in_line(
        self, commit: Commit, changes: Mapping[str, Node], waiting: dict[str, set[str]]
    ) -> tuple[dict[str, Node], dict[str, str]]:
        """The changes that build on the latest versions, and those authors who are not its own.

        Any other change was made beside the latest version, and would seem to undo it. So it comes
        in with the merge, under its author's name unless several are `waiting` at that path.
        """
        replaced = {_admitted(*pair) for pair in commit.replaced}
        taken, authors = {}, {}
        for path, node in changes.items():
            now = self.node(path)
            if path == SIDECAR or now == node or (path, now) in replaced:
                taken[path] = node
                if commit.is_merge and len(names := waiting.pop(path, set())) == 1:
                    [authors[path]] = names
            elif not commit.is_merge:
                waiting.setdefault(path, set()).add(commit.author[:_LONGEST_NAME])
        return taken, authors

    def _differences(self, final: Mapping[str, Node]) -> dict[str, Node]:
        rows = self._db.execute("SELECT path, mode, blob FROM tree")
        now = {path: Node(mode, blob) for path, mode, blob in rows}
        gone = dict.fromkeys(now.keys() - final.keys(), Node(ABSENT))
        return gone | {path: node for path, node in final.items() if now.get(path) != node}

    def _add(
        self,
        commit: Commit,
        mtime: int,
        changes: dict[str, Node],
        authors: Mapping[str, str],
        sizes: Mapping[str, int],
        texts: Mapping[str, bytes],
    ) -> None:
        if not self._get("history"):
            self._set(history=secrets.randbits(56) + 2)
        key = next(iter(message.trailers(commit.message, message.KEY)), None)
        raced = json.dumps(message.trailers(commit.message, message.RACED))
        blank = self._blank(commit, mtime)
        row = commit.id, mtime, key, raced, blank.time
        self._db.execute("INSERT INTO commits VALUES (?, ?, ?, ?, ?)", row)
        if stored := changes.pop(SIDECAR, None):
            self._set(stored=texts.get(stored.blob, b"").decode("latin-1"))
        found = self.files_at(changes)
        before = {path: found[path] for path in changes if path in found}
        blobs = {path: node.blob for path, node in changes.items() if node.mode in FILES}
        versions = _versions(blank, before, blobs, sizes)
        if authors:
            versions = [one._replace(author=authors.get(one.path, one.author)) for one in versions]
        numbers = {path: old.number for path, old in before.items()} | self._insert(versions)
        self._place(changes, {path: numbers[path] for path in blobs}, texts, mtime)

    def _insert(self, versions: Sequence[Version]) -> dict[str, int | None]:
        query = f"INSERT INTO versions VALUES ({', '.join('?' * len(Version._fields))})"
        first = self.last + 1
        self._db.executemany(query, versions)
        return {one.path: number for number, one in enumerate(versions, first)}

    def _place(
        self,
        nodes: Mapping[str, Node],
        numbers: Mapping[str, int | None],
        texts: Mapping[str, bytes],
        mtime: int,
    ) -> None:
        """`since` is when the path got its mode, or its target."""
        rows = (
            (path, mode, blob, texts.get(blob) if mode == LINK else None, numbers.get(path), mtime)
            for path, (mode, blob) in nodes.items()
            if mode != ABSENT
        )
        since = "SELECT since FROM tree WHERE path = ?1 AND mode = ?2 AND target IS ?4"
        query = f"REPLACE INTO tree VALUES (?1, ?2, ?3, ?4, ?5, coalesce(({since}), ?6))"
        self._db.executemany(query, rows)
        gone = ((path,) for path, node in nodes.items() if node.mode == ABSENT)
        self._db.executemany("DELETE FROM tree WHERE path = ?", gone)

    def _show_sidecar(self, commit: Commit, mtime: int) -> None:
        query = "SELECT path, mode, target, since FROM tree WHERE mode IN (?, ?) ORDER BY path"
        own = {}
        for path, mode, target, since in self._db.execute(query, (LINK, EXECUTABLE)):
            entry = sidecar.SidecarEntry("link" if mode == LINK else "executable", target or b"")
            # At time zero, it gives way to whatever a mount states.
            own[path] = sidecar.line_of(path, entry, 0, since) + b"\n"
        text = sidecar.without(self.sidecar(as_stored=True), own) + b"".join(own.values())
        old, blob = self.file(SIDECAR), hashlib.sha256(text).hexdigest()
        if text == self.sidecar() and bool(old) == bool(text):
            return
        before, blobs = {SIDECAR: old} if old else {}, {SIDECAR: blob} if text else {}
        blank = self._blank(commit, mtime)
        numbers = self._insert(_versions(blank, before, blobs, {blob: len(text)}))
        self._place({SIDECAR: Node(PLAIN if text else ABSENT, blob)}, numbers, {}, mtime)
        self._set(shown=text.decode("latin-1"))

    def _blank(self, commit: Commit, mtime: int) -> Version:
        """Its time is after its parents', since git has only seconds, and believes any clock."""
        query = "SELECT time + 1 FROM commits WHERE id = ?"
        after = (row[0] for one in commit.parents for row in self._db.execute(query, (one,)))
        when = min(max(commit.authored * 10**6, 0, *after), mtime)
        author, reason = commit.author[:_LONGEST_NAME], message.reason_of(commit.message)
        return Version(None, "", "delete", "", 0, mtime, commit.id, when, author, reason)


def _versions(
    blank: Version,
    before: Mapping[str, Version],
    blobs: Mapping[str, str],
    sizes: Mapping[str, int],
) -> Sequence[Version]:
    """What a commit did, given the files at the paths that it changed, before it and after.

    Bytes that leave one path and arrive at another have been moved, and keep their time.
    """
    gone = {path: blank._replace(path=path) for path in before if path not in blobs}
    sources: dict[str, list[Version]] = {}
    for path in reversed(gone):
        sources.setdefault(before[path].blob, []).append(before[path])
    made = []
    for path, blob in blobs.items():
        new, old = Version(None, path, "create", blob, sizes[blob], *blank[5:]), before.get(path)
        if old and old.blob == blob:
            continue
        if sources.get(blob):
            source = sources[blob].pop()
            gone[source.path] = blank._replace(path=source.path, action="moved", other=path)
            made.append(new._replace(action="rename", other=source.path, mtime=source.mtime))
        elif old:
            made.append(new._replace(action="edit", earlier=old.blob))
        else:
            made.append(new)
    return [*gone.values(), *made]
