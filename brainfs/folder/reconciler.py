"""Takes the next step for some paths: it looks, decides, and changes one side."""

import logging
import os
from collections.abc import Sequence

import trio
from msgspec.structs import replace

from brainfs.engine.journal.agreed import FolderRows, PathState, Swap
from brainfs.folder.decide import Verdict, is_edit_of, same
from brainfs.folder.ignore import IGNORE_FILE, SQLITE_MAGIC
from brainfs.folder.reads import earlier_after
from brainfs.folder.sides import Case, Sides
from brainfs.folder.swaps import Placement
from brainfs.folder.troubles import NotYet, Unsyncable
from brainfs.stores.base import MIB, in_groups
from brainfs.stores.paths import is_below, is_within, split
from brainfs.stores.tasks import together
from brainfs.text.merge import MERGE_LIMIT, with_additions

log = logging.getLogger(__name__)

# A SQLite file is made of pages, which are never smaller than this.
_PAGE = 512
_BATCH_FILES, _BATCH_BYTES = 512, 32 * MIB


def batches(sides: Sides, paths: Sequence[str]) -> list[list[str]]:
    return list(in_groups(paths, _BATCH_FILES, _BATCH_BYTES, sides.brain.view.size))


async def reconcile_in_batches(
    sides: Sides, paths: Sequence[str], *, may_delete: bool = False
) -> None:
    """The next batches are downloaded while one is written to the disk."""
    first, *later = batches(sides, paths) or [[]]
    # What has been loaded stays in the cache for as long as it is referred to.
    loaded, to_write = trio.open_memory_channel[tuple[list[str], object]](1)

    async def load() -> None:
        with loaded:
            for batch in later:
                await loaded.send((batch, await sides.brain.load(batch)))

    async def write() -> None:
        await Reconciler(sides, may_delete=may_delete).reconcile(first)
        async for batch, _ in to_write:
            await Reconciler(sides, may_delete=may_delete).reconcile(batch)

    if first:
        await together(write, load)


