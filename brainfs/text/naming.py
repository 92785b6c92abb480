"""Names a few paths in a message."""

from collections.abc import Sequence

_NAMED = 3


def named(paths: Sequence[str]) -> str:
    more = f" and {len(paths) - _NAMED:,} more" if len(paths) > _NAMED else ""
    return ", ".join(map(repr, paths[:_NAMED])) + more
