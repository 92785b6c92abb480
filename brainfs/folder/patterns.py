"""gitignore's patterns, matched as git matches them: byte by byte, and one path at a time.

The libraries for this differ from git in what a pattern says of the paths below its match.
"""

import itertools
import os
import re
import string
import unicodedata
from collections.abc import Iterable, Iterator

_CLASSES = {
    b"alnum": string.ascii_letters + string.digits,
    b"alpha": string.ascii_letters,
    b"blank": " \t",
    b"cntrl": "".join(map(chr, [*range(32), 127])),
    b"digit": string.digits,
    b"graph": "".join(map(chr, range(33, 127))),
    b"lower": string.ascii_lowercase,
    b"print": "".join(map(chr, range(32, 127))),
    b"punct": string.punctuation,
    b"space": " \t\n\r",
    b"upper": string.ascii_uppercase,
    b"xdigit": string.hexdigits,
}
_TOKEN = re.compile(
    rb"""\\. | \[ [!^]?+ \]?+ (?: \[:[^\]]*:\] | \\. | [^\]\\] )*+ \] | \*+ | .""",
    re.VERBOSE | re.DOTALL,
)
_MEMBER = re.compile(rb"\[:([^\]]*):\]|\\?(.)(?:-\\?(.))?", re.DOTALL)
_WITHOUT_TRAILING_SPACES = re.compile(rb"(?: *+(?:\\.|[^ ]))*+", re.DOTALL)
_NOT_ASCII = re.compile(r"[^\0-\x7f]+")
_NOTHING = b"(?!)"


def lines_of(text: bytes) -> list[bytes]:
    """The patterns in a file. As in git, a lone carriage return among line feeds ends no line."""
    lines = text.removeprefix(b"\xef\xbb\xbf").split(b"\n" if b"\n" in text else b"\r")
    found = (_WITHOUT_TRAILING_SPACES.match(line.removesuffix(b"\r")) for line in lines)
    return [match[0] for match in found if match and match[0][:1] not in (b"", b"#")]


def from_top(folder: str, lines: Iterable[str]) -> Iterator[str]:
    """The lines that say at the top what `lines` say in `folder`."""
    start = re.sub(r"[*?[\\]", r"\\\g<0>", folder)
    for line in lines:
        pattern = line.removeprefix("!")
        if not folder:
            yield line
        elif pattern.strip("/"):
            below = pattern.removeprefix("/") if "/" in pattern[:-1] else f"**/{pattern}"
            yield f"{'!' * (pattern != line)}/{start}/{below}"


class Patterns:
    """With `folds`, they mind neither letter case nor the difference of NFC and NFD."""

    def __init__(self, lines: Iterable[bytes], *, folds: bool = False) -> None:
        self._spell = _folded if folds else bytes
        flags = re.IGNORECASE if folds else re.NOFLAG
        runs = itertools.groupby(map(self._spell, lines), lambda line: not line.startswith(b"!"))
        self._runs = [(ignores, re.compile(_any_of(list(run)), flags)) for ignores, run in runs][
            ::-1
        ]

    def say(self, path: str, *, is_folder: bool) -> bool | None:
        """Whether the last pattern to match ignores `path`. The folders above it play no part."""
        if not self._runs:
            return None
        subject = self._spell(os.fsencode(path)) + (b"/\0" if is_folder else b"/")
        for ignores, run in self._runs:
            if run.fullmatch(subject):
                return ignores
        return None


def _folded(text: bytes) -> bytes:
    """ASCII is left to the regular expression, so that a range keeps its ends."""
    if text.isascii():
        return text
    composed = unicodedata.normalize("NFC", os.fsdecode(text))
    # By itself, a capital sigma never becomes a final one.
    plain = composed.replace("\N{GREEK CAPITAL LETTER SIGMA}", "\N{GREEK SMALL LETTER SIGMA}")
    return os.fsencode(_NOT_ASCII.sub(lambda run: run[0].lower(), plain))


def _any_of(lines: list[bytes]) -> bytes:
    """It matches a path with a slash after each name, and then a NUL if it is a folder's."""
    of_paths = [_translate(line) for line in lines if b"/" in line[:-1]]
    of_names = [_translate(line) for line in lines if b"/" not in line[:-1]]
    to_last_name = rb"(?>(?s:.*)/(?=[^/]*/))?+"
    return b"|".join([b"%b(?:%b)" % (to_last_name, b"|".join(of_names) or _NOTHING), *of_paths])


def _translate(line: bytes) -> bytes:
    pattern = line.removeprefix(b"!").removesuffix(b"/").removeprefix(b"/")
    names: list[list[bytes]] = [[]]
    for token in _TOKEN.findall(pattern):
        if token == b"\\/" and _is_any_depth(names[-1]):
            names += [[b"*"], []]
        elif token in (b"/", b"\\/"):
            names.append([])
        else:
            names[-1].append(token)
    stretches = [b""]
    for name in names:
        if _is_any_depth(name):
            stretches.append(b"[^/]*/" if name is names[-1] else b"")
        else:
            stretches[-1] += _name(name)
    return _joined(stretches, b"(?:[^/]*/)*") + (b"\0" if line.endswith(b"/") else b"\0?")


def _is_any_depth(name: list[bytes]) -> bool:
    return len(name) == 1 and name[0].startswith(b"**")


def _name(tokens: list[bytes]) -> bytes:
    stretches = [b""]
    for token in tokens:
        if token.startswith(b"*"):
            stretches.append(b"")
        else:
            stretches[-1] += _byte(token)
    return _joined(stretches, b"[^/]*") + b"/"


def _joined(stretches: list[bytes], gap: bytes) -> bytes:
    """Each stretch in the middle takes its first place for good, so no pattern takes long."""
    first, *others = stretches
    middle = b"".join(b"(?>%b?%b)" % (gap, stretch) for stretch in others[:-1])
    return first + middle + (gap + others[-1] if others else b"")


def _byte(token: bytes) -> bytes:
    if token in (b"[", b"\\"):
        return _NOTHING
    if not token.startswith(b"["):
        return b"[^/]" if token == b"?" else re.escape(token[-1:])
    is_negated, members = token[1] in b"!^", b""
    for name, first, last in _MEMBER.findall(token[1 + is_negated : -1]):
        if first:
            members += first + bytes(range(first[0], (last or first)[0] + 1))
        elif name in _CLASSES:
            members += _CLASSES[name].encode()
        else:
            return _NOTHING
    return b"(?!/)[%b%b]" % (b"^" * is_negated, re.escape(members))