class Reconciler:
    """One batch of paths. The brain is changed at once, and the folder for all of them together."""

    def __init__(self, sides: Sides, *, may_delete: bool = False) -> None:
        self._sides = sides
        self._agenda = sides.agenda
        self._may_delete = may_delete
        self._loaded: dict[str, object] = {}
        self._placements: list[Placement] = []
        self._folders_to_remove: list[Case] = []
        # New agreed states: those that need nothing more, and those that follow a changed name.
        self._agreed: dict[str, PathState | None] = {}
        self._renamed: dict[str, PathState | None] = {}
        # The swaps of the files that have been moved on the disk.
        self._moves: list[str] = []
        # The files that one side has lost, by that side and by content or inode.
        self._lost: dict[tuple[bool, bytes | int], list[str]] = {}
        # The paths that need another step.
        self._unfinished: set[str] = set()

    async def reconcile(self, paths: Sequence[str]) -> None:
        await self._load(paths)
        for path in paths:
            with self._agenda.trying(path):
                self._step(self._case(path))
        await self._finish()

    async def reconcile_repository(self, root: str, paths: Sequence[str]) -> None:
        """A repository's files only make sense together, so they all go one way, or none does."""
        sides, cases = self._sides, []
        with self._agenda.trying(*paths):
            await sides.brain.engine.replica.verify(paths)
            await self._load(paths)
            cases = [self._case(path) for path in paths]
            verdicts = [c.verdict for c in cases if (c.disk or c.brain or c.agreed) and _is_leaf(c)]
            if any(v.changes_brain for v in verdicts) and any(v.changes_disk for v in verdicts):
                cases = []
                self._start_over(root)
        for case in cases:
            with self._agenda.trying(case.path):
                self._step(case)
        await self._finish()

    def _start_over(self, root: str) -> None:
        sides = self._sides
        if sides.disk.lstat(root) and sides.brain.view.kind(root):
            raise Unsyncable(
                f"the repository {root!r} has changed both here and in the brain, so neither is "
                "touched; move this one out of the folder to get the brain's"
            )
        paths = [path for path in sides.ledger.agreed if is_within(path, root)]
        sides.ledger.agree(dict.fromkeys(paths))
        for path in paths:
            self._agenda.again(path)
        raise NotYet

    async def _load(self, paths: Sequence[str]) -> None:
        self._loaded = await self._sides.brain.load(paths)
        for path, is_gone_here in self._agenda.leaving.items():
            state = self._sides.ledger.agreed.get(path)
            if state and state.kind == "file":
                self._lost.setdefault((is_gone_here, state.digest), []).append(path)
                if state.stamp:
                    self._lost.setdefault((is_gone_here, state.stamp.inode), []).append(path)

    def _case(self, path: str) -> Case:
        if isinstance(error := self._loaded.get(path), Exception):
            raise error
        return self._sides.case(path)

    def _step(self, case: Case) -> None:
        path, verdict = case.path, case.verdict
        postponed = len(self._placements) + len(self._folders_to_remove)
        is_deletion = verdict in (Verdict.DELETE_HERE, Verdict.DELETE_THERE)
        if is_deletion and not (self._may_delete or (case.disk and case.brain)):
            self._agenda.hold(path, is_gone_here=case.disk is None)
            return
        if verdict is not Verdict.AGREE:
            log.debug("%s %r", verdict.value, path)
            self._check_database(case)
        if case.disk and case.brain and verdict is not Verdict.AGREE:
            is_simple = verdict in (Verdict.SEND, Verdict.FETCH)
            if not is_simple or case.disk.executable != case.brain.executable:
                self._unfinished.add(path)
        {
            Verdict.AGREE: self._agree,
            Verdict.SEND: self._send,
            Verdict.MERGE: self._send,
            Verdict.FETCH: self._fetch,
            Verdict.SEND_MODE: self._copy_mode,
            Verdict.FETCH_MODE: self._copy_mode,
            Verdict.DELETE_THERE: self._delete_there,
            Verdict.DELETE_HERE: self._delete_here,
            Verdict.KEEP_BOTH: self._keep_both,
        }[verdict](case)
        if len(self._placements) + len(self._folders_to_remove) == postponed:
            self._end(path)

    def _end(self, path: str) -> None:
        (self._agenda.again if path in self._unfinished else self._agenda.done)(path)

    async def _finish(self) -> None:
        sides = self._sides
        sides.ledger.agree(self._agreed)
        await sides.swaps.agree(self._renamed, dict.fromkeys(self._moves))
        swaps = [placement.swap for placement in self._placements]
        errors = await sides.swaps.make(self._placements, sides.brain.unsent_blobs(swaps))
        for path in (swap.path for swap in swaps):
            if path in errors:
                self._agenda.set_back([path], errors[path])
            else:
                self._end(path)
        removed: dict[str, PathState | None] = {}
        for case in self._folders_to_remove:
            with self._agenda.trying(case.path):
                if sides.swaps.remove_folder(case.path) or self._gives_way(case):
                    removed[case.path] = None
                self._end(case.path)
        await sides.swaps.agree(removed, {})

    def _check_database(self, case: Case) -> None:
        """A SQLite file whose log is not empty is only half of a state."""
        blobs = (state.blob for state in (case.disk, case.brain) if state and state.blob)
        if any(not blob.size % _PAGE and blob.read(0, 16) == SQLITE_MAGIC for blob in blobs):
            for name in (f"{case.path}-wal", f"{case.path}-journal"):
                if any(self._sides.disk.head(name, 8)) or self._sides.brain.view.size(name):
                    raise Unsyncable("the database is in use; it is synced once it is closed")

    # One method for each verdict.

    def _agree(self, case: Case) -> None:
        state, disk, brain = case.agreed, case.disk, case.brain
        if disk and brain:
            state = state if state and same(state, disk) else disk
            state = replace(state, executable=disk.executable, stamp=disk.stamp)
            state = replace(state, blob=brain.blob, entry=brain.entry)
        self._agreed[case.path] = state if disk else None

    def _copy_mode(self, case: Case) -> None:
        sides, disk = self._sides, case.disk
        assert disk and case.brain
        if case.verdict is Verdict.SEND_MODE:
            rows = FolderRows({case.path: replace(disk, blob=case.brain.blob)})
            sides.brain.set_executable(case.path, disk.executable, rows)
            return
        if sides.disk.abilities.keeps_modes:
            sides.swaps.set_executable(case.path, case.brain.executable)
        self._renamed[case.path] = case.brain

    def _send(self, case: Case) -> None:
        sides, (path, agreed, disk, brain) = self._sides, case[:4]
        assert disk
        if brain and brain.blob and disk.blob and agreed:
            self._save(case, agreed, disk, brain)
        elif disk.kind == "folder" and not sides.disk.is_empty(path):
            return  # What is in it makes it exist, unless all of that is ignored.
        elif source := self._source_of(case, disk):
            sides.brain.rename(source, path, FolderRows(self._moved(source, path)))
            self._agenda.done(source)
        else:
            sides.brain.create(path, disk, sides.mode_on_disk(path), FolderRows({path: disk}))

    def _save(self, case: Case, agreed: PathState, disk: PathState, brain: PathState) -> None:
        side, path = self._sides.brain, case.path
        assert disk.blob and brain.blob
        if same(agreed, brain):
            agreed = replace(agreed, blob=brain.blob)
        start = side.start_of(path, agreed, disk.blob, is_unread=case.is_unread)
        state = replace(disk, executable=agreed.executable)
        if start is not agreed.blob:
            self._unfinished.add(path)
        elif agreed.earlier and start and disk.blob.starts_with(start):  # Appending is not reading.
            state = replace(state, earlier=agreed.earlier, is_watched=agreed.is_watched)
        if not side.save(path, start, disk.blob, brain.blob, FolderRows({path: state})):
            self._keep_both(case)

    def _keep_both(self, case: Case) -> None:
        """The folder's file gets the conflict name, unless it is the brain's that is in the way."""
        sides, path = self._sides, case.path
        assert case.disk and case.brain
        self._unfinished.add(path)
        if path == IGNORE_FILE and (ours := case.disk.blob) and (theirs := case.brain.blob):
            # Without our patterns, what they keep here would be sent.
            both = sides.brain.engine.pool.store(with_additions(b"", ours.whole(), theirs.whole()))
            sides.brain.save(path, theirs, both, theirs, FolderRows({path: case.disk}))
            return
        if case.disk.kind == "folder":
            name = sides.brain.conflict_name(path)
            sides.brain.rename(path, name, FolderRows({path: None}))
        else:
            mode, rows = sides.mode_on_disk(path), FolderRows({path: case.disk})
            name = sides.brain.keep_beside(path, case.disk, mode, rows)
        log.info("%r differs on the two sides and cannot be merged; one is now %r", path, name)
        self._agenda.again(name)

    def _fetch(self, case: Case) -> None:
        sides, (path, agreed, disk, brain) = self._sides, case[:4]
        assert brain
        if brain.kind == "folder":
            sides.swaps.make_folder(path)
            self._renamed[path] = brain
        elif source := self._source_of(case, brain):
            rows = self._moved(source, path)
            self._moves.append(sides.swaps.follow_move(source, path, rows[path]))
            self._renamed |= rows
            self._agenda.done(source)
        else:
            if brain.kind == "link":
                self._check_link(path, brain.digest)
            elif disk and agreed:
                earlier = earlier_after(agreed, is_unread=case.is_unread)
                brain = replace(brain, executable=agreed.executable, earlier=earlier)
            self._place(case, brain)

    def _check_link(self, path: str, target: bytes) -> None:
        """The brain's guard knows no ignored link, so the disk is asked too."""
        root = self._sides.disk.path
        end = os.path.realpath(os.path.join(root, split(path)[0], os.fsdecode(target)))
        if path not in self._loaded:
            raise NotYet
        is_own = (link := self._sides.brain.view.link(path)) is not None and link.is_own
        if self._loaded[path] != target or not (is_own or is_within(end, root)):
            raise Unsyncable("it is a link from elsewhere that may lead out of the folder")

    def _place(self, case: Case, new: PathState | None) -> None:
        sides, old = self._sides, None
        if case.disk and case.agreed:
            if case.disk.kind == "file":
                sides.disk.check_replaceable(case.path)
            earlier = case.agreed.earlier if case.is_unread else ()
            old = replace(case.agreed, stamp=case.disk.stamp, earlier=earlier)
        info = sides.brain.view.stat(case.path) if new else None
        mode = info.mode & 0o777 if info else 0
        swap = Swap(case.path, old, new)
        self._placements.append(Placement(swap, mode, info.mtime_ns if info else 0))

    def _delete_here(self, case: Case) -> None:
        assert case.disk
        if case.disk.kind == "folder":
            self._folders_to_remove.append(case)
        else:
            self._place(case, None)

    def _delete_there(self, case: Case) -> None:
        side = self._sides.brain
        if side.view.kind(case.path) != "dir" or not side.view.names(case.path):
            side.delete(case.path, FolderRows({case.path: None}))
        elif self._gives_way(case):
            self._agreed[case.path] = None

    def _gives_way(self, case: Case) -> bool:
        """A folder with something in it stays. If a file wants its name, both are kept."""
        if case.disk and case.brain and any(is_below(p, case.path) for p in self._agenda.leaving):
            raise NotYet
        return bool(case.disk and case.brain)

    # Renames.

    def _source_of(self, case: Case, new: PathState) -> str | None:
        """The file that the same side has just lost, and that has turned up at this path."""
        if not self._lost or case.agreed or new.blob is None:
            return None
        sides, is_here = self._sides, new is case.disk
        by_inode = self._lost.get((True, new.stamp.inode), []) if new.stamp else []
        for sources in (by_inode, self._lost.get((is_here, new.digest), [])):
            while sources:
                source = sources.pop()
                old = sides.ledger.agreed.get(source)
                if source not in self._agenda.leaving or not (old and _is_related(old, new)):
                    continue
                on_disk, in_brain = sides.disk.lstat(source), sides.brain.view.kind(source)
                if (bool(on_disk), in_brain) == ((False, "file") if is_here else (True, None)):
                    return source
        return None

    def _moved(self, source: str, target: str) -> dict[str, PathState | None]:
        self._unfinished.add(target)
        state = self._sides.ledger.agreed[source]
        return {source: None, target: replace(state, entry=None, is_watched=False)}


def _is_leaf(case: Case) -> bool:
    return any(state and state.kind != "folder" for state in (case.disk, case.brain))


def _is_related(old: PathState, new: PathState) -> bool:
    """An inode alone proves nothing, since a new file may get that of a deleted one."""
    if old.digest == new.digest:
        return True
    if not (old.blob and new.blob) or max(old.blob.size, new.blob.size) > MERGE_LIMIT:
        return False
    return old.blob.intact() and is_edit_of(old.blob.whole(), new.blob.whole())
