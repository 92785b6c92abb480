"""Takes the next step for some paths: it looks, decides, and changes one side."""

import logging
import os
from collections.abc import Callable, Sequence
from functools import partial

import trio
from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.agreed import FolderRows, PathState, Swap
from brainfs.engine.data.files import with_execute
from brainfs.folder.agenda import Agenda
from brainfs.folder.brain_side import BrainSide
from brainfs.folder.compare import Case, Comparer
from brainfs.folder.decide import Verdict, is_edit_of, same
from brainfs.folder.disk import FolderDisk
from brainfs.folder.ignore import SQLITE_MAGIC, SQLITE_PAGE
from brainfs.folder.ignore_file import IGNORE_FILE
from brainfs.folder.reads import arriving, is_blind_addition
from brainfs.folder.swaps import Placement, Swaps
from brainfs.folder.troubles import NotYet, Unsyncable
from brainfs.stores.base import MIB, in_groups
from brainfs.stores.merge import merge
from brainfs.stores.paths import is_below, is_within, split
from brainfs.stores.patience import TakesLong, only_short_work, patiently, worked_out
from brainfs.stores.tasks import Turn, together
from brainfs.text.merge import MERGE_LIMIT

log = logging.getLogger(__name__)

_BATCH_FILES, _BATCH_BYTES = 512, 32 * MIB
# New files are watched for readers unless more than this many paths come at once.
_FEW = 64


def batches(brain: Brain, paths: Sequence[str]) -> list[list[str]]:
    return list(in_groups(paths, _BATCH_FILES, _BATCH_BYTES, brain.size))


async def reconcile_in_batches(
    batches: list[list[str]], side: BrainSide, reconciler: Callable[[], "Reconciler"]
) -> None:
    """The next batches are downloaded while one is written to the disk."""
    first, *later = batches or [[]]
    # What has been loaded stays in the cache for as long as it is referred to.
    loaded, to_write = trio.open_memory_channel[tuple[list[str], object]](1)

    async def load() -> None:
        with loaded:
            for batch in later:
                await loaded.send((batch, await side.load(batch)))

    async def write() -> None:
        await reconciler().reconcile(first)
        async for batch, _ in to_write:
            await reconciler().reconcile(batch)

    if first:
        await together(write, load)


