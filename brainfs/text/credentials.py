"""Suspected credentials in a file, by the rules that Kingfisher publishes.

Only its `Scanner` is used, which never asks a provider whether a credential works. Without a
`DetectionPolicy` it heeds no comment such as `gitleaks:allow`, which the writer could add.
"""

import functools
import re
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kingfisher_sdk import Scanner

# Some rules take quadratic time, so the scanner gets one piece at a time. The margin on either
# side of a piece holds the rest of a credential that starts in it, such as a long private key.
_PIECE = 64 * 1024
_MARGIN = 16 * 1024
# The rules are made for source code, and many want a space or a quote after the credential. In
# prose it may end a sentence, or stand in brackets, curly quotes or bold type.
_CLOSING = re.compile(rb"[.,!?)\]>*|]{1,4}(?!\S)")
_ONLY_ASCII = bytes(byte if 0 < byte < 128 else ord(" ") for byte in range(256))
_RULE_SET = re.compile(r"^(betterleaks\.|veles\.secrets/)")
_loading = threading.Lock()


def added_credentials(old: bytes, new: bytes) -> list[str]:
    """The sorted kinds of the credentials that `new` has and `old` has not, such as `github-pat`.

    The first call compiles the rules, which takes seconds unless they are cached on disk.
    """
    added = set(_credentials(new))
    if added:
        added.difference_update(_credentials(old))
    return sorted({kind for kind, _ in added})


def _credentials(data: bytes) -> Iterator[tuple[str, str]]:
    # Without its NULs, ASCII in UTF-16 or UTF-32 is plain ASCII.
    for reading in {data, data.replace(b"\0", b"")}:
        text = _CLOSING.sub(b" ", reading.translate(_ONLY_ASCII))
        for start in range(0, len(text), _PIECE):
            before = min(start, _MARGIN)
            with _loading:
                scanner = _scanner()
            for found in scanner.scan(text[start - before : start + _PIECE + _MARGIN]):
                if found.visible and 0 <= found.location["start_offset"] - before < _PIECE:
                    yield _RULE_SET.sub("", found.rule_id), found.secret


@functools.cache
def _scanner() -> "Scanner":
    from kingfisher_sdk import Scanner

    return Scanner()
