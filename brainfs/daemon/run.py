"""One brain's life on this machine, whichever front end shows it.

`reach` finds the store and takes the state folder, `living` opens the journal, the engine and the
parts, and `serve` answers the control socket until the end. `mounting` and `attaching` use them.
"""

import contextlib
import dataclasses
import functools
import gc
import importlib
import logging
import math
import os
import shutil
import signal
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import trio

from brainfs import __version__
from brainfs.daemon import branches, state, stranded
from brainfs.daemon.background import Ready, notify_systemd
from brainfs.daemon.control import Control
from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.fetching import Fetching
from brainfs.daemon.messages.status import Status
from brainfs.daemon.parts import Part, Parts
from brainfs.daemon.places import Place
from brainfs.daemon.repository import Repository
from brainfs.daemon.review import Reviewing
from brainfs.daemon.sending import Sending
from brainfs.daemon.trimming import Trimming
from brainfs.daemon.unsent import unsent_paths
from brainfs.engine.brain import Brain
from brainfs.engine.data.agreed import FolderRows
from brainfs.engine.data.settings import Settings
from brainfs.engine.journal.database import Journal, Saved, StateError, damaged_journals
from brainfs.engine.opening import Opened, open_brain
from brainfs.engine.replica.snapshot import forget_snapshot
from brainfs.stores.errors import BrainMissing, ServerFault, StoreError, Unavailable
from brainfs.stores.interface import Store
from brainfs.stores.subtree import Subtree

log = logging.getLogger(__name__)

# How long a start waits for the store: the first time, and when it can go on without it.
_FIRST_CHECK = 10.0
_LATER_CHECK = 3.0


@dataclasses.dataclass(frozen=True)
class Launch:
    """What the command line asks of a daemon."""

    # For `attach`, the folder.
    mountpoint: str
    # What the table of mounts shows as the source.
    name: str
    settings: Settings
    kernel_options: frozenset[str] = frozenset()
    state_dir: Path | None = None
    nonempty: bool = False
    # The state folder may be taken over from the same brain at another address.
    adopt: bool = False
    foreground: bool = False
    # The `-o` options that decide what is sent and what is kept.
    lasting_options: tuple[str, ...] = ()
    create: bool = False
    is_attached: bool = False
    # It makes one pass in the command's own process, and ends.
    is_brief: bool = False
    # It opens a folder's state for the length of a command. See `visiting`.
    is_visit: bool = False

    @property
    def noun(self) -> str:
        return "attached folder" if self.is_attached else "mount point"

    def settings_for(self, store: Store) -> Settings:
        read_only = self.settings.read_only or not store.traits.writable
        return dataclasses.replace(self.settings, read_only=read_only)

    def identity(self, place: Place, brain: str) -> str:
        """Each part of a brain has a state of its own."""
        subdir = self.settings.subdir
        return place.identity(brain) + (stranded.SUBDIR + subdir if subdir else "")

    def state_folder(self, identity: str) -> Path:
        folder = self.state_dir or state.default_folder(self.name, identity, self.mountpoint)
        self.keep_outside(folder, "the state folder")
        return folder

    def keep_outside(self, path: Path, what: str) -> None:
        """The daemon would wait on itself for such a file in a mount, or send it from a folder."""
        if path.resolve().is_relative_to(self.mountpoint):
            raise Failure(f"{what} {path} is inside the {self.noun}; pick another {self.noun}")


@dataclasses.dataclass
class Reached:
    """A store that has been checked, with a state folder that is this daemon's alone."""

    store: Store
    folder: Path
    record: stranded.Record
    # Why the store did not answer, if the daemon goes on without it.
    away: StoreError | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)


# Runs a front end's way to sync, along with the erasures that the server turns out to have had.
Syncing = Callable[[Callable[[], Awaitable[None]]], Awaitable[None]]


class Life(NamedTuple):
    """An open brain, and the daemon's parts around it."""

    brain: Brain
    parts: Parts
    # Makes the part that sends, given the front end's way to sync.
    sending: Callable[[Callable[[], Awaitable[None]]], Sending]
    syncing: Syncing
    # Lists the root ahead of the first program.
    warm_up: Callable[[], Awaitable[None]]


@contextlib.contextmanager
def failures() -> Iterator[None]:
    """Turn whatever is the user's to mend into a `Failure`."""
    try:
        yield
    except Exception as error:  # Before Python 3.11.4, `except*` wraps what is raised in it.
        causes = _causes(error)
        if not all(isinstance(c, StoreError | StateError | OSError | Failure) for c in causes):
            raise
        raise Failure(explain(causes[0])) from None


