"""The file of named tokens. It holds a hash of each, so reading it lets nobody in."""

import contextlib
import hashlib
import logging
import re
import secrets
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import msgspec

from brainfs.stores.errors import Invalid
from brainfs.stores.paths import check_brain_id, check_path
from brainfs.system.editing import editing

log = logging.getLogger(__name__)

FORMAT = 2
_NAME = re.compile(r"\w[\w.@+-]{0,63}")
# Each reply tells a client where it may write, so the paths have to fit into a header.
_PATHS_BYTES = 2000


class NamedToken(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """One token and its limits. A misspelt limit is an error, since it would allow too much."""

    name: str
    sha256: Annotated[str, msgspec.Meta(pattern="^[0-9a-f]{64}$")]
    # None stands for all brains, and for all paths. A token with no path may only read.
    brains: tuple[str, ...] | None = None
    write: tuple[str, ...] | None = None
    # Since format 2. A dot stands for all paths.
    review: tuple[str, ...] = ()
    review_secrets: bool = False
    admin: bool = False

    def check(self) -> None:
        if not _NAME.fullmatch(self.name):
            raise Invalid(
                f"{self.name!r} is not a token's name; use up to 64 letters, digits and . _ - + @"
            )
        for brain in self.brains or ():
            check_brain_id(brain)
        for path in {*(self.write or ()), *({*self.review} - {"."})}:
            check_path(path)
        if self.admin and (self.review or self.review_secrets):
            raise Invalid("a token under review cannot be an admin, since it could approve itself")
        if sum(len(path.encode()) + 1 for path in self.write or ()) > _PATHS_BYTES:
            raise Invalid(f"the paths of one token have at most {_PATHS_BYTES} bytes together")


class _Versioned(msgspec.Struct):
    format: int


class _TokenList(_Versioned, forbid_unknown_fields=True):
    tokens: list[NamedToken]


def _hash(secret: str) -> str:
    """A token is 256 random bits, so no salt and no slow hash would add anything."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def read_tokens(file: Path) -> list[NamedToken]:
    """Raises `Invalid`, with the cause."""
    try:
        if not (data := file.read_bytes().decode("utf-8-sig")).strip():
            return []
        if (found := msgspec.json.decode(data, type=_Versioned).format) > FORMAT:
            raise Invalid(f"it has format {found}, from a newer brainfs; upgrade brainfs")
        tokens = msgspec.json.decode(data, type=_TokenList).tokens
        for token in tokens:
            token.check()
        if len({t.name for t in tokens} | {t.sha256 for t in tokens}) < 2 * len(tokens):
            raise Invalid("a name or a hash occurs twice")
    except OSError as error:
        raise Invalid(f"cannot read the tokens in {file}: {error.strerror}") from None
    except UnicodeError:
        raise Invalid(f"cannot use the tokens in {file}: it is not UTF-8") from None
    except (msgspec.DecodeError, RecursionError, Invalid) as error:
        raise Invalid(f"cannot use the tokens in {file}: {error}") from None
    return tokens


@contextlib.contextmanager
def _editing(file: Path) -> Iterator[list[NamedToken]]:
    with editing(file) as save:
        yield (tokens := read_tokens(file) if file.exists() else [])
        is_new = any(one.review or one.review_secrets or one.admin for one in tokens)
        save(
            msgspec.json.format(msgspec.json.encode(_TokenList(FORMAT if is_new else 1, tokens)))
            + b"\n"
        )


def add_token(
    file: Path,
    name: str,
    brains: Sequence[str] | None,
    write: Sequence[str] | None,
    review: Sequence[str] = (),
    *,
    review_secrets: bool = False,
    admin: bool = False,
) -> str:
    """Returns the token, which is kept nowhere."""
    secret = f"bfs_{secrets.token_urlsafe(32)}"
    for_brains, for_paths = (
        None if given is None else tuple(dict.fromkeys(given)) for given in (brains, write)
    )
    rights = for_brains, for_paths, tuple(dict.fromkeys(review)), review_secrets, admin
    (token := NamedToken(name, _hash(secret), *rights)).check()
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with _editing(file) as tokens:
        if any(other.name == name for other in tokens):
            raise Invalid(f"{file} has a token named {name!r}; remove that first")
        tokens.append(token)
    return secret


def remove_token(file: Path, name: str) -> None:
    with _editing(file) as tokens:
        if all(token.name != name for token in tokens):
            raise Invalid(f"{file} has no token named {name!r}; 'brainfs token list' shows them")
        tokens[:] = [token for token in tokens if token.name != name]


class TokensFile:
    """Follows the file as it changes. While it is missing or broken, its last tokens hold."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._by_hash = {token.sha256: token for token in read_tokens(file)}
        self._seen: tuple[int, ...] = ()
        self._problem = ""

    def find(self, secret: str) -> NamedToken | None:
        self._refresh()
        return self._by_hash.get(_hash(secret))

    def _refresh(self) -> None:
        """Read the file again if it has changed, and in any case once a second."""
        seen: tuple[int, ...] = (int(time.monotonic()),)
        with contextlib.suppress(OSError):
            info = self._file.stat()
            seen += info.st_ino, info.st_size, info.st_ctime_ns
        if seen == self._seen:
            return
        self._seen = seen
        try:
            self._by_hash = {token.sha256: token for token in read_tokens(self._file)}
            self._problem = ""
        except Invalid as error:
            if str(error) != self._problem:
                log.warning("%s; the tokens that it had stay in use", error)
            self._problem = str(error)
