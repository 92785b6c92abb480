"""An attached folder's life: noticing changes on both sides, and working them off in rounds."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable, Iterator

import trio
from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.agreed import FolderRows, PathState
from brainfs.engine.data.front_end import ChangeKind, FrontEnd
from brainfs.folder import unsynced
from brainfs.folder.agenda import Agenda
from brainfs.folder.backups import Backups
from brainfs.folder.brain_side import BrainSide
from brainfs.folder.compare import Comparer
from brainfs.folder.decide import Verdict
from brainfs.folder.disk import FolderDisk
from brainfs.folder.displaced import DisplacedFiles
from brainfs.folder.forecast import Forecast
from brainfs.folder.halts import Answer, Halts
from brainfs.folder.ignore import Ignored, Reason
from brainfs.folder.reads import Unread
from brainfs.folder.reconciler import Reconciler, batches, reconcile_in_batches
from brainfs.folder.respelling import respell
from brainfs.folder.settling import settle_patterns
from brainfs.folder.swaps import Swaps
from brainfs.folder.troubles import Halted, NotYet, Unsyncable
from brainfs.stores.errors import Damaged, StoreError
from brainfs.stores.paths import OWN_FOLDER, join
from brainfs.stores.tasks import Turn, keep_running
from brainfs.system.mounts import hears_every_change
from brainfs.system.waking import Signal
from brainfs.system.watches import Watches

log = logging.getLogger(__name__)

_SYNC_ROUNDS = 3
# In seconds: how long a program gets to finish what raised a hint, and the pause after a failure.
_SETTLE, _RETRY = 0.005, 1.0
# How long an erasure waits for the folder to catch up.
_PATIENCE = 10.0
# Everything is compared this often where every change raises a hint, and where not. The brain is
# listed as often as the latter, unless its events are complete. Each waits longer if it would
# otherwise take over this share of a core.
_AUDIT_PERIOD, _POLL_PERIOD, _POLL_SHARE = 60.0, 1.0, 0.003


class Attachment(FrontEnd):
    """Keeps the folder at `path` and a brain in step for as long as `run` runs."""

    def __init__(self, brain: Brain, path: str, *, watch: bool) -> None:
        self.agenda = agenda = Agenda()
        self.halt: Halted | None = None
        self._brain = brain
        self._ledger = ledger = brain.ledger
        self._side = side = BrainSide(brain)
        self._disk = disk = FolderDisk(path, brain.pool)
        self._ignored = Ignored(disk, brain)
        self._unread = Unread(disk, ledger)
        self._swaps = Swaps(disk, ledger, self._unread)
        self._comparer = Comparer(disk, brain, side, self._ignored, self._unread)
        self._backups = Backups(brain, side, disk, self._comparer)
        self._displaced = DisplacedFiles(disk, side, ledger, agenda)
        self._is_first_pass = len(ledger.agreed) <= 1
        self._watches = Watches(path) if watch else None
        self._halts = Halts(brain, disk, agenda)
        # The folders to compare as a whole, and when all is next compared.
        self._to_scan = {""}
        self._scan_at = math.inf
        # What is known of the brain may be older than what was agreed, until it has been listed.
        self._is_listed = self._has_begun = self._are_deletions_checked = False
        self._is_running = False
        self._listings = 0
        self._strays: list[str] = []
        self._lock = trio.Lock()
        self._round_over, self._went_stale = Signal(), Signal()
        brain.send_changes_to(self)

    def outdated(self, path: str) -> None:
        if path:
            self.agenda.add(path)

    def outdated_all(self) -> None:
        self._went_stale.fire()

    def announce(self, kind: ChangeKind, path: str, is_dir: bool) -> None:
        self._to_scan.update([path] if is_dir else ())
        self.outdated(path)

    async def take_in(self) -> None:
        if self._is_running:
            with contextlib.suppress(StoreError):
                await self._list_brain()
            with trio.move_on_after(_PATIENCE):
                await self.catch_up(scan=True)

    async def unsynced_with_texts(self, among: list[str] | None = None) -> list[str]:
        root, texts = self._disk.path, self._brain.forgotten.texts
        is_in_step = among is None and self._is_listed and not self.halt
        synced = self._ledger.agreed.keys() - self.problems() if is_in_step else set()
        paths = (p for p in among or unsynced.files_below(root) if p not in synced)
        return await trio.to_thread.run_sync(
            unsynced.holding, root, paths, texts, abandon_on_cancel=True
        )

    # For the daemon.

    async def run(self) -> None:
        self._is_running = True
        try:
            async with trio.open_nursery() as nursery:
                for task in (self._work, self._poll_brain, self._hear_disk, self._hear_reads):
                    nursery.start_soon(keep_running, task)
        finally:
            self._is_running = False
            self._unread.watches.close()
            if self._watches:
                self._watches.close()

    async def sync(self, answer: Answer | None = None) -> None:
        """Return once each side has what the other had. What stays unsynced is in `problems`."""
        self._halts.answer = answer or self._halts.answer
        unlisted = self._brain.in_flight()
        try:
            try:
                await self._list_brain()
                if answer:
                    await self._brain.rollbacks.answer(answer)
            finally:
                if self._brain.problem:  # The journal can have it all the same.
                    await self.catch_up(scan=True)
            for number in range(_SYNC_ROUNDS):
                await self.catch_up(scan=True)
                if failure := self.halt or self.agenda.outage():
                    raise failure
                self._is_first_pass = False
                is_sent = self._brain.is_sent
                try:
                    await self._brain.flush()
                except Damaged:  # The next round takes it from the disk again.
                    if number == _SYNC_ROUNDS - 1:
                        raise
                if unlisted and not number:
                    await self._brain.verify(unlisted)
                elif is_sent and (number or not (self.problems() or self._ledger.swaps)):
                    return
            await self.catch_up()
        finally:
            self._halts.answer = None if answer else self._halts.answer

    async def catch_up(self, *, scan: bool = False) -> None:
        """Return once all that is known here to have happened has been dealt with."""
        if not self._is_listed:
            return
        async with self._lock:
            self._to_scan.update([""] if scan or not self._hears_all() else ())
            self.agenda.hurry()
            # A command that stops waiting still tells how many paths there are to compare.
            with self._halting(), self._opened(), trio.CancelScope(shield=True):
                await self._prepare()
        with self.agenda.owed() as owed:
            self.agenda.changed.fire()
            await self._round_over.wait()
            while owed and not self.halt:
                await self._round_over.wait()

    def problems(self) -> dict[str, str]:
        cause = "an earlier attach set this file aside; take what you need, and delete it"
        return self.agenda.problems() | dict.fromkeys(self._strays, cause)

    def passed_over(self) -> dict[str, Reason]:
        return {p: why for p, why in self._comparer.passed_over.items() if why is not Reason.OWN}

    async def stop(self) -> None:
        """Leave no more in the folder's `.brainfs` than has to stay."""
        async with self._lock:
            with self._halting(), self._opened():
                self._unread.stop()
                if self._has_begun and not self.halt:
                    await self._displaced.tend([*self._displaced.names().values()], is_last=True)

    async def preview(self, *, may_be_offline: bool = False) -> list[tuple[str, Verdict | str]]:
        """Each path's next step, or why it has none. It changes nothing on either side."""
        forecast = Forecast(self._brain, self._side, self._comparer)
        with contextlib.suppress(StoreError) if may_be_offline else contextlib.nullcontext():
            await self._list_brain()
        with self._disk.opened():
            if self._ledger.agreed:
                self._check_marker()
            await forecast.foresee_patterns()
            await self._halts.check_brain()
            if self._backups.gone_back():
                self._ledger.suppose(await self._backups.new_states())
            steps = await forecast.steps()
        steps += ((path, why.value) for path, why in self.passed_over().items())
        return sorted(steps, key=lambda step: step[0])

    # Noticing.

    async def _list_brain(self) -> None:
        self._listings += 1
        try:
            await self._brain.verify()
        finally:
            self._listings -= 1
        self._is_listed = True
        self.agenda.changed.fire()

    async def _poll_brain(self) -> None:
        """Most servers drop events now and then, and raise none for a change on their own disk."""
        pause = _POLL_PERIOD
        while self._watches:
            await self._went_stale.wait(trio.current_time() + pause)
            began = time.process_time()
            with contextlib.suppress(StoreError):
                if self._is_listed:
                    await self._brain.look_below("")
                elif not (self._brain.problem or self._listings):
                    await self._list_brain()
            pause = min(max(_POLL_PERIOD, (time.process_time() - began) / _POLL_SHARE), 60)

    async def _hear_disk(self) -> None:
        while self._watches:
            await self._watches.wait()
            await trio.sleep(_SETTLE)
            self._take_hints()

    async def _hear_reads(self) -> None:
        while self._watches:
            await self._unread.watches.wait()
            await trio.sleep(_SETTLE)
            async with self._lock:
                self._take_hints()
                with contextlib.suppress(OSError):
                    self._unread.catch_up()

    def _take_hints(self) -> None:
        for folder, name, is_folder in self._watches.take() if self._watches else ():
            path = join(folder, name) if name else folder
            if name.endswith("~"):
                self._unread.backed_up[path[:-1]] = True
            self.announce("modified", path, is_folder)
            self.agenda.changed.fire()

    def _hears_all(self) -> bool:
        watches = self._watches
        return bool(watches and watches.are_working and hears_every_change(self._disk.path))

    async def _scan(self) -> None:
        tops, self._to_scan, began = self._to_scan, set(), time.process_time()
        if trio.current_time() >= self._scan_at:
            tops.add("")
        try:
            if "" in tops:
                await self._side.note_entries()
            for path in await self._comparer.differences(tops, self._watches) if tops else ():
                self.agenda.notice(path)
        except BaseException:
            self._to_scan |= tops
            raise
        if "" in tops:
            self._strays = self._swaps.tidy()
            # The links and folders of a brain on this machine raise no events.
            is_told = self._hears_all() and not self._brain.is_local
            least = _AUDIT_PERIOD if is_told else _POLL_PERIOD
            self._scan_at = trio.current_time() + max(
                least, (time.process_time() - began) / _POLL_SHARE
            )

    # Working.

    async def _work(self) -> None:
        while True:
            if self._is_listed:
                await self._brain.forgotten.learn()
                async with self._lock:
                    try:
                        with self._halting(), self._opened():
                            await self._round()
                    finally:
                        self.agenda.put_back(_RETRY)
                self._round_over.fire()
            if not self._is_listed or self.halt:
                await self.agenda.changed.wait(trio.current_time() + _RETRY)
            elif not self._to_scan:
                await self.agenda.changed.wait(min(self.agenda.next_time(), self._scan_at))

    def _opened(self) -> contextlib.AbstractContextManager[None]:
        return self._disk.opened(make=bool(self._halts.answer or not self._ledger.agreed))

    @contextlib.contextmanager
    def _halting(self) -> Iterator[None]:
        """Whatever stops the block is the reason for a halt."""
        try:
            yield
        except (StoreError, OSError) as error:
            halt = error if isinstance(error, Halted) else Halted(f"cannot go on: {error}")
            if str(halt) != str(self.halt):
                log.info("halted: %s", halt)
                self._to_scan.add("")
            self.halt = halt

    async def _prepare(self) -> None:
        self._take_hints()
        self._check_marker()
        if not self._has_begun:
            self._disk.probe()
            self._unread.resume()
            self._has_begun = True
        for path in self._brain.damaged():
            with contextlib.suppress(NotYet, Unsyncable, OSError):
                if (state := self._disk.look(path, None)) and state.blob:
                    with self._ledger.along_with(FolderRows({path: replace(state, stamp=None)})):
                        self._brain.mend(path, state.blob)
                    self.agenda.add(path)
        self._reload_patterns()
        await self._scan()
        while self._ignored.has_unread_files:
            self._reload_patterns()
            await self._scan()
        self._displaced.enrol()

    def _reload_patterns(self) -> None:
        if self._ignored.reload():
            self._to_scan.add("")
            self.agenda.hurry()

    def _check_marker(self) -> None:
        ledger, disk = self._ledger, self._disk
        root, marker = ledger.agreed.get(""), disk.marker()
        if root and root.digest == marker:
            return
        if len(ledger.agreed) > 1 and not self._halts.answer:
            self._has_begun = False
            raise Halted(
                f"the folder lacks the {OWN_FOLDER} that it was attached with, so it may be "
                f"another folder, or its disk is not mounted. {self._halts.advice('the brain')}"
            )
        forgotten = dict.fromkeys(ledger.agreed if self._halts.answer == "undo" else ())
        ledger.agree(forgotten | {"": PathState("folder", disk.mark())})
        self._to_scan.add("")

    async def _round(self) -> None:
        self._check_marker()
        await self._swaps.recover()
        await self._prepare()
        await self._halts.check_brain()
        if what := self._backups.gone_back():
            log.info("the %s may be back from a backup, so everything is compared anew", what)
            await self._backups.recover()
            self._unread.resume()
            self._to_scan.add("")
            await self._scan()
        paths = self.agenda.take()
        has_work = self.agenda.leaving or set(paths).difference(self._displaced.names())
        with self._backups.counting() if has_work else contextlib.nullcontext():
            await self._work_off(paths)

    async def _work_off(self, paths: list[str]) -> None:
        agenda = self.agenda
        self._halts.check_volumes(paths)
        await self._settle_patterns(paths)
        names = self._displaced.names()
        ready = await self._sort_out([path for path in paths if path not in names])
        if self.halt:
            self._halts.judge_deletions()
            self.halt = None
        await self._displaced.tend([names[path] for path in paths if path in names])
        held_up = self._displaced.held_up().intersection(ready)
        agenda.set_back(held_up, NotYet())
        ready = [path for path in ready if path not in held_up]
        await respell(ready, self._brain, self._disk, self._swaps, agenda)
        await self._reconcile(ready)
        if agenda.deletions_due() <= trio.current_time():
            await self._delete()
        self._displaced.enrol()
        self._halts.check_volumes([])

    async def _settle_patterns(self, paths: list[str]) -> None:
        async def step(group: list[str], may_delete: bool) -> None:
            await self._reconcile(group, may_delete=may_delete)

        async def take_more() -> list[str]:
            if "" in self._to_scan:
                await self._scan()
            return self.agenda.take()

        parts = self._comparer, self._disk, self._ledger
        await settle_patterns(
            paths, *parts, step=step, reload=self._reload_patterns, take_more=take_more
        )

    def _reconciler(self, *, may_delete: bool = False) -> Reconciler:
        parts = self._brain, self._side, self._disk, self._comparer, self._swaps, self.agenda
        return Reconciler(*parts, is_first_pass=self._is_first_pass, may_delete=may_delete)

    async def _reconcile(self, paths: list[str], *, may_delete: bool = False) -> None:
        reconciler = functools.partial(self._reconciler, may_delete=may_delete)
        await reconcile_in_batches(batches(self._brain, paths), self._side, reconciler)

    async def _sort_out(self, paths: list[str]) -> list[str]:
        """Drop the ignored paths, and hold those that a side has lost. Returns the others."""
        ready, forgotten, turn = [], [], Turn()
        for path in paths:
            await turn.give_way()
            with self.agenda.trying(path):
                if self._comparer.is_ignored(path):
                    forgotten.append(path)
                    self.agenda.done(path)
                    continue
                if agreed := self._ledger.agreed.get(path):
                    is_gone_here, is_gone_there = self._halts.losses(path, agreed)
                    if is_gone_here != is_gone_there:
                        self.agenda.hold(path, is_gone_here=is_gone_here)
                        continue
                self.agenda.leaving.pop(path, None)
                ready.append(path)
        self._ledger.agree(dict.fromkeys(forgotten))
        return ready

    async def _delete(self) -> None:
        """First the brain is asked once more, and what that turns up gets a round."""
        gone_there = [path for path, is_here in self.agenda.leaving.items() if not is_here]
        if gone_there and not self._are_deletions_checked:
            self._are_deletions_checked = True
            with contextlib.suppress(StoreError):
                await self._brain.verify(gone_there)
            return
        self._are_deletions_checked = False
        await self._halts.check_brain()
        self._halts.judge_deletions()
        await self._reconcile(self.agenda.take_deletions(), may_delete=True)

    def forget(self, is_meant: Callable[[str], bool]) -> None:
        ledger = self._ledger
        past = {
            p: state
            for p, state in ledger.agreed.items()
            if (state.earlier or state.seen) and is_meant(p)
        }
        ledger.agree({path: replace(state, earlier=(), seen=()) for path, state in past.items()})
        with self._halting(), self._opened():
            self._displaced.let_go_of_the_past(is_meant)