def _causes(error: Exception) -> list[Exception]:
    if isinstance(error, ExceptionGroup):
        return [cause for part in error.exceptions for cause in _causes(part)]
    return [error]


def run_daemon(main: Callable[[Ready], Awaitable[None]], ready: Ready) -> None:
    """Once it is ready nobody may be listening, so a crash goes to the log."""
    is_up = False

    def announce(line: str, warnings: list[str]) -> None:
        nonlocal is_up
        is_up = True
        ready(line, warnings)

    with failures():
        try:
            trio.run(main, announce)
        except Exception as error:
            if not is_up or all(isinstance(cause, Failure) for cause in _causes(error)):
                raise
            log.exception("the daemon has crashed")
            raise Failure(
                "the daemon has crashed; start it again to send what was queued"
            ) from None


async def reach(place: Place, brain: str, plan: Launch) -> Reached:
    identity = plan.identity(place, brain)
    folder = plan.state_folder(identity)
    place.check_mountpoint(brain, plan.mountpoint, folder, plan.noun)
    if place.token and place.token.file:
        plan.keep_outside(place.token.file, "the token file")
    store = place.open(brain, folder, f"{socket.gethostname()}:{folder}")
    if subdir := plan.settings.subdir:
        store = Subtree(store, subdir)
    occupy = functools.partial(
        state.occupy, folder, plan.mountpoint, foreground=plan.foreground, is_brief=plan.is_brief
    )
    if place.repository and not plan.is_visit:
        await branches.carry_over(place.repository, identity, plan.mountpoint, folder)
    known = Journal.exists(folder)
    patience = _LATER_CHECK if known else _FIRST_CHECK
    undo = contextlib.ExitStack()
    if place.repository:
        # Its check fetches into the state folder, and git is stopped by itself once it is silent.
        is_new = not os.path.lexists(folder)
        occupy()
        if is_new and not Journal.exists(folder):
            undo.callback(shutil.rmtree, folder, ignore_errors=True)
        patience = _FIRST_CHECK if known and not plan.is_brief else math.inf
    async with trio.open_nursery() as nursery, place.explaining(brain):
        nursery.start_soon(
            load, "brainfs.daemon.history", "brainfs.daemon.erasures", "brainfs.engine.with_history"
        )
        if not plan.is_brief:
            nursery.start_soon(load, "brainfs.daemon.search")
        with undo:
            away = await _check(store, plan, patience, known=known)
            undo.pop_all()
    warnings = place.warnings() + ([] if plan.settings.read_only else place.index_warnings(brain))
    if not place.repository:
        occupy()
    for left in stranded.find():
        if left.concerns(identity, plan.mountpoint):
            warnings.append(left.line(taken=plan.mountpoint))
    options = [word for option in plan.lasting_options for word in ("-o", option)]
    record = stranded.Record(
        identity,
        place.arguments() + options,
        plan.settings.local_only,
        is_attached=plan.is_attached,
    )
    return Reached(store, folder, record, away, warnings)


async def load(*modules: str) -> None:
    """Import while the start waits for the store. Whoever uses a module reports its failure."""
    for name in modules:
        with contextlib.suppress(ImportError):
            await trio.to_thread.run_sync(importlib.import_module, name)


@contextlib.asynccontextmanager
async def living(reached: Reached, plan: Launch) -> AsyncIterator[Life]:
    """Nothing waits before the block begins, so that followers that join then miss no change."""
    store, folder, away = reached.store, reached.folder, reached.away
    with contextlib.closing(_open_journal(folder, reached.record.identity, plan, away)) as journal:
        stranded.remember(folder, reached.record)
        reached.warnings += [
            f"a damaged journal was set aside in {path}; changes in it were not sent"
            for path in damaged_journals(folder)
        ]
        async with (
            open_brain(store, journal, plan.settings_for(store)) as opened,
            _parts(opened, journal, folder, plan) as (parts, syncing),
        ):
            if away:
                opened.replica.connection.lost(away)

            def sending(sync: Callable[[], Awaitable[None]]) -> Sending:
                whole = functools.partial(syncing, sync)
                return Sending(opened.brain, opened.outbox, opened.waiter, whole)

            yield Life(opened.brain, parts, sending, syncing, opened.replica.warm_up)
    stranded.leave(folder)


