"""The engine's face: all that a mount or an attached folder can ask of a brain, or tell it."""

import contextlib
from collections.abc import Callable, Collection, Iterable

import trio

from brainfs.engine.data.blobs import Blob, Draft
from brainfs.engine.data.files import Info, Kind, NewAttributes, NewFile, Symlink
from brainfs.engine.data.front_end import FrontEnd
from brainfs.engine.data.past import Past
from brainfs.engine.data.report import Report, Until
from brainfs.engine.data.version import Author, Knew, Saved, Version, flatten
from brainfs.engine.journal.databases import is_written_elsewhere
from brainfs.engine.journal.merging import conflict_name
from brainfs.engine.journal.pending import Pending, delay_for
from brainfs.engine.journal.sidecar import SidecarFile
from brainfs.engine.journal.symlinks import SymlinkGuard
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.view import View
from brainfs.engine.journal.writer import Inodes, Writer
from brainfs.engine.ledger import Ledger
from brainfs.engine.replica.replica import Replica
from brainfs.engine.rollbacks import Rollbacks
from brainfs.engine.sending.flusher import Flusher
from brainfs.engine.sending.outbox import Outbox
from brainfs.stores.base import Entry
from brainfs.stores.errors import Conflict, Damaged, Invalid, StoreError
from brainfs.stores.interface import Usage
from brainfs.stores.merge import is_conflict_copy
from brainfs.stores.paths import SIDECAR, check_path, is_reserved
from brainfs.stores.tasks import together

_ATTEMPTS = 8
_NOBODY, _NOTHING = Author(), Knew()


