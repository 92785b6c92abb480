"""Keeps a clock that is wrong for a while from erasing history. Every call blocks.

Old changes are dropped by the *trusted* time, which follows the clock except across a leap. A leap
forward looks just like a machine that has been off, so it is believed only once the clock has gone
on from there for a day. If the clock comes back instead, so do the times that were recorded since.
The first reading of a new history counts as a leap, since nothing vouches for it.
"""

import sqlite3

from brainfs.engine.history.database import meta, set_meta, transaction
from brainfs.text import when

DAY = 86400 * when.SECOND
_SLACK = DAY // 24
_TABLES = "versions", "traces", "modes", "nonfiles"


def trusted_time(db: sqlite3.Connection) -> int:
    """Look at the clock, and return a moment that has certainly come."""
    now, trusted, leap = when.now(), meta(db, "clock"), meta(db, "leap")
    with transaction(db):
        # A clock that is behind the time before the leap is itself the one in error.
        if now < leap - _SLACK and not now < trusted < leap:
            _bring_back(db, now)
            trusted, leap = min(trusted, now), 0
        elif now >= leap + DAY:
            trusted, leap = max(trusted, leap), 0
        if now <= trusted + 2 * DAY:
            trusted = max(trusted, now)
        elif leap <= trusted:
            leap = now
        set_meta(db, "clock", trusted)
        set_meta(db, "leap", leap)
    return min(trusted, now)


def _bring_back(db: sqlite3.Connection, now: int) -> None:
    """Move the times that lie in the future to just before `now`, in their order."""
    selects = (f"SELECT time FROM {table} WHERE time > ?1" for table in _TABLES)
    times = [time for (time,) in db.execute(f"{' UNION '.join(selects)} ORDER BY time", (now,))]
    start = now - len(times)
    db.execute("CREATE TEMP TABLE moves (wrong INTEGER PRIMARY KEY, time INTEGER)")
    db.executemany("INSERT INTO moves VALUES (?, ?)", zip(times, range(start, now), strict=True))
    for table in _TABLES:
        moved = f"(SELECT time FROM moves WHERE wrong = {table}.time)"
        db.execute(f"UPDATE OR REPLACE {table} SET time = {moved} WHERE time > ?", (now,))
    db.execute("DROP TABLE moves")
    db.execute(
        "UPDATE meta SET value = min(value, ?) WHERE name IN ('horizon', 'watched')", (start,)
    )
