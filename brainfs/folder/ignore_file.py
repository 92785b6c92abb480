"""Reading each `.brainfsignore`, and remembering what they said before a change elsewhere."""

import contextlib
import os
import shlex
import stat
from collections.abc import Iterable

import msgspec

from brainfs.engine.data.agreed import DiskStamp
from brainfs.engine.ledger import Ledger
from brainfs.folder.disk import FolderDisk, stamp_of
from brainfs.folder.patterns import from_top, lines_of
from brainfs.folder.troubles import Halted, NotYet
from brainfs.stores.base import MIB
from brainfs.stores.local.versions import is_settled
from brainfs.stores.paths import OWN_FOLDER, join, split
from brainfs.system.clock import file_clock

IGNORE_FILE = ".brainfsignore"
_RECORD = f"{OWN_FOLDER}/loosened.json"
_FORMAT = 1
_MOST_LINKS = 8


class Loosening(msgspec.Struct, frozen=True):
    """The patterns around a change from elsewhere. `after` is None until that has arrived."""

    before: tuple[str, ...]
    after: tuple[str, ...] | None = None

    def only_tightens(self) -> bool:
        old = set(self.before)
        kept = (line for line in self.after or () if line in old or line.startswith("!"))
        return self.after is not None and tuple(kept) == self.before


class _Record(msgspec.Struct):
    format: int
    changes: tuple[Loosening, ...] = ()


