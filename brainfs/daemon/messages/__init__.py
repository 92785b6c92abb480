"""What commands and daemons say to each other. It is plain data, and quick to import.

A connection carries one request. The daemon answers with any number of updates, and then with one
reply or one error. Each of these is a line of JSON. The modules here have the requests by topic.
"""

import json
from typing import Any, Generic, TypeVar, get_args

import msgspec

from brainfs import __version__
from brainfs.daemon.failure import Failure

# Both ends must have the same. Raise the number if a message changes within one release.
PROTOCOL = f"{__version__}/3"

Update = TypeVar("Update")
Reply = TypeVar("Reply")


class Request(msgspec.Struct, Generic[Update, Reply], forbid_unknown_fields=True):
    """A command's arguments. The name of the class is that of the command."""

    @classmethod
    def answers(cls) -> tuple[Any, ...]:
        """The types of its updates and of its reply."""
        return get_args(cls.__orig_bases__[0])  # type: ignore[attr-defined]


class PathRequest(Request[Update, Reply]):
    """A request about a file or a folder of the brain, whose root is the empty path."""

    path: str

    def __post_init__(self) -> None:
        try:
            self.path.encode()
        except UnicodeEncodeError:
            raise Failure("a brain cannot hold that name, since it is not UTF-8") from None


class Line(msgspec.Struct):
    """A message in its envelope. Keep this shape, so that any version can refuse any other."""

    protocol: str = ""
    # The name of a request, or else "update" or "reply".
    kind: str = ""
    body: Any = None
    error: str | None = None
    # All that a daemon which checks no protocol reads. It answers that, and changes nothing.
    command: str = "status"


def encode(kind: str = "", body: object = None, *, error: str | None = None) -> bytes:
    # Unlike msgspec's JSON, Python's takes the names of files that are not UTF-8.
    return json.dumps(msgspec.to_builtins(Line(PROTOCOL, kind, body, error))).encode() + b"\n"


def decode(data: bytes) -> Line:
    return msgspec.convert(json.loads(data), Line)
