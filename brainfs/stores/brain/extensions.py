"""The names that both ends use for the extensions of `docs/reference/extensions.md`."""

import functools
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from urllib.parse import quote, unquote

from brainfs.stores.base import MIB

# In a request it lists the extensions that are asked for, and in the reply those that are offered.
HEADER = "brain-extensions"
MTIME_HEADER = "brain-mtime"
PREFIX_HEADER = "brain-prefix-sha256"
KEY_HEADER = "idempotency-key"
# In a reply to a limited token: the paths at and below which it may write.
WRITABLE_HEADER = "brain-writable"
# The latest position that the client has seen, and in a reply the brain's, with any gap.
POSITION_HEADER = "brain-position"
# In a reply: how many erasures the brain has had.
ERASURES_HEADER = "brain-erasures"
# With this value, it asks for heartbeats that say when they were true.
HEARTBEAT_HEADER, TIMED = "brain-heartbeat", "timed"

VERSIONS = "versions"
KEYS = "keys"
ATOMIC = "atomic"
READ_MANY = "read-many"
RANGE = "range"
GZIP = "gzip"
PAGES = "pages"
REPLAY = "replay"
HEARTBEAT = "heartbeat"
HISTORY = "history"
REVIEW = "review"
ERASURES = "erasures"
UPLOADS = "uploads"
ALL = frozenset(
    (VERSIONS, KEYS, ATOMIC, READ_MANY, RANGE, GZIP, PAGES, REPLAY, HEARTBEAT, HISTORY, REVIEW)
) | {ERASURES, UPLOADS}

# In a condition, where a version would stand.
ABSENT = "absent"
READ_MANY_FILES = 1024
READ_MANY_BYTES = 8 * MIB
PAST_PARTS, PAST_BYTES = 1024, 4 * MIB
READ_MANY_TYPE = "application/x-brain-files"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


@functools.lru_cache(32)
def parse_names(text: str) -> frozenset[str]:
    """The known names in a header."""
    return ALL.intersection(name.strip().lower() for name in text.split(","))


def list_of_paths(paths: Iterable[str]) -> str:
    """As a header. A lone dot stands for none, since proxies may drop an empty header."""
    return ", ".join(map(quote, paths)) or "."


@functools.lru_cache(8)
def parse_paths(text: str) -> tuple[str, ...]:
    return tuple(unquote(path) for path in map(str.strip, text.split(",")) if path not in ("", "."))


def etag(tag: str) -> str:
    return f'"{tag}"'


def timestamp(ns: int) -> str:
    moment = _EPOCH + timedelta(microseconds=min(max(ns, -(2**63)), 2**63) // 1000)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def nanoseconds(moment: datetime) -> int:
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return min(max((moment - _EPOCH) // _MICROSECOND * 1000, 0), 2**63 - 1)
