"""Reading the attached folder. No link is followed, so nothing outside it is ever reached."""

import contextlib
import errno
import os
import secrets
import stat
import time
import unicodedata
from collections.abc import Callable, Iterator

import msgspec
from cachetools import TTLCache
from msgspec.structs import replace

from brainfs.engine.data.agreed import DiskStamp, PathState
from brainfs.engine.data.blobs import Blob, BlobPool, Draft
from brainfs.folder import volumes
from brainfs.folder.decide import FOLDER, digest_of
from brainfs.folder.troubles import BeingWritten, Halted, NotYet, Unsyncable
from brainfs.folder.volumes import Abilities
from brainfs.stores.base import MAX_FILE_SIZE, MIB
from brainfs.stores.local.folder import BrainFolder, if_present
from brainfs.stores.local.versions import is_settled
from brainfs.stores.paths import FOLDER_MARKER, OWN_FOLDER, join, split
from brainfs.system import files, processes
from brainfs.system.clock import file_clock
from brainfs.text.kinds import is_note

_FORMAT = 1
# Up to this many files are forced onto the disk one by one.
_FEW = 16
# Where nothing shows who has a file open, it counts as written once it is this old.
_STILL_NS = 1_000_000_000


class _Marker(msgspec.Struct):
    format: int
    name: str = ""
    passes: int = 0


def stamp_of(info: os.stat_result) -> DiskStamp:
    return DiskStamp(info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns)