@contextlib.asynccontextmanager
async def _parts(
    opened: Opened, journal: Journal, folder: Path, plan: Launch
) -> AsyncIterator[tuple[Parts, Syncing]]:
    from brainfs.daemon.erasures import Erasing, UnopenedIndexes
    from brainfs.daemon.history import history

    brain, view, replica, outbox, _, keeper = opened
    parts: list[Part] = [Fetching(view, replica), Reviewing(brain, replica.connection.store)]
    with contextlib.ExitStack() as stack:
        indexes: Sequence[Part] = [UnopenedIndexes(folder)]
        if not plan.is_brief:
            from brainfs.daemon.search import searching

            indexes = stack.enter_context(searching(brain, view, replica, outbox, folder))
        past = stack.enter_context(history(brain, view, replica, outbox, keeper, folder))
        only_reads = plan.is_visit and plan.settings.read_only
        erasing = Erasing(opened, folder, indexes, past, follows=not only_reads)
        async with Parts(
            [*parts, *indexes, past, erasing, Trimming(opened, journal)]
        ).running() as running:
            yield running, erasing.syncing


async def _check(store: Store, plan: Launch, patience: float, *, known: bool) -> StoreError | None:
    """Check the store. For a brain that was mounted before, its being away is only returned.

    So is any fault on a visit, since the state can answer without a token or a brain.
    """
    try:
        with trio.move_on_after(patience):
            try:
                await store.check()
            except BrainMissing:
                if not plan.create:
                    raise
                await store.create()
            return None
        raise Unavailable(f"{store.location} did not answer within {patience:g} s")
    except StoreError as error:
        if not (known and (plan.is_visit or isinstance(error, Unavailable | ServerFault))):
            raise
        return error


def _open_journal(folder: Path, identity: str, plan: Launch, away: StoreError | None) -> Journal:
    from brainfs.engine.history.archive import leave_behind

    journal = Journal(folder)
    saved = journal.saved
    if plan.is_visit and saved.identity != identity:
        raise Failure(f"the state of {plan.mountpoint} is no longer in {folder}; attach it again")
    if saved.identity not in (None, identity) and not plan.adopt:
        if held := _what_is_held(saved, plan.settings):
            raise Failure(
                f"{folder} holds {held} for {saved.identity}; pick another --state-dir, "
                "or add -o adopt if that is this brain at its old address"
            )
        if away:
            raise away
        journal.write(
            dict.fromkeys(saved.changes),
            dict.fromkeys(saved.attrs),
            None,
            dict.fromkeys(saved.followups),
        )
        with journal.along_with(
            FolderRows(dict.fromkeys(saved.agreed), dict.fromkeys(saved.swaps))
        ):
            journal.saved = Saved()
        forget_snapshot(folder)
        leave_behind(folder)
    if saved.identity != identity:
        journal.claim(identity)
    return journal


def _what_is_held(saved: Saved, settings: Settings) -> str | None:
    """What would be lost if the state went to another brain."""
    if unsent_paths(saved, settings):
        return "unsent changes"
    local = [path for path, change in saved.changes.items() if not change.is_noop]
    return f"an editor's swap or lock file ({local[0]!r})" if local else None


def listen(parts: Parts, plan: Launch, reached: Reached) -> Control:
    store = reached.store
    fixed = Status(
        mountpoint=plan.mountpoint,
        pid=os.getpid(),
        version=__version__,
        brain=plan.name,
        server=store.location,
        read_only=plan.settings_for(store).read_only,
        attached=plan.is_attached,
        state_dir=str(reached.folder),
        log=str(reached.folder / state.LOG_NAME),
    )
    return Control(parts, fixed)


def say_ready(ready: Ready, plan: Launch, reached: Reached) -> None:
    done = "attached" if plan.is_attached else "mounted"
    log.info("%s %r at %r", done, plan.name, plan.mountpoint)
    source = "" if Repository.named(plan.name) else f"{plan.name} from "
    line = f"{done} {source}{reached.store.location} at {plan.mountpoint}"
    if reached.away:
        line += f" (offline: {reached.away}; changes will queue)"
    ready(line, reached.warnings)
    notify_systemd(f"READY=1\nMAINPID={os.getpid()}")
    gc.freeze()  # What is there now lives as long as the daemon.


async def serve(
    control: Control, work: Callable[[], Awaitable[None]], finish: Callable[[], Awaitable[None]]
) -> None:
    """Answer commands during `work`, which a signal cancels. `finish` follows it."""
    os.chdir("/")
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        working = trio.CancelScope()

        async def stop_on_signal() -> None:
            await anext(signals)
            working.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(control.serve)
            nursery.start_soon(stop_on_signal)
            try:
                with working:
                    await work()
            finally:
                control.withdraw()
            notify_systemd("STOPPING=1")
            await finish()
            log.info("stopped")
            with trio.move_on_after(2):
                await control.say_farewell()
            nursery.cancel_scope.cancel()
