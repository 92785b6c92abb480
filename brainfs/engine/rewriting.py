"""Changes that the engine makes by itself, on a command, and that no front end has seen."""

import contextlib
import os
import stat
from collections.abc import Mapping

from brainfs.engine.brain import Brain
from brainfs.engine.data.blobs import Draft
from brainfs.engine.data.files import NewAttributes, NewFile
from brainfs.engine.data.front_end import ChangeKind
from brainfs.engine.data.past import Mode
from brainfs.engine.data.version import Knew, Version
from brainfs.stores.base import MAX_FILE_SIZE
from brainfs.stores.errors import AWAY, Conflict, NotFound, ReadOnly, TooLarge
from brainfs.stores.paths import ancestors, is_below, join, split
from brainfs.stores.patience import patiently


class Rewriter:
    """Changes a brain as `Brain` does, and tells the front end as if that came from elsewhere.

    It follows no link, and never touches a file that a program is in the middle of writing.
    A folder that a path lacks is made, with its mode from `folders` if it has one there.
    """

    def __init__(self, brain: Brain, folders: Mapping[str, Mode] | None = None) -> None:
        self._brain = brain
        self._folders = folders or {}
        # What folders were last seen to hold, so that emptying one does not list it for each file.
        self._names: dict[str, list[str]] = {}

    async def write(
        self, path: str, content: bytes, mode: Mode | None = None, base: Version | None = None
    ) -> None:
        """Only a new file gets the `mode`. Without a `base`, it replaces what is there."""
        if base is None:
            # What is replaced on purpose counts as read, so that no alert warns of it.
            with contextlib.suppress(*AWAY):
                base = await self._brain.read(path)
        await self._prepare(path)
        await patiently(lambda: self._write(path, content, mode, base))

    def _write(self, path: str, content: bytes, mode: Mode | None, base: Version | None) -> None:
        self._check(path)
        if (kind := self._brain.kind(path)) not in (None, "file"):
            raise Conflict("a folder or a link has its name now")
        self._make_folders(path)
        if len(content) > MAX_FILE_SIZE:
            raise TooLarge(f"{path!r} would have over {MAX_FILE_SIZE} bytes")
        bits = stat.S_IFREG | self._brain.settings.default_mode(is_dir=False)
        blob, knew = self._brain.pool.store(content), Knew.reading(base)
        if kind:
            self._brain.write(path, blob, knew)
        else:
            self._brain.create(path, NewFile(bits), blob)
        self._brain.queue(path)
        if mode and not kind:
            self._give(path, mode)
        self._announce("modified" if kind else "created", path)

    async def remove(self, path: str, base: Version | None = None) -> None:
        """A file, a link or an empty folder. A file that is not `base` any more stays."""
        if self._brain.kind(path) == "dir":
            await self._brain.look_below(path)
        now = await self._brain.read(path) if base else None
        await self._prepare(path)
        if (kind := self._brain.kind(path)) is None:
            raise NotFound(f"there is no {path!r}")
        if base and now and now.fingerprint != base.fingerprint:
            raise Conflict(f"{path!r} has changed")
        if (is_dir := kind == "dir") and self._brain.names(path):
            raise Conflict(f"{path!r} is a folder with files in it")
        self._brain.delete(path, Knew.reading(base))
        self._announce("deleted", path, is_dir=is_dir)

    async def remove_emptied_folders(self, path: str, top: str) -> None:
        """Those between `top` and `path`, which has just gone, unless they are among `folders`."""
        for folder in ancestors(path):
            is_wanted = folder in self._folders or not is_below(folder, top)
            if is_wanted or self._brain.kind(folder) != "dir" or not self._is_empty(folder):
                break
            await self.remove(folder)

    def _is_empty(self, folder: str) -> bool:
        names = self._names.setdefault(folder, [])
        while names and not self._brain.kind(join(folder, names[-1])):
            names.pop()
        if not names:
            names += self._brain.names(folder)
        return not names

    async def move(self, source: str, target: str) -> None:
        """Give a file a name that is free."""
        await self._prepare(source)
        await self._prepare_free(target)
        if self._brain.kind(source) != "file":
            raise NotFound(f"there is no {source!r}")
        self._brain.rename(source, target)
        self._announce("deleted", source)
        self._announce("created", target)

    async def make_folder(self, path: str) -> None:
        await self._prepare_free(path)
        self._add_folder(path, self._folders.get(path))

    async def make_link(self, path: str, target: bytes, *, is_foreign: bool) -> None:
        """It replaces a link. One from elsewhere does not gain the trust that own links have."""
        if self._brain.kind(path) == "link":
            await self.remove(path)
        await self._prepare_free(path)
        self._brain.create(path, NewFile(stat.S_IFLNK, target=target, is_foreign=is_foreign))
        self._announce("created", path)

    def set_mode(self, path: str, mode: Mode) -> None:
        self._give(path, mode)
        self._brain.front_end.outdated(path)

    async def _prepare(self, path: str) -> None:
        if self._brain.settings.read_only:
            raise ReadOnly("the brain was opened read-only")
        self._brain.check_name(path)
        await self._brain.look(path)
        self._check(path)

    def _check(self, path: str) -> None:
        if isinstance(self._brain.content(path), Draft):
            raise Conflict("a program is writing to it")
        if any(self._brain.kind(folder) not in (None, "dir") for folder in ancestors(path)):
            raise Conflict("a file or a link has the name of its folder now")

    async def _prepare_free(self, path: str) -> None:
        await self._prepare(path)
        if self._brain.kind(path):
            raise Conflict("something else has its name now")
        self._make_folders(path)

    def _make_folders(self, path: str) -> None:
        for folder in reversed(list(ancestors(path))):
            if self._brain.kind(folder) is None:
                mode = self._folders.get(folder)
                self._add_folder(folder, mode and mode._replace(bits=mode.bits | stat.S_IRWXU))

    def _add_folder(self, path: str, mode: Mode | None) -> None:
        bits = stat.S_IFDIR | self._brain.settings.default_mode(is_dir=True)
        self._brain.create(path, NewFile(bits))
        if mode:
            self._give(path, mode)
        self._announce("created", path, is_dir=True)

    def _give(self, path: str, mode: Mode) -> None:
        """The owner changes only as far as `chown` would allow this user."""
        is_root = os.getuid() == 0
        uid = mode.uid if is_root else None
        gid = mode.gid if is_root or mode.gid in os.getgroups() else None
        self._brain.set_attributes(path, NewAttributes(mode.bits & 0o777, uid, gid))

    def _announce(self, kind: ChangeKind, path: str, *, is_dir: bool = False) -> None:
        front_end = self._brain.front_end
        front_end.announce(kind, path, is_dir)
        if kind != "modified":
            front_end.outdated(split(path)[0])