def folded(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()


class FolderDisk:
    """The folder is open only inside `opened`, so that its disk can be unmounted in between."""

    def __init__(self, path: str, pool: BlobPool) -> None:
        self.path = path
        self.root = BrainFolder(-1)
        # Those of the folder's own volume.
        self.abilities = Abilities()
        # Of the volumes that have been met, by their path and device.
        self._abilities: dict[tuple[str, int], Abilities] = {}
        self._may_probe = False
        # The volume of each folder, and its device.
        self._volumes: dict[str, tuple[str, int]] = {}
        self._pool = pool
        self._listings: dict[str, set[str]] = {}
        # For each file that was found open for writing, whether that was only for appending.
        self._appended_to: TTLCache[int, bool | None] = TTLCache(1024, 5)

    @contextlib.contextmanager
    def opened(self, *, make: bool = False) -> Iterator[None]:
        if self.root.descriptor >= 0:
            yield
            return
        try:
            if make:
                os.makedirs(self.path, 0o700, exist_ok=True)
            self.root = BrainFolder(os.open(self.path, os.O_RDONLY | os.O_DIRECTORY))
        except OSError as error:
            raise Halted(
                f"the folder cannot be opened ({error.strerror}); was it moved, "
                "or is its disk not mounted?"
            ) from None
        try:
            yield
        finally:
            os.close(self.root.descriptor)
            self.root = BrainFolder(-1)
            self.forget_listings()

    # The marker, which proves that the folder is the one that the agreed states speak of.

    def marker(self) -> bytes | None:
        return marker.name.encode() if (marker := self._marker()) else None

    def passes(self) -> int:
        return marker.passes if (marker := self._marker()) else 0

    def count_passes(self, name: bytes, passes: int) -> None:
        """The text never gets shorter, so one write in place leaves it whole at every moment."""
        with open(self.root.open(FOLDER_MARKER, os.O_WRONLY), "wb") as file:
            file.write(msgspec.json.encode(_Marker(_FORMAT, name.decode(), passes)))

    def _marker(self) -> _Marker | None:
        try:
            with open(self.root.open(FOLDER_MARKER, os.O_RDONLY), "rb") as file:
                marker = msgspec.json.decode(file.read(4096), type=_Marker)
        except (OSError, msgspec.DecodeError):
            return None
        if marker.format > _FORMAT:
            raise Halted(f"{FOLDER_MARKER} is from a newer brainfs; upgrade brainfs")
        return marker

    def mark(self) -> bytes:
        name = secrets.token_hex(12)
        volumes.make_own_folder(self.root, "")
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
        with open(self.root.open(FOLDER_MARKER, flags), "wb") as file:
            file.write(msgspec.json.encode(_Marker(_FORMAT, name)))
        self.harden([FOLDER_MARKER, OWN_FOLDER, ""])
        return name.encode()

    # Volumes.

    def probe(self) -> None:
        """Find out what the folder's volume does, and from now on each other that is met."""
        self.abilities = volumes.tried(self.root, "")
        self._abilities = {self._volume(""): self.abilities}
        self._may_probe = True

    def volume_of(self, folder: str) -> str:
        """The one that a folder is on, or would be made on."""
        return self._volume(folder)[0]

    def _volume(self, folder: str) -> tuple[str, int]:
        if folder not in self._volumes:
            if folder and not volumes.is_top(self.root, folder):
                self._volumes[folder] = self._volume(split(folder)[0])
            else:
                with self.root.enter(folder) as top:
                    self._volumes[folder] = folder, os.fstat(top).st_dev
        return self._volumes[folder]

    def volumes_met(self) -> set[str]:
        return {volume for volume, _ in self._abilities}

    def abilities_at(self, path: str) -> Abilities:
        """Those of the volume that holds the name `path`."""
        volume, _ = key = self._volume(split(path)[0])
        if key not in self._abilities:
            self._abilities[key] = volumes.assumed(self.root, volume)
            if self._may_probe:
                with contextlib.suppress(OSError):  # It may be read-only.
                    volumes.make_own_folder(self.root, volume)
                    self._abilities[key] = volumes.tried(self.root, volume)
        return self._abilities[key]

    # Names.

    def lstat(self, path: str) -> os.stat_result | None:
        """None also if the name is there only in another spelling."""
        info = self.root.lstat(path)
        return info if info and self.spelling(path) == path else None

    def spelling(self, path: str) -> str:
        """`path` as the disk spells it, as far as it exists."""
        if not (path and (self.abilities_at(path).folds_names or self.abilities.folds_names)):
            return path
        above, name = split(path)
        above = self.spelling(above)
        if name not in self._listings.get(above, ()) and self.root.lstat(join(above, name)):
            with self.root.enter(above) as folder:
                names = self._listings[above] = set(os.listdir(folder))
            if name not in names:
                name = next((n for n in names if folded(n) == folded(name)), name)
        return join(above, name)

    def forget_listings(self) -> None:
        self._listings.clear()
        self._volumes.clear()

    def walk(
        self, top: str, enter: Callable[[str], bool]
    ) -> Iterator[tuple[str, os.stat_result | OSError]]:
        """All that is below `top`, and each folder that cannot be listed with its error.

        `enter` is called just before a folder would be listed, and says whether to list it.
        """
        stack = [top]
        while stack:
            if not enter(folder := stack.pop()):
                continue
            try:
                with if_present(), self.root.enter(folder) as here, os.scandir(here) as items:
                    for item in items:
                        try:
                            info = item.stat(follow_symlinks=False)
                        except FileNotFoundError:
                            continue
                        yield (path := join(folder, item.name)), info
                        if stat.S_ISDIR(info.st_mode):
                            stack.append(path)
            except OSError as error:
                yield folder, error

    def is_empty(self, path: str) -> bool:
        with self.root.enter(path) as folder:
            return not os.listdir(folder)

    # Contents.

    def look(self, path: str, agreed: PathState | None) -> PathState | None:
        """What `path` holds. A file is read only if its stamp is not the agreed one."""
        if (info := self.lstat(path)) is None:
            return None
        if stat.S_ISDIR(info.st_mode):
            return FOLDER
        if stat.S_ISLNK(info.st_mode):
            with self.root.enter(split(path)[0]) as folder:
                return PathState("link", os.fsencode(os.readlink(split(path)[1], dir_fd=folder)))
        if not stat.S_ISREG(info.st_mode):
            return None
        if agreed and agreed.stamp == stamp_of(info):
            state = PathState("file", agreed.digest, blob=agreed.blob, stamp=agreed.stamp)
        else:
            state = self._read(path, agreed)
        if self.abilities_at(path).keeps_modes:
            return replace(state, executable=bool(info.st_mode & stat.S_IXUSR))
        return replace(state, executable=bool(agreed and agreed.executable))

    def _read(self, path: str, agreed: PathState | None) -> PathState:
        """A file that is being written is not read, except for the whole lines of a log."""
        with self._reading(path) as descriptor:
            clock, before = file_clock(), os.fstat(descriptor)
            if before.st_size > MAX_FILE_SIZE:
                raise Unsyncable(f"it is larger than {MAX_FILE_SIZE // MIB} MiB")
            is_open = self._has_writers(path, descriptor)
            if is_open and not self._is_log(path, before):
                raise BeingWritten
            blob = self._copy(descriptor, before.st_size)
            is_open = is_open or self._has_writers(path, descriptor)
            is_steady = stamp_of(os.fstat(descriptor)) == stamp_of(before)
        is_young = is_open is None and abs(time.time_ns() - before.st_mtime_ns) < _STILL_NS
        digest, old = digest_of(blob), agreed.blob if agreed else None
        if agreed and old and agreed.digest == digest:
            blob = old
        elif is_open or is_young or not is_steady:
            has_grown = bool(old and old.size and blob.starts_with(old))
            if not (has_grown or (is_open and self._is_log(path, before))):
                raise BeingWritten if is_open else NotYet
            lines = blob.head(_last_line_end(blob, old.size if old and has_grown else 0))
            if lines.size < blob.size or not is_steady:
                return PathState("file", digest_of(lines), blob=lines, is_log=bool(is_open))
        is_exact = is_steady and is_settled(before, clock)
        stamp = stamp_of(before) if is_exact else None
        return PathState("file", digest, blob=blob, stamp=stamp, is_log=bool(is_open))

    @contextlib.contextmanager
    def _reading(self, path: str) -> Iterator[int]:
        try:
            descriptor = self.root.open(path, os.O_RDONLY)
        except OSError as error:
            raise NotYet if error.errno in (errno.ENOENT, errno.ELOOP) else error from None
        try:
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise NotYet
            yield descriptor
        finally:
            os.close(descriptor)

    def _copy(self, descriptor: int, size: int) -> Blob:
        if size <= MIB:
            return self._pool.hold(os.pread(descriptor, size, 0))
        draft = Draft(self._pool)
        for offset in range(0, size, MIB):
            draft.append(os.pread(descriptor, min(MIB, size - offset), offset))
        return draft.freeze()

    def _is_log(self, path: str, info: os.stat_result) -> bool:
        """Whether its writers only append. Most close it soon, so the first sight does not ask."""
        if info.st_ino not in self._appended_to:
            self._appended_to[info.st_ino] = None
            raise NotYet
        if (verdict := self._appended_to.get(info.st_ino)) is None:
            verdict = processes.only_append_to(os.path.join(self.path, path))
            verdict = is_note(path) or OWN_FOLDER in path.split("/") if verdict is None else verdict
            self._appended_to[info.st_ino] = verdict
        return verdict

    def has_writers(self, path: str) -> bool | None:
        """None if that cannot be known."""
        with self._reading(path) as descriptor:
            return self._has_writers(path, descriptor)

    def _has_writers(self, path: str, descriptor: int) -> bool | None:
        abilities = self.abilities_at(path)
        found = files.has_writers(descriptor) if abilities.shows_writers else None
        return None if abilities.is_shared and not found else found

    def check_replaceable(self, path: str) -> bool:
        """Whether a program may go on appending to the file. Any other writer makes it wait."""
        with self._reading(path) as descriptor:
            is_open = self._has_writers(path, descriptor)
            if is_open and not self._is_log(path, os.fstat(descriptor)):
                raise BeingWritten
            return is_open is not False

    def head(self, path: str, size: int) -> bytes:
        """The start of a file, or nothing if there is none."""
        with contextlib.suppress(NotYet, NotADirectoryError), self._reading(path) as descriptor:
            return os.pread(descriptor, size, 0)
        return b""

    # What `swaps` builds on.

    def unlink(self, path: str) -> None:
        with if_present(), self.root.enter(split(path)[0]) as folder:
            os.unlink(split(path)[1], dir_fd=folder)

    def harden(self, paths: list[str]) -> None:
        """Force these files and folders onto the disk. It blocks, and may run in a thread."""
        by_volume: dict[str, list[str]] = {}
        for path in paths:
            by_volume.setdefault(self.volume_of(split(path)[0]), []).append(path)
        for volume, its_paths in by_volume.items():
            with self.root.enter(volume) as top:
                if len(its_paths) > _FEW and files.syncs_as_a_whole(top):
                    files.sync_filesystem(top)
                    continue
            present = [path for path in its_paths if not path or self.root.lstat(path)]
            for number, path in enumerate(present, 1):
                self._sync(path, more_follow=number < len(present))

    def _sync(self, path: str, *, more_follow: bool) -> None:
        with if_present():
            descriptor = self.root.open(path or ".", os.O_RDONLY)
            try:
                files.sync(descriptor, more_follow=more_follow)
            except OSError as error:
                if error.errno != errno.EINVAL:  # Some filesystems cannot, for a folder.
                    raise
            finally:
                os.close(descriptor)


def _last_line_end(blob: Blob, least: int) -> int:
    start = max(least, blob.size - MIB)
    return start + found + 1 if (found := blob.read(start, MIB).rfind(b"\n")) >= 0 else least
