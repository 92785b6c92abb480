"""How entries and times look on the wire."""

from datetime import UTC, datetime, timedelta

from brainfs.stores.base import Entry

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def timestamp(ns: int) -> str:
    moment = _EPOCH + timedelta(microseconds=ns // 1000)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def describe(entry: Entry) -> dict[str, object]:
    return {
        "path": entry.path,
        "size": entry.size,
        "mtime": timestamp(entry.mtime_ns),
        "is_dir": entry.is_dir,
    }
