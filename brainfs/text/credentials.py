"""Suspected credentials in a file, by the rules that Kingfisher publishes and three more.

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
_CLOSING = re.compile(r"[.,!?)\]>*|](?=[.,!?)\]>*|]{0,3}(?!\S))")
_ONLY_ASCII = bytes(byte if 0 < byte < 128 else ord(" ") for byte in range(256))
_STRETCH = re.compile(rb"[\t\n\r -~]{12,}")
_RULE_SET = re.compile(r"^(betterleaks\.|veles\.secrets/)")
# Kingfisher misses these. It reports an AWS key's id only beside its secret.
_OWN_RULES = {
    "aws-access-token": re.compile(r"\b((?:AKIA|ASIA)[A-Z0-9]{16})\b"),
    "brainfs-token": re.compile(r"\b(bfs_[\w-]{43})(?![\w-])"),
    "labelled-secret": re.compile(
        r"""(?: pass(?:word|wd|phrase) | secret | token | (?:api|access|secret)[ _-]?key )
        ["'`*]{0,3} [ ]{0,4} (?: [:=] | [ ]is[ :] ) [ ]{0,4} ["'`*]{0,3}
        (?= \S{0,40}[0-9] ) (?= \S{0,40}[a-z] )
        (?! [$%/~.] | \w{1,16}:// )  # A variable, a path or a URL says where the secret is.
        ( [^\s"'`()<>{}\[\]]{8,200} ) (?= [\s"'`] | $ )""",
        re.IGNORECASE | re.VERBOSE,
    ),
}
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
    readings = {data, data.replace(b"\0", b"")}
    if len(readings) > 1:  # Of a binary file, only the stretches of text can hold one.
        readings = {b"\n".join(_STRETCH.findall(reading)) for reading in readings}
    for reading in readings:
        for start in range(0, len(reading), _PIECE):
            before = min(start, _MARGIN)
            text = reading[start - before : start + _PIECE + _MARGIN].translate(_ONLY_ASCII)
            for offset, kind, secret in _matches(_CLOSING.sub(" ", text.decode())):
                if before <= offset < before + _PIECE:
                    yield kind, secret


def _matches(text: str) -> Iterator[tuple[int, str, str]]:
    with _loading:
        scanner = _scanner()
    known = set()
    for found in scanner.scan(text):
        if found.visible:
            known.add(found.secret)
            yield found.location["start_offset"], _RULE_SET.sub("", found.rule_id), found.secret
    for kind, rule in _OWN_RULES.items():
        matches = [match for match in rule.finditer(text) if match[1] not in known]
        known.update(match[1] for match in matches)
        yield from ((match.start(1), kind, match[1]) for match in matches)


@functools.cache
def _scanner() -> "Scanner":
    from kingfisher_sdk import Scanner

    return Scanner()
