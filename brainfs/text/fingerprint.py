"""Finds one exact text, and overwrites it, without knowing the text.

A fingerprint has the text's length and its salted SHA-256. To hash at every offset would be slow,
so it also has one bit for each of the first 16 bytes, and only where those agree is there a hash.
Whoever has a fingerprint learns the length and those bits, and can test guesses.

The marker is as long as the text. So no size or offset changes, and what was a prefix stays one.
"""

import functools
import hashlib
import secrets
from collections.abc import Iterable, Iterator
from typing import Annotated

import msgspec

MARKER = b"FORGOTTEN"
# In bytes. A shorter text is likely to be a word, or a part of one.
SHORTEST, LONGEST = 10, 64 * 1024
_SIEVED = 16
_SALTS_TRIED = 64


class Fingerprint(msgspec.Struct, frozen=True):
    """It is also the form on the wire and on the disk."""

    length: Annotated[int, msgspec.Meta(ge=SHORTEST, le=LONGEST)]
    salt: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{32}\Z")]
    sieve: Annotated[str, msgspec.Meta(pattern=rf"\A[01]{{{SHORTEST},{_SIEVED}}}\Z")]
    digest: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{64}\Z")]

    def offsets(self, data: bytes) -> Iterator[int]:
        salt, sieve = bytes.fromhex(self.salt), self.sieve.encode()
        bits, offset = data.translate(_bits(salt)), 0
        while (offset := bits.find(sieve, offset)) >= 0:
            if _digest(salt, data[offset : offset + self.length]) == self.digest:
                yield offset
            offset += 1


@functools.lru_cache(1024)
def _bits(salt: bytes) -> bytes:
    """For each value of a byte, the digit 0 or 1."""
    return f"{int.from_bytes(hashlib.sha256(salt).digest()):0256b}".encode()


def _digest(salt: bytes, text: bytes) -> str:
    return hashlib.sha256(salt + text).hexdigest()


def _marker(length: int) -> bytes:
    return MARKER.ljust(length, b"_")


def fingerprint(text: bytes) -> Fingerprint:
    """Raises `ValueError` for a text that cannot be forgotten, and does not quote it."""
    if len(text.strip()) < SHORTEST:
        raise ValueError(f"the text has under {SHORTEST} bytes, so it may be part of other words")
    if len(text) > LONGEST:
        raise ValueError(f"the text has over {LONGEST:,} bytes")
    if text in _marker(len(text) + len(MARKER)):
        raise ValueError("the text is the marker that would replace it")
    for _ in range(_SALTS_TRIED):  # A sieve of equal bits lets a whole run of zeros through.
        salt = secrets.token_bytes(16)
        if len(set(sieve := text[:_SIEVED].translate(_bits(salt)))) > 1:
            break
    return Fingerprint(len(text), salt.hex(), sieve.decode(), _digest(salt, text))


def holds(data: bytes, texts: Iterable[Fingerprint]) -> bool:
    return any(True for text in texts for _ in text.offsets(data))


def without(data: bytes, texts: Iterable[Fingerprint]) -> bytes:
    """With the marker in place of each of these texts."""
    if not (found := sorted((start, t.length) for t in texts for start in t.offsets(data))):
        return data
    result = bytearray(data)
    for start, length in found:
        result[start : start + length] = _marker(length)
    return bytes(result)


def name_without(name: str, texts: Iterable[Fingerprint]) -> str:
    return without(name.encode(errors="replace"), texts).decode(errors="replace")
