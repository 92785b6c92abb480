"""The symlinks, executables and empty folders that mounts share, and the file that holds them.

Each line of the file says what one path is. The latest line for a path counts, in whatever order
the lines stand, so mounts can append at the same time. `docs/internals/formats.md` has the format.
"""

import contextlib
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Literal, NamedTuple
from urllib.parse import quote, unquote_to_bytes

import msgspec

from brainfs.stores.base import MIB
from brainfs.stores.census import Census
from brainfs.stores.errors import Invalid, NotFound
from brainfs.stores.interface import Store
from brainfs.stores.paths import SIDECAR, check_path, is_below, is_reserved, is_within, join

FORMAT = 1
# A larger file is ignored as a whole.
LARGEST = 16 * MIB
_LONGEST_TARGET = 4095
_PLAIN = "".join(chr(code) for code in range(0x20, 0x7F) if chr(code) != "%")

SidecarKind = Literal["link", "executable", "folder", "none"]


class SidecarEntry(NamedTuple):
    """What one path is. Only a link has a target."""

    kind: SidecarKind
    target: bytes = b""


NONE, EXECUTABLE, FOLDER = SidecarEntry("none"), SidecarEntry("executable"), SidecarEntry("folder")


class _SidecarLine(msgspec.Struct, frozen=True, omit_defaults=True):
    format: int
    path: str
    kind: SidecarKind
    time: Annotated[int, msgspec.Meta(ge=0, le=2**62)]
    target: str = ""
    # On a line that a store makes of what it holds by itself: since when it has held that.
    since: int = 0


class _LineFormat(msgspec.Struct):
    format: int


class _Latest(NamedTuple):
    time: int
    text: bytes
    entry: SidecarEntry
    since: int


def _parse(text: bytes) -> tuple[str, _Latest] | None:
    """None for a line that is damaged, or that could not have come from a mount."""
    try:
        line = msgspec.json.decode(text, type=_SidecarLine)
        check_path(line.path)
    except (msgspec.DecodeError, UnicodeError, RecursionError, Invalid):
        return None
    target = unquote_to_bytes(line.target) if line.kind == "link" else b""
    if line.kind == "link" and (not 0 < len(target) <= _LONGEST_TARGET or b"\0" in target):
        return None
    if line.format != FORMAT or is_reserved(line.path) or line.path.split("/")[0] == SIDECAR:
        return None
    return line.path, _Latest(line.time, text, SidecarEntry(line.kind, target), line.since)


def _is_newer(text: bytes) -> bool:
    with contextlib.suppress(msgspec.DecodeError, UnicodeError, RecursionError):
        return msgspec.json.decode(text, type=_LineFormat).format > FORMAT
    return False


def line_of(path: str, entry: SidecarEntry, when: int, since: int = 0) -> bytes:
    target = quote(entry.target, safe=_PLAIN)
    return msgspec.json.encode(_SidecarLine(FORMAT, path, entry.kind, when, target, since))


def without(text: bytes, paths: Iterable[str]) -> bytes:
    """The lines that still count, less those about `paths`. Those of a newer format stay."""
    sidecar = Sidecar()
    sidecar.load(text)
    newer = (line + b"\n" for line in text.splitlines() if sidecar.has_newer and _is_newer(line))
    return sidecar.compacted(paths) + b"".join(newer)


async def read_sidecar(store: Store) -> bytes | None:
    """The file as the store has it, which is empty if it is missing. None if it does not count."""
    try:
        entry = await store.stat(SIDECAR)
        return None if entry.is_dir or entry.size > LARGEST else await store.read_bytes(SIDECAR)
    except NotFound:
        return b""


