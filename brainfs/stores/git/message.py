"""What brainfs says in a commit's message, and reads from one."""

import re
from collections.abc import Iterable, Sequence
from urllib.parse import quote, unquote

from brainfs.stores.errors import printable

# The batch's key, by which a commit whose reply was lost is found again.
KEY = "Brainfs-Key"
# A file that was appended to, and held something else than the writer knew.
RACED = "Brainfs-Raced"


def compose(reason: str, paths: Sequence[str] | None, key: str, raced: Iterable[str]) -> str:
    """The subject is `[reason] message`, as other tools write it. No `paths` means the sidecar."""
    if paths is None:
        reason, what = "brainfs", "Change links, executable bits or empty folders"
    else:
        what = printable(paths[0], 100) if len(paths) == 1 else f"{len(paths)} files"
    trailers = [(KEY, key)] * bool(key) + [(RACED, path) for path in raced]
    lines = "".join(f"{name}: {quote(value)}\n" for name, value in trailers)
    return f"[{printable(reason)}] {what}\n\n{lines}"


def trailers(message: str, name: str) -> list[str]:
    return [unquote(value) for value in re.findall(rf"^{name}: (\S+)$", message, re.MULTILINE)]


def reason_of(message: str) -> str:
    """Of a commit that was made by hand, it is the subject."""
    subject = message.partition("\n")[0]
    marked = re.match(r"\[(.*?)\] ", subject)
    return (marked[1] if marked else subject)[:300]
