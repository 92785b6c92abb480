"""How far an entry says which bytes a file has."""

from brainfs.stores.base import MIB, Entry

# Most stores do not say which version a write made. Until a listing does, its entry has this tag.
_PROVISIONAL = "?"
# Above this size, two writes cannot follow each other so closely that they share an mtime.
RACY_SIZE = 8 * MIB
_CLOCK_SLACK_NS = 2_000_000_000


def provisional(path: str, size: int, now_ns: int) -> Entry:
    return Entry(path, size, now_ns, tag=_PROVISIONAL)


def is_provisional(entry: Entry) -> bool:
    return entry.tag == _PROVISIONAL


def is_exact(entry: Entry) -> bool:
    """Whether equal entries mean equal bytes."""
    return entry.tag not in ("", _PROVISIONAL)


def is_certain(entry: Entry) -> bool:
    """Whether content that was read for `entry` never needs a second reading."""
    return is_exact(entry) or entry.size > RACY_SIZE


def is_earlier(listed: Entry, known: Entry) -> bool:
    slack = _CLOCK_SLACK_NS if is_provisional(known) else 0
    # A reply's header has whole microseconds, where a disk has more.
    return listed.mtime_ns // 1000 < (known.mtime_ns - slack) // 1000


def same_version(known: Entry | None, listed: Entry | None) -> bool:
    if known and listed and is_provisional(known):
        return known.size == listed.size and listed.mtime_ns <= known.mtime_ns + _CLOCK_SLACK_NS
    return known == listed
