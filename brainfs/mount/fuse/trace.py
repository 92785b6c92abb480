"""The line that `--debug` logs for each of the kernel's requests. It never holds content."""

import logging
import time
from collections.abc import Callable, Iterable

log = logging.getLogger(__name__)

_NUMBERS = {"off": "offset=%d", "size": "size=%d", "flags": "flags=%#o", "mode": "mode=%#o"}


class Trace:
    """Describes a request before it runs, since it may change the names that it is about."""

    def __init__(
        self,
        operation: str,
        arguments: Iterable[tuple[str, object]],
        path_of: Callable[[str, int], str | None],
    ) -> None:
        """`path_of` is given the name and the value of an inode's or a handle's parameter."""
        self._words = [operation]
        self._began = time.monotonic()
        for name, value in arguments:
            if isinstance(value, int) and ("inode" in name or name == "fh"):
                path = path_of(name, value)
                self._words.append("(gone)" if path is None else repr(f"/{path}"))
            elif isinstance(value, bytes) and "name" in name:
                self._words.append(repr(value.decode(errors="surrogateescape")))
            elif isinstance(value, bytes):
                self._words.append(f"size={len(value)}")
            elif name in _NUMBERS:
                self._words.append(_NUMBERS[name] % value)
            elif pid := getattr(value, "pid", 0):
                self._words.append(f"pid={pid}")

    def end(self, result: str) -> None:
        milliseconds = 1000 * (time.monotonic() - self._began)
        log.debug("%s: %s in %.1f ms", " ".join(self._words), result, milliseconds)
