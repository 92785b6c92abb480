"""Names a few paths in a message."""

from collections.abc import Callable, Sequence


def named(paths: Sequence[str], most: int = 3, shown: Callable[[str], str] = repr) -> str:
    more = f" and {len(paths) - most:,} more" if len(paths) > most else ""
    return ", ".join(map(shown, paths[:most])) + more