def stated_paths(old: bytes, new: bytes) -> Iterator[tuple[str, bool]]:
    """The paths of which the file `new` says more than `old` did, or something else.

    With each comes whether that is only about its being an empty folder. A line that cannot be
    read might be about any path, and gives the name of the file itself.
    """
    sidecar, old_lines, new_lines = Sidecar(), set(old.splitlines()), set(new.splitlines())
    sidecar.load(old)
    for line in new_lines - old_lines - {b""}:
        path, latest = _parse(line) or (SIDECAR, None)
        yield path, latest is not None and {latest.entry, sidecar.get(path)} <= {NONE, FOLDER}
    if any(map(_is_newer, old_lines - new_lines)):
        yield SIDECAR, False
    for path, before in sidecar.load(new).items():
        yield path, {before, sidecar.get(path)} <= {NONE, FOLDER}


class Sidecar:
    """The file's lines in memory. It reads and makes text, and leaves storing it to its caller."""

    def __init__(self, top: str = "") -> None:
        """Its paths start at the folder `top`. Lines about other paths are only kept."""
        self._top = top
        self._outside: list[bytes] = []
        # The links and folders, which make the folders above them exist.
        self.present = Census()
        # The file has lines of a newer format. They are passed over, and never removed.
        self.has_newer = False
        self._latest: dict[str, _Latest] = {}
        self._lines = 0
        self._ends_line = True

    def get(self, path: str) -> SidecarEntry:
        latest = self._latest.get(path)
        return latest.entry if latest else NONE

    def time_of(self, path: str) -> int:
        """Since when the path has been what it is, or 0 if no line says."""
        latest = self._latest.get(path)
        return min(latest.time or latest.since, 2**62) if latest else 0

    def all(self) -> dict[str, SidecarEntry]:
        return {path: one.entry for path, one in self._latest.items() if one.entry != NONE}

    def moved(self, source: str, target: str) -> dict[str, SidecarEntry]:
        """What to state once the file or folder `source` has been renamed."""
        entries: dict[str, SidecarEntry] = {}
        for path, entry in self.all().items():
            if is_within(path, source):
                entries |= {path: NONE, target + path[len(source) :]: entry}
        return entries

    def load(self, text: bytes) -> dict[str, SidecarEntry]:
        """Take in the whole file. Return what each path that it changes was before."""
        latest: dict[str, _Latest] = {}
        lines, self.has_newer = text.splitlines(), False
        for line in lines:
            if parsed := _parse(line):
                latest[parsed[0]] = max(parsed[1], latest.get(*parsed))
            else:
                self.has_newer |= _is_newer(line)
        if top := self._top:
            outside = (one for path, one in latest.items() if not is_below(path, top))
            self._outside = [one.text for one in outside if one.entry != NONE]
            latest = {p[len(top) + 1 :]: one for p, one in latest.items() if is_below(p, top)}
        before, self._latest = self.all(), latest
        self._lines, self._ends_line = len(lines), text[-1:] in (b"", b"\n")
        paths = before.keys() | latest.keys()
        changed = {p: before.get(p, NONE) for p in paths if before.get(p, NONE) != self.get(p)}
        for path in changed:
            self.present.mark(path, self.get(path).kind in ("link", "folder"))
        return changed

    def lines_for(self, entries: Mapping[str, SidecarEntry]) -> bytes:
        """What to append to the file to state these. A slow clock must not make them count less."""
        lines = [] if self._ends_line else [b""]
        for path, entry in entries.items():
            latest = self._latest.get(path)
            when = min(max(time.time_ns() // 1000, latest.time + 1 if latest else 0), 2**62)
            lines.append(line_of(join(self._top, path), entry, when))
        return b"\n".join(lines) + b"\n"

    @property
    def is_bloated(self) -> bool:
        """Whether most of the file says nothing any more, or all of it."""
        live = len(self.all()) + len(self._outside)
        return not self.has_newer and self._lines > (2 * live + 32 if live else 0)

    def older_than(self, seconds: float) -> Iterable[str]:
        limit = (time.time() - seconds) * 1e6
        return [
            path for path, one in self._latest.items() if one.time < limit and one.entry != NONE
        ]

    def compacted(self, without: Iterable[str] = ()) -> bytes:
        keep = self.all().keys() - without
        inside = (one.text for path, one in self._latest.items() if path in keep)
        return b"".join(text + b"\n" for text in (*self._outside, *inside))