class IgnoreFile:
    """All such files, read as one at the top. They are the only links that brainfs follows."""

    def __init__(self, disk: FolderDisk, ledger: Ledger) -> None:
        self._disk = disk
        self._ledger = ledger
        self.loosenings: tuple[Loosening, ...] = ()
        # The folders that have had such a file, and the paths on which its patterns depend.
        self.sources_of: dict[str, list[str]] = {"": [IGNORE_FILE]}
        self._lines_of: dict[str, tuple[str, ...]] = {}
        # Of each plain file that has been read, and the paths on the way of those that are links.
        self._stamps: dict[str, DiskStamp] = {}
        self._linked: set[str] = set()
        # Why a folder's patterns are not known.
        self.troubles: dict[str, Halted] = {}

    @property
    def lines(self) -> tuple[str, ...]:
        """The last match counts, so a folder's come after those of the folders above it."""
        return tuple(line for _, lines in sorted(self._lines_of.items()) for line in lines)

    @property
    def sources(self) -> list[str]:
        return [path for _, paths in sorted(self.sources_of.items()) for path in paths]

    def reload(self) -> None:
        self.loosenings, self.troubles, is_complete = self._recorded(), {}, True
        for folder in sorted(self.sources_of):
            known, stamp = self._stamps.pop(folder, None), self._stamp(folder)
            try:
                if stamp is None or stamp != known:
                    self._lines_of[folder] = tuple(from_top(folder, parsed(self._read(folder))))
                if stamp:
                    self._stamps[folder] = stamp
            except (NotYet, OSError, ValueError) as error:
                is_complete = False
                if not (isinstance(error, NotYet) and folder in self._lines_of):
                    cause = getattr(error, "strerror", None) or str(error) or "it is being written"
                    self.troubles[folder] = Halted(
                        f"nothing is sent until {join(folder, IGNORE_FILE)!r} can be read: {cause}"
                    )
        self._linked = {p for paths in self.sources_of.values() if len(paths) > 1 for p in paths}
        if not is_complete:
            return
        if self._is_expecting() and all(swap.is_done for swap in self._ledger.swaps.values()):
            *earlier, last = self.loosenings
            last = Loosening(last.before, self.lines)
            self._record(earlier if last.only_tightens() else [*earlier, last])

    def _stamp(self, folder: str) -> DiskStamp | None:
        """None unless any later change to the folder's patterns would give another."""
        with contextlib.suppress(OSError):
            clock, info = file_clock(), self._disk.root.file(join(folder, IGNORE_FILE))
            return stamp_of(info) if info and is_settled(info, clock) else None
        return None

    def _read(self, folder: str) -> bytes:
        """An editor moves or empties a file before it writes it, and nothing may slip out then.

        So while the disk lacks a file, what was agreed on counts.
        """
        root, path = os.path.realpath(self._disk.path), join(folder, IGNORE_FILE)
        sources = self.sources_of[folder] = []
        # What lies behind a link in the folder's place is not in the folder.
        is_real = os.path.realpath(f"{root}/{folder}") == os.path.normpath(f"{root}/{folder}")
        for links in range(_MOST_LINKS):
            file, known = os.path.join(root, path), self._ledger.agreed.get(path)
            sources += [] if path.partition("/")[0] == ".." else [path]
            if (links or is_real) and os.path.islink(file):
                target = os.readlink(file)
            elif (links or is_real) and os.path.lexists(file):
                return self._content(path, file)
            elif known and known.kind == "link":
                target = os.fsdecode(known.digest)
            elif known and known.blob:
                return known.blob.read(0, MIB + 1)
            elif not links:
                return b""
            else:
                raise ValueError(f"it is a link to {path!r}, which is missing")
            above, name = os.path.split(os.path.join(os.path.dirname(file), target))
            path = os.path.relpath(os.path.join(os.path.realpath(above), name), root)
        raise ValueError("it is a link that leads in a circle")

    def _content(self, path: str, file: str) -> bytes:
        try:
            if not stat.S_ISREG((before := os.lstat(file)).st_mode):
                raise ValueError("it is not a file")
            if path.partition("/")[0] != ".." and self._disk.has_writers(path):
                raise NotYet
            with open(file, "rb") as opened:
                text = opened.read(MIB + 1)
            if stamp_of(os.lstat(file)) != stamp_of(before):
                raise NotYet
        except FileNotFoundError:
            raise NotYet from None
        return text

    def expect_change_of(self, path: str) -> None:
        """The brain's side of `path` is about to replace the folder's."""
        is_source = path in self._linked or path in self.sources_of.get(split(path)[0], ())
        may_lead_there = self._linked and os.path.islink(f"{self._disk.path}/{path}")
        if (is_source or may_lead_there) and not self._is_expecting():
            self._record([*self.loosenings, Loosening(self.lines)])

    def suppose(self, folder: str, text: bytes) -> None:
        """For a dry run: go on as if `text` had come from elsewhere."""
        before, self._lines_of[folder] = self.lines, tuple(from_top(folder, parsed(text)))
        self.loosenings += (Loosening(before, self.lines),)

    def advice(self) -> str:
        return (
            f"this machine ignored it until {IGNORE_FILE} was changed elsewhere; to keep it here, "
            "name it there; to send all such files, run: "
            f"rm {shlex.quote(f'{self._disk.path}/{_RECORD}')}"
        )

    def _is_expecting(self) -> bool:
        return bool(self.loosenings) and self.loosenings[-1].after is None

    def _recorded(self) -> tuple[Loosening, ...]:
        try:
            with open(self._disk.root.open(_RECORD, os.O_RDONLY), "rb") as file:
                record = msgspec.json.decode(file.read(), type=_Record)
        except FileNotFoundError:
            return ()
        except msgspec.DecodeError:
            raise Halted(f"{_RECORD} is damaged; check {IGNORE_FILE}, then delete it") from None
        if record.format > _FORMAT:
            raise Halted(f"{_RECORD} is from a newer brainfs; upgrade brainfs")
        return record.changes

    def _record(self, changes: Iterable[Loosening]) -> None:
        disk, staged, kept = self._disk, f"{_RECORD}.new", tuple(dict.fromkeys(changes))
        if kept:
            with open(disk.root.open(staged, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), "wb") as file:
                file.write(msgspec.json.encode(_Record(_FORMAT, kept)))
            disk.harden([staged])
            root = disk.root.descriptor
            os.replace(staged, _RECORD, src_dir_fd=root, dst_dir_fd=root)
            disk.harden([OWN_FOLDER])
        else:
            disk.unlink(_RECORD)
        self.loosenings = kept


def parsed(text: bytes) -> tuple[str, ...]:
    """A file in another encoding would match less than its author meant, so it is refused."""
    if len(text) > MIB:
        raise ValueError("it is larger than 1 MiB")
    if b"\0" not in text:
        with contextlib.suppress(UnicodeError):
            return tuple(line.decode() for line in lines_of(text))
    raise ValueError("it is not UTF-8 text; save it as that")