class Reconciler:
    """One batch of paths. The brain is changed at once, and the folder for all of them together."""

    def __init__(
        self,
        brain: Brain,
        side: BrainSide,
        disk: FolderDisk,
        comparer: Comparer,
        swaps: Swaps,
        agenda: Agenda,
        *,
        is_first_pass: bool,
        may_delete: bool = False,
    ) -> None:
        self._brain = brain
        self._ledger = brain.ledger
        self._side = side
        self._disk = disk
        self._comparer = comparer
        self._swaps = swaps
        self._agenda = agenda
        self._is_first_pass = is_first_pass
        self._is_bulk = False
        self._may_delete = may_delete
        self._loaded: dict[str, object] = {}
        self._placements: list[Placement] = []
        self._folders_to_remove: list[Case] = []
        # New agreed states: those that need nothing more, and those that follow a changed name.
        self._agreed: dict[str, PathState | None] = {}
        self._renamed: dict[str, PathState | None] = {}
        # The swaps of the files that have been moved on the disk.
        self._moves: list[str] = []
        self._lost = agenda.lost
        # The paths that need another step.
        self._unfinished: set[str] = set()

    async def reconcile(self, paths: Sequence[str]) -> None:
        await self._load(paths)
        long, turn = [], Turn()
        for path in paths:
            # What has been decided for the disk would not outlast a wait.
            is_begun = self._placements or self._renamed or self._folders_to_remove
            if self._is_bulk and turn.is_over and not is_begun:
                await self._finish()
                await turn.give_way()
            try:
                with self._agenda.trying(path), only_short_work({}):
                    self._next_step(path)
            except TakesLong:
                long.append(path)
        await self._finish()
        # These come last, since what has been decided for the others would not outlast a wait.
        for path in long:
            with self._agenda.trying(path):
                await patiently(partial(self._next_step, path))
            await self._finish()

    def _next_step(self, path: str) -> None:
        self._step(self._case(path))

    async def _load(self, paths: Sequence[str]) -> None:
        self._is_bulk = len(paths) > _FEW
        self._loaded = await self._side.load(paths)
        self._lost = self._agenda.lost
        for path, is_gone_here in () if self._lost else self._agenda.leaving.items():
            state = self._ledger.agreed.get(path)
            if state and state.kind == "file":
                self._lost.setdefault((is_gone_here, state.digest), []).append(path)
                if state.stamp:
                    self._lost.setdefault((is_gone_here, state.stamp.inode), []).append(path)

    def _case(self, path: str) -> Case:
        if isinstance(error := self._loaded.get(path), Exception):
            raise error
        return self._comparer.case(path)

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
        if verdict in (Verdict.FETCH, Verdict.DELETE_HERE):
            self._comparer.ignored.file.expect_change_of(path)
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
        self._ledger.agree(self._agreed)
        await self._swaps.agree(self._renamed, dict.fromkeys(self._moves))
        swaps = [placement.swap for placement in self._placements]
        errors = await self._swaps.make(self._placements)
        for path in (swap.path for swap in swaps):
            if path in errors:
                self._agenda.set_back([path], errors[path])
            else:
                self._end(path)
        removed: dict[str, PathState | None] = {}
        for case in self._folders_to_remove:
            with self._agenda.trying(case.path):
                if self._swaps.remove_folder(case.path) or self._gives_way(case):
                    removed[case.path] = None
                self._end(case.path)
        await self._swaps.agree(removed, {})
        self._agreed, self._renamed = {}, {}
        self._moves, self._placements, self._folders_to_remove = [], [], []

    def _check_database(self, case: Case) -> None:
        """A SQLite file whose log is not empty is only half of a state."""
        blobs = (state.blob for state in (case.disk, case.brain) if state and state.blob)
        if any(not blob.size % SQLITE_PAGE and blob.read(0, 16) == SQLITE_MAGIC for blob in blobs):
            for name in (f"{case.path}-wal", f"{case.path}-journal"):
                if any(self._disk.head(name, 8)) or self._brain.size(name):
                    raise Unsyncable("the database is in use; it is synced once it is closed")

    # One method for each verdict.

    def _agree(self, case: Case) -> None:
        state, disk, brain = case.agreed, case.disk, case.brain
        if disk and brain:
            state = state if state and same(state, disk) else disk
            state = replace(state, executable=disk.executable, stamp=disk.stamp, is_log=disk.is_log)
            state = replace(state, blob=brain.blob, entry=brain.entry)
        self._agreed[case.path] = state if disk else None

    def _copy_mode(self, case: Case) -> None:
        disk = case.disk
        assert disk and case.brain
        if case.verdict is Verdict.SEND_MODE:
            rows = FolderRows({case.path: replace(disk, blob=case.brain.blob)})
            mode = self._mode_in_brain(case.path)
            self._side.set_mode(
                case.path, with_execute(mode) if disk.executable else mode & ~0o111, rows
            )
            return
        if self._disk.abilities_at(case.path).keeps_modes:
            self._swaps.set_executable(case.path, case.brain.executable)
        self._renamed[case.path] = case.brain

    def _send(self, case: Case) -> None:
        path, agreed, disk, brain = case[:4]
        assert disk
        if disk.blob and self._brain.forgotten.texts:  # It may come back with a marker.
            self._unfinished.add(path)
        if brain and brain.blob and disk.blob and agreed:
            self._save(case, agreed, disk, brain)
        elif disk.kind == "folder" and not self._disk.is_empty(path):
            return  # What is in it makes it exist, unless all of that is ignored.
        elif source := self._source_of(case, disk):
            self._side.rename(source, path, FolderRows(self._moved(source, path)))
            self._agenda.done(source)
        else:
            mode, rows = self._mode_on_disk(path), FolderRows({path: disk})
            self._side.create(path, disk, mode, rows, may_wait=self._is_bulk and not agreed)

    def _mode_on_disk(self, path: str) -> int:
        info = self._disk.lstat(path)
        return info.st_mode & 0o777 if info else 0o644

    def _mode_in_brain(self, path: str) -> int:
        info = self._brain.stat(path)
        return info.mode & 0o777 if info else 0

    def _save(self, case: Case, agreed: PathState, disk: PathState, brain: PathState) -> None:
        path = case.path
        assert disk.blob and brain.blob
        if same(agreed, brain):
            agreed = replace(agreed, blob=brain.blob)
        if agreed.blob is None or (
            split(path)[1] == IGNORE_FILE
            and worked_out(merge, agreed.blob.whole(), disk.blob.whole(), brain.blob.whole(), path)
            is None
        ):
            self._keep_both(case)
            return
        state = replace(disk, executable=agreed.executable, seen=agreed.seen)
        if is_blind_addition(agreed, disk.blob):
            state = replace(agreed, digest=disk.digest, blob=disk.blob, stamp=disk.stamp)
            state = replace(state, entry=None, is_log=disk.is_log)
        saved = self._side.save(path, agreed, disk, brain.blob, FolderRows({path: state}))
        if saved.is_merged:
            self._unfinished.add(path)
        if saved.has_trace:  # The same words need no second one.
            self._ledger.agree({path: replace(disk, executable=agreed.executable)})
        if saved.copy:
            self._side.set_mode(saved.copy, self._mode_on_disk(path), FolderRows())

    def _keep_both(self, case: Case) -> None:
        """The folder's file gets the conflict name, unless it is the brain's that is in the way."""
        path = case.path
        assert case.disk and case.brain
        self._unfinished.add(path)
        if case.verdict is Verdict.KEEP_BOTH and case.disk.kind == case.brain.kind == "file":
            for side in (case.disk, case.brain):
                if side.blob and not side.blob.size:
                    # Both are new. An empty one is no rival, so the other counts as an edit of it.
                    self._agreed[path] = side
                    return
        if (
            split(path)[1] == IGNORE_FILE
            and (ours := case.disk.blob)
            and (theirs := case.brain.blob)
        ):
            # Without our patterns, what they keep here would be sent.
            both = self._brain.pool.store(_with_patterns(theirs.whole(), ours.whole()))
            merged, rows = replace(case.disk, blob=both), FolderRows({path: case.disk})
            self._side.save(path, case.brain, merged, theirs, rows)
            return
        if case.disk.kind == "folder":
            name = self._brain.conflict_name(path)
            self._side.rename(path, name, FolderRows({path: None}))
        else:
            mode, rows = self._mode_on_disk(path), FolderRows({path: case.disk})
            name = self._side.keep_beside(path, case.disk, mode, rows)
        log.info("%r differs on the two sides and cannot be merged; one is now %r", path, name)
        self._agenda.again(name)

    def _fetch(self, case: Case) -> None:
        path, agreed, disk, brain = case[:4]
        assert brain
        if brain.kind == "folder":
            self._swaps.make_folder(path)
            self._renamed[path] = brain
        elif source := self._source_of(case, brain):
            self._comparer.ignored.file.expect_change_of(source)
            rows = self._moved(source, path)
            self._moves.append(self._swaps.follow_move(source, path, rows[path]))
            self._renamed |= rows
            self._agenda.done(source)
        else:
            if brain.kind == "link":
                self._check_link(path, brain.digest)
            elif disk and agreed:
                brain = arriving(replace(brain, is_news=True), agreed)
            else:
                earlier = () if self._is_bulk else (None,)
                brain = replace(brain, is_news=not self._is_first_pass, earlier=earlier)
            self._place(case, brain)

    def _check_link(self, path: str, target: bytes) -> None:
        """The brain's guard knows no ignored link, so the disk is asked too."""
        root = self._disk.path
        end = os.path.realpath(os.path.join(root, split(path)[0], os.fsdecode(target)))
        if path not in self._loaded:
            raise NotYet
        is_own = (link := self._brain.link(path)) is not None and link.is_own
        if self._loaded[path] != target or not (is_own or is_within(end, root)):
            raise Unsyncable("it is a link from elsewhere that may lead out of the folder")

    def _place(self, case: Case, new: PathState | None) -> None:
        old = None
        if case.disk and case.agreed:
            is_log = case.disk.kind == "file" and self._disk.check_replaceable(case.path)
            old = replace(case.agreed, stamp=case.disk.stamp, is_log=is_log)
        info = self._brain.stat(case.path) if new else None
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
        if self._brain.kind(case.path) != "dir" or not self._brain.names(case.path):
            self._side.delete(case.path, case.agreed)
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
        is_here = new is case.disk
        by_inode = self._lost.get((True, new.stamp.inode), []) if new.stamp else []
        for sources in (by_inode, self._lost.get((is_here, new.digest), [])):
            while sources:
                source = sources.pop()
                old = self._ledger.agreed.get(source)
                if source not in self._agenda.leaving or not (old and _is_related(old, new)):
                    continue
                on_disk, in_brain = self._disk.lstat(source), self._brain.kind(source)
                if (bool(on_disk), in_brain) == ((False, "file") if is_here else (True, None)):
                    return source
        return None

    def _moved(self, source: str, target: str) -> dict[str, PathState | None]:
        self._unfinished.add(target)
        state = self._ledger.agreed[source]
        return {source: None, target: replace(state, entry=None, is_watched=False)}


def _with_patterns(theirs: bytes, ours: bytes) -> bytes:
    """The last pattern that matches a path counts, so ours come last and keep their order."""
    own = set(ours.splitlines())
    if own.issubset(theirs.splitlines()):
        return theirs
    return b"".join(line + b"\n" for line in theirs.splitlines() if line not in own) + ours


def _is_related(old: PathState, new: PathState) -> bool:
    """An inode alone proves nothing, since a new file may get that of a deleted one."""
    if old.digest == new.digest:
        return True
    if not (old.blob and new.blob) or max(old.blob.size, new.blob.size) > MERGE_LIMIT:
        return False
    return old.blob.intact() and is_edit_of(old.blob.whole(), new.blob.whole())
