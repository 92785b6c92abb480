"""Changes that the engine makes by itself, on a command, and that no front end has seen."""

import contextlib
import os
import stat
from collections.abc import Mapping

from brainfs.engine.brain import Brain
from brainfs.engine.front_end import ChangeKind
from brainfs.engine.history.records import Mode
from brainfs.engine.journal.attributes import NewAttributes
from brainfs.engine.journal.version import Version
from brainfs.engine.parts import Engine
from brainfs.engine.replica.connection import AWAY
from brainfs.stores.errors import Conflict, ReadOnly
from brainfs.stores.paths import ancestors, is_below, split


def bytes_of(version: Version) -> bytes:
    assert version.body
    return version.body.read(0, version.body.size)


class Rewriter:
    """Changes a brain as `Brain` does, and tells the front end as if that came from elsewhere.

    It follows no link, and never touches a file that a program is in the middle of writing.
    A folder that a path lacks is made, with its mode from `folders` if it has one there.
    """

    def __init__(self, engine: Engine, folders: Mapping[str, Mode] | None = None) -> None:
        self._engine = engine
        self._brain = Brain(engine)
        self._folders = folders or {}

    async def write(
        self, path: str, content: bytes, mode: Mode | None = None, base: Version | None = None
    ) -> None:
        """Only a new file gets the `mode`. Without a `base`, it replaces what is there."""
        if base is None:
            # What is replaced on purpose counts as read, so that no alert warns of it.
            with contextlib.suppress(*AWAY):
                base = await self._brain.read(path)
        await self._prepare(path)
        if (kind := self._engine.view.kind(path)) not in (None, "file"):
            raise Conflict("a folder or a link has its name now")
        self._make_folders(path)
        await self._brain.write(path, content, base)
        if mode and not kind:
            self._give(path, mode)
        self._announce("modified" if kind else "created", path)

    async def remove(self, path: str, base: Version | None = None) -> None:
        """As `Brain.delete`."""
        await self._prepare(path)
        is_dir = self._engine.view.kind(path) == "dir"
        await self._brain.delete(path, base)
        self._announce("deleted", path, is_dir=is_dir)

    async def remove_emptied_folders(self, path: str, top: str) -> None:
        """Those between `top` and `path`, which has just gone, unless they are among `folders`."""
        view = self._engine.view
        for folder in ancestors(path):
            is_wanted = folder in self._folders or not is_below(folder, top)
            if is_wanted or view.kind(folder) != "dir" or view.names(folder):
                break
            await self.remove(folder)

    async def move(self, source: str, target: str) -> None:
        """Give a file a name that is free."""
        await self._prepare(source)
        await self._prepare_free(target)
        await self._brain.rename(source, target)
        self._announce("deleted", source)
        self._announce("created", target)

    async def make_folder(self, path: str) -> None:
        await self._prepare_free(path)
        self._add_folder(path, self._folders.get(path))

    async def make_link(self, path: str, target: bytes, *, is_foreign: bool) -> None:
        """It replaces a link. One from elsewhere does not gain the trust that own links have."""
        if self._engine.view.kind(path) == "link":
            await self.remove(path)
        await self._prepare_free(path)
        writer = self._engine.writer
        writer.add(path, writer.attributes.new(path, stat.S_IFLNK, target=target))
        if is_foreign:
            writer.attributes.disown_link(path)
        self._announce("created", path)

    def set_mode(self, path: str, mode: Mode) -> None:
        self._give(path, mode)
        self._engine.updates.front_end.outdated(path)

    async def _prepare(self, path: str) -> None:
        engine = self._engine
        if engine.settings.read_only:
            raise ReadOnly("the brain was opened read-only")
        await engine.look(path)
        if path in engine.overlay.drafts:
            raise Conflict("a program is writing to it")
        if any(engine.view.kind(folder) not in (None, "dir") for folder in ancestors(path)):
            raise Conflict("a file or a link has the name of its folder now")

    async def _prepare_free(self, path: str) -> None:
        await self._prepare(path)
        if self._engine.view.kind(path):
            raise Conflict("something else has its name now")
        self._make_folders(path)

    def _make_folders(self, path: str) -> None:
        for folder in reversed(list(ancestors(path))):
            if self._engine.view.kind(folder) is None:
                mode = self._folders.get(folder)
                self._add_folder(folder, mode and mode._replace(bits=mode.bits | stat.S_IRWXU))

    def _add_folder(self, path: str, mode: Mode | None) -> None:
        writer = self._engine.writer
        bits = stat.S_IFDIR | self._engine.settings.default_mode(is_dir=True)
        writer.add(path, writer.attributes.new(path, bits))
        if mode:
            self._give(path, mode)
        self._announce("created", path, is_dir=True)

    def _give(self, path: str, mode: Mode) -> None:
        """The owner changes only as far as `chown` would allow this user."""
        is_root = os.getuid() == 0
        uid = mode.uid if is_root else None
        gid = mode.gid if is_root or mode.gid in os.getgroups() else None
        self._engine.writer.attributes.set(path, NewAttributes(mode.bits & 0o777, uid, gid))

    def _announce(self, kind: ChangeKind, path: str, *, is_dir: bool = False) -> None:
        front_end = self._engine.updates.front_end
        front_end.announce(kind, path, is_dir)
        if kind != "modified":
            front_end.outdated(split(path)[0])