class Brain:
    """The last known state of a store, with this machine's unsent changes laid over it.

    A front end *looks* at a path, which waits for the store unless what is known is fresh. It then
    *reads* what the path holds and *tells* what a program did there, and neither of those waits. So
    the brain cannot change between a decision and the change that follows from it.

    A change is in the journal when its call returns, and a call that raises has changed nothing.
    Failures are `StoreError`, or `OSError` for the state folder's disk. A save may need a long
    merge, so a front end that can wait for one tells it through `patience.patiently`.
    """

    def __init__(
        self,
        view: View,
        replica: Replica,
        sidecar_file: SidecarFile,
        updates: Updates,
        writer: Writer,
        pending: Pending,
        flusher: Flusher,
        outbox: Outbox,
        ledger: Ledger,
        past: Past | None,
        rollbacks: Rollbacks,
    ) -> None:
        """`opening.open_brain` makes one."""
        self.settings = view.settings
        # Makes the blobs that a front end hands in.
        self.pool = view.pool
        self.forgotten = view.forgotten
        # An attached folder's own records, which can share a journal entry with a change.
        self.ledger = ledger
        # The brain as it was, if history is kept.
        self.past = past
        # The newer work that the store lacks if it is back from a backup.
        self.rollbacks = rollbacks
        # Whether some bytes were ever a version of a file, as far as history knows.
        self.had = rollbacks.had
        # The inode numbers that the journal keeps for a mount.
        self.inodes: Collection[int] = view.overlay.inodes
        # Whether the store is a folder on this machine.
        self.is_local = view.metadata.disk is not None
        self._view = view
        self._overlay = view.overlay
        self._replica = replica
        self._connection = replica.connection
        self._sidecar_file = sidecar_file
        self._updates = updates
        self._writer = writer
        self._pending = pending
        self._flusher = flusher
        self._outbox = outbox
        self._links = SymlinkGuard(view, view.overlay, self.look)

    @property
    def front_end(self) -> FrontEnd:
        return self._updates.front_end

    def send_changes_to(self, front_end: FrontEnd) -> None:
        """It hears of each change from elsewhere, and of each save that turned out otherwise."""
        self._updates.front_end = front_end

    # Looking.

    async def look(self, path: str) -> None:
        if origin := self._view.to_check(path):
            await self._sidecar_file.along_with(self._replica.look, origin)

    async def look_inside(self, folder: str) -> None:
        await self._sidecar_file.along_with(self._replica.look_inside, folder)

    async def look_below(self, folder: str) -> None:
        await self._sidecar_file.along_with(self._replica.look_below, folder)

    async def verify(self, paths: Iterable[str] | None = None) -> None:
        """Ask the store about these paths, by default all, however fresh they are."""
        if paths is not None:
            await self._replica.verify(paths)
            return
        await self._replica.await_feed()
        await together(self._replica.verify_all, self._sidecar_file.refresh)

    def in_flight(self) -> list[str]:
        """The paths of the commit that is under way. Listings pass over them until it has ended."""
        return list(self._overlay.busy)

    @property
    def is_rationed(self) -> bool:
        """Whether the store is asked only now and then, unless somebody says `sync`."""
        return self._connection.store.traits.rationed

    async def catch_up(self) -> None:
        """Learn now what a rationed store would tell only later."""
        if self.is_rationed:
            await self._connection.call(self._connection.store.catch_up)
            await self.verify()

    async def load(self, path: str) -> Version | Draft | None:
        """Look at a file, and bring its `content` here. None if there is no such file."""
        for _ in range(_ATTEMPTS):
            origin = self._view.origin(path)
            held = await self._replica.load(origin) if origin else None
            if (content := self._view.body(path)) or self._view.kind(path) != "file":
                return content
            del held
        raise Conflict(f"{path!r} keeps changing")

    async def read(self, path: str) -> Version | None:
        """Like `load`, for a command that reads the file as a program would."""
        await self.look(path)
        content = await self.load(path)
        if isinstance(content, Draft):
            return Version(content.freeze(), appended=self._view.appended[path])
        if content:
            self.record_read(path, True)
        return content

    async def load_many(self, paths: Iterable[str]) -> dict[str, object]:
        """Bring files here for as long as the result is kept. It has the errors, by path."""
        origins = {origin: path for path in paths if (origin := self._view.origin(path))}
        loaded = await self._replica.load_many(origins)
        return {origins[origin]: one for origin, one in loaded.items()}

    async def may_follow(self, path: str, link: Symlink) -> bool:
        """False if the link could lead out of the brain by way of one from elsewhere."""
        return await self._links.may_follow(path, link)

    # Reading.

    def kind(self, path: str) -> Kind | None:
        return self._view.kind(path)

    def stat(self, path: str) -> Info | None:
        return self._view.stat(path)

    def folder_stat(self, path: str) -> Info:
        """Describe a folder, even one that is gone. Its time now stays until its names change."""
        self._view.keep_time(path)
        return self._view.other_stat(path, "dir")

    def size(self, path: str) -> int:
        return self._view.size(path)

    def is_executable(self, path: str) -> bool:
        return self._view.is_executable(path)

    def inode(self, path: str) -> int | None:
        return self._overlay.attr(path).inode

    def names(self, folder: str) -> list[str]:
        return self._view.names(folder)

    def link(self, path: str) -> Symlink | None:
        return self._view.link(path)

    def entry(self, path: str) -> Entry | None:
        """The store's name for the file's version, unless the file has an unsent change."""
        return None if self._view.is_unsent(path) else self._view.tree.file(path)

    def content(self, path: str) -> Version | Draft | None:
        """What the file holds, if that is all on this machine."""
        return self._view.body(path)

    def at_hand(self, path: str) -> Version | None:
        """A program is opening the file. This is its content, if that takes no look."""
        if self.settings.prefetch:
            self._replica.record_open(path)
        if self._view.is_unsent(path) or not self._sidecar_file.is_fresh():
            return None
        cached = self._replica.at_hand(path)
        return self._view.version_of(cached) if cached else None

    def lasting(self, path: str) -> Version | None:
        """The content, if it is fit to be kept elsewhere. It has an entry only if that is sure."""
        view, content, cached = self._view, self._view.body(path), self._replica.cached(path)
        # An append that is in flight may or may not be in what the store last showed.
        if not isinstance(content, Version) or (path in self._overlay.busy and view.origin(path)):
            return None
        if content.is_spoilt:  # A power cut can do that.
            if cached:
                cached.unverified = True
            if view.is_unsent(path):
                raise Damaged
            return None
        is_sure = cached and cached.settled and not view.is_unsent(path)
        return Version(flatten(self.pool, content), entry=content.entry if is_sure else None)

    def is_unread_news(self, path: str) -> bool:
        """Whether the file has changed elsewhere, and no program here has read it since."""
        return path in self._view.news and not self._view.is_read(path)

    def check_name(self, path: str) -> None:
        """Raise `Invalid` unless the brain can hold something at `path`."""
        check_path(path, self._connection.store.traits.longest_path)
        if is_reserved(path) or path == SIDECAR:
            raise Invalid(f"{path!r} has a name that brain servers keep for themselves")

    def conflict_name(self, path: str) -> str:
        return conflict_name(self._view, self._overlay, self.pool, path)

    def has_moved(self, folder: str) -> bool:
        """Whether the folder has been renamed elsewhere, so that nothing should be made in it."""
        return self._updates.has_moved(folder)

    def is_in_use_elsewhere(self, path: str, content: Version | Draft | None) -> bool:
        """Whether it is a SQLite database that another machine is writing."""
        return is_written_elsewhere(path, content, self._overlay, self._replica)

    def replaces_stored(self, path: str) -> bool:
        """Whether what is unsent at `path` takes the place of a file that the store has."""
        change = self._overlay.changes.get(path)
        return change is not None and change.base is not None

    # Telling. The front end has checked that the change makes sense.

    def record_read(self, path: str, is_read: bool) -> None:
        """Whether a program has read the version that the file holds now."""
        self._view.record_read(path, is_read)

    def settle_folder(self, path: str, *, in_use: bool) -> None:
        """Answers an "emptied" notice: whether a program is in the folder or watches it."""
        self._updates.settle_folder(path, in_use=in_use)

    def create(
        self, path: str, new: NewFile, content: Blob | None = None, by: Author = _NOBODY
    ) -> None:
        """Make something at a free name. A file has a `content`, and has to be queued."""
        self._writer.create(path, new, content, by)

    def write(
        self, path: str, content: Blob, knew: Knew = _NOTHING, onto: Blob | None = None
    ) -> Saved:
        """Save a file's whole content. `journal/rule.py` decides how. It has to be queued.

        A folder gives what the brain holds as `onto`, since that need not be in the cache.
        """
        return self._writer.write(path, content, knew, onto)

    def begin(
        self, path: str, content: Blob, knew: Knew, by: Author, new: NewFile | None = None
    ) -> Draft:
        """Begin a save that is written bit by bit. The path shows the draft from now on."""
        return self._writer.begin(path, content, knew, by, new)

    def save(self, path: str) -> Saved:
        """Like `write`, for the draft. The change is `held` until it is queued."""
        return self._writer.save(path)

    def abandon(self, path: str) -> None:
        self._writer.abandon(path)

    def append(self, path: str, data: bytes, by: Author = _NOBODY, onto: Blob | None = None) -> int:
        """Add to the end of whatever the store has by then. It has to be queued.

        `onto` is the text that it was added to. Returns the file's new `Version.appended`.
        """
        self._writer.append(path, data, by, onto)
        return self._view.appended[path]

    def queue(self, path: str, *, at_once: bool = False) -> None:
        """Have the change sent. By default it waits a moment for the next step of its save."""
        self._writer.queue(path, 0 if at_once else delay_for(path))

    def send_again(self, path: str) -> None:
        """Queue a change at once, even if the store has refused what it held before."""
        self._pending.renew(path, 0)

    def held(self) -> list[str]:
        """The paths that have been saved and not queued."""
        return list(self._pending.held)

    def delete(self, path: str, knew: Knew = _NOTHING, by: Author = _NOBODY) -> None:
        """Remove a file, a link, a special file or an empty folder."""
        self._writer.delete(path, knew, by)

    def rename(
        self,
        source: str,
        target: str,
        knew: Knew = _NOTHING,
        by: Author = _NOBODY,
        inodes: Inodes = lambda old, new: None,
    ) -> Saved | None:
        """A file that replaces another is a save of that one, and `knew` is about the target."""
        return self._writer.rename(source, target, knew, by, inodes)

    def copy(self, source: str, target: str, inode: int | None, by: Author) -> None:
        self._writer.copy(source, target, inode, by)

    def set_attributes(self, path: str, update: NewAttributes) -> None:
        is_chmod = (update.mode, update.uid, update.gid) != (None, None, None)
        if is_chmod:
            self._replica.followers.prepare_chmod(path)
        self._writer.attributes.set(path, update)
        if is_chmod:
            self._replica.followers.record_chmod(path)

    def damaged(self) -> list[str]:
        """The paths whose unsent content a power cut has spoilt. Each can be given to `mend`."""
        overlay, troubles = self._overlay, self._pending.troubles
        paths = (path for path, one in troubles.items() if isinstance(one.error, Damaged))
        return [path for path in paths if path in overlay.changes and path not in overlay.busy]

    def mend(self, path: str, content: Blob) -> None:
        self._writer.mend(path, content)

    def let_go_of_the_past(self, is_meant: Callable[[str], bool]) -> None:
        """Stop referring to these paths' earlier contents, so that their blobs can be removed."""
        for let_go in (self.front_end.forget, self._writer.forget, self._outbox.forget_commits):
            let_go(is_meant)
        self.rollbacks.forget(is_meant)

    # The store.

    async def flush(self, folder: str = "", until: Until = Until.TIDY) -> None:
        """Send all that is queued, and wait. Only a refusal below `folder` is an error."""
        await self._flusher.everything(folder, until)

    async def flush_file(self, path: Callable[[], str], until: Until) -> None:
        """The same for one file. `path` gives its present name, since it can be renamed."""
        await self._flusher.file(path, until)

    @property
    def is_sent(self) -> bool:
        return not (self._outbox.queue() or self._overlay.unshared)

    @property
    def problem(self) -> StoreError | None:
        """Why the store is away, if it is."""
        return self._connection.problem

    def record_error(self, error: Exception) -> None:
        self._connection.record_error(error)

    def report(self) -> Report:
        problem, revived = self._connection.problem, self._outbox.remarks("revived")
        return Report(
            connected=problem is None,
            problem=None if problem is None else str(problem),
            last_error=self._connection.last_error,
            events=self._connection.following,
            queue=self._outbox.queue(),
            conflicts=sorted(
                entry.path
                for entry in self._replica.tree.files_below("")
                if (is_conflict_copy(entry.path) or entry.path in revived)
                and self._view.kind(entry.path)
            ),
            overwrites=self._outbox.remarks("overwrite"),
        )

    async def usage(self) -> Usage:
        if self._connection.problem is None:
            with contextlib.suppress(StoreError), trio.move_on_after(1):
                if usage := await self._connection.store.usage():
                    return usage
        return Usage(self._replica.count(""), self._replica.tree.total_size)
