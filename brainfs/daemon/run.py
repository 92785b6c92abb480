"""Wires a store, a filesystem and a kernel mount together, and takes them apart again."""

import contextlib
import dataclasses
import functools
import gc
import importlib
import logging
import os
import signal
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from pathlib import Path

import trio

from brainfs.daemon import mounts, state, stranded
from brainfs.daemon.background import Ready, notify_systemd
from brainfs.daemon.control import Control
from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.fetching import Fetching
from brainfs.daemon.parts import Part, Parts
from brainfs.daemon.places import Place
from brainfs.daemon.unsent import unsent_paths
from brainfs.engine.journal.database import Journal, Saved, StateError, damaged_journals
from brainfs.engine.parts import Engine
from brainfs.engine.replica.blobs import BlobPool
from brainfs.engine.replica.snapshot import forget_snapshot
from brainfs.engine.settings import Settings
from brainfs.mount.filesystem import CachedFilesystem
from brainfs.mount.interface import Filesystem
from brainfs.mount.live import LiveFilesystem
from brainfs.stores.base import Store
from brainfs.stores.errors import BrainMissing, ServerFault, StoreError, Unavailable
from brainfs.stores.tasks import together

log = logging.getLogger(__name__)

# How long a start waits for the store: the first time, and when it can go on without it.
_FIRST_CHECK = 10.0
_LATER_CHECK = 3.0


@dataclasses.dataclass(frozen=True)
class MountPlan:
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

    def state_folder(self, identity: str) -> Path:
        folder = self.state_dir or state.default_folder(self.name, identity, self.mountpoint)
        self.keep_outside(folder, "the state folder")
        return folder

    def keep_outside(self, path: Path, what: str) -> None:
        """The daemon would wait on itself for a file below its own mount."""
        if path.resolve().is_relative_to(self.mountpoint):
            raise Failure(f"{what} {path} is inside the mount point; pick another mount point")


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


def run_daemon(main: Callable[[Ready], Awaitable[None]], plan: MountPlan, ready: Ready) -> None:
    """Run a mount. Once it is ready nobody may be listening, so a crash goes to the log."""
    is_up = False

    def announce(line: str, warnings: list[str]) -> None:
        nonlocal is_up
        is_up = True
        ready(line, warnings)

    with failures():
        mounts.claim(plan.mountpoint, nonempty=plan.nonempty)
        try:
            trio.run(main, announce)
        except Exception as error:
            if not is_up or all(isinstance(cause, Failure) for cause in _causes(error)):
                raise
            log.exception("the daemon has crashed")
            raise Failure("the daemon has crashed; mount again to send what was queued") from None


def mount_brain(place: Place, brain: str, plan: MountPlan, create: bool, ready: Ready) -> None:
    run_daemon(functools.partial(_mount_brain, place, brain, plan, create), plan, ready)


async def _mount_brain(
    place: Place, brain: str, plan: MountPlan, create: bool, ready: Ready
) -> None:
    identity = place.identity(brain)
    folder = plan.state_folder(identity)
    place.check_mountpoint(brain, plan.mountpoint, folder)
    if place.token and place.token.file:
        plan.keep_outside(place.token.file, "the token file")
    store = place.catalog(f"{socket.gethostname()}:{folder}").open(brain)
    async with trio.open_nursery() as nursery, place.explaining(brain):
        nursery.start_soon(_load, "brainfs.daemon.history", "brainfs.daemon.search")
        away = await _reach(store, create=create, known=Journal.exists(folder))
    warnings = place.warnings() + ([] if plan.settings.read_only else place.index_warnings(brain))
    state.occupy(folder, plan.mountpoint, foreground=plan.foreground)
    for left in stranded.find():
        if left.concerns(identity, plan.mountpoint):
            warnings.append(left.line(taken=plan.mountpoint))
    options = [word for option in plan.lasting_options for word in ("-o", option)]
    record = stranded.Record(identity, place.arguments() + options, plan.settings.local_only)

    await mount_store(
        store, plan, folder, lambda line, more: ready(line, warnings + more), record, away
    )
    stranded.leave(folder)


async def _load(*modules: str) -> None:
    """Import while the start waits for the store. Whoever uses a module reports its failure."""
    for name in modules:
        with contextlib.suppress(ImportError):
            await trio.to_thread.run_sync(importlib.import_module, name)


async def mount_store(
    store: Store,
    plan: MountPlan,
    folder: Path,
    ready: Ready,
    record: stranded.Record,
    away: StoreError | None = None,
) -> None:
    """Serve `store` with the filesystem that its traits call for. `folder` is locked already."""
    line = f"mounted {plan.name} from {store.location} at {plan.mountpoint}"
    read_only = plan.settings.read_only or not store.traits.writable
    settings = dataclasses.replace(plan.settings, read_only=read_only)
    if store.traits.live:
        live = LiveFilesystem(store, BlobPool(folder / "open-files"), settings)
        await _serve(live, Parts(), plan, folder, store, lambda: ready(line, []), store.aclose)
        return
    with contextlib.closing(_open_journal(folder, record.identity, plan, away)) as journal:
        stranded.remember(folder, record)
        warnings = [
            f"a damaged journal was set aside in {path}; changes in it were not sent"
            for path in damaged_journals(folder)
        ]
        async with (
            CachedFilesystem.running(store, journal, settings) as fs,
            _parts(fs.engine, folder) as parts,
        ):
            if away:
                fs.engine.connection.lost(away)
                line += f" (offline: {away}; changes will queue)"
            else:
                await together(
                    fs.engine.replica.warm_up, lambda: _load("brainfs.mount.fuse.session")
                )
            await _serve(
                fs,
                parts,
                plan,
                folder,
                store,
                lambda: ready(line, warnings),
                lambda: _last_send(fs),
            )


@contextlib.asynccontextmanager
async def _parts(engine: Engine, folder: Path) -> AsyncIterator[Parts]:
    """Nothing may wait before the parts are open, so that their followers miss no change."""
    from brainfs.daemon.history import history
    from brainfs.daemon.search import searching

    with contextlib.ExitStack() as stack:
        openers: list[contextlib.AbstractContextManager[Part]] = [
            searching(engine, folder),
            history(engine, folder),
        ]
        async with Parts([Fetching(engine), *map(stack.enter_context, openers)]).running() as parts:
            yield parts


async def _reach(store: Store, *, create: bool, known: bool) -> StoreError | None:
    """Check the store. For a brain that was mounted before, its being away is only returned."""
    patience = _LATER_CHECK if known else _FIRST_CHECK
    try:
        with trio.move_on_after(patience):
            try:
                await store.check()
            except BrainMissing:
                if not create:
                    raise
                await store.create()
            return None
        raise Unavailable(f"{store.location} did not answer within {patience:g} s")
    except (Unavailable, ServerFault) as error:
        if not known:
            raise
        return error


def _open_journal(folder: Path, identity: str, plan: MountPlan, away: StoreError | None) -> Journal:
    from brainfs.daemon.history import leave_history_behind

    journal = Journal(folder)
    saved = journal.saved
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
        journal.saved = Saved()
        forget_snapshot(folder)
        leave_history_behind(folder)
    if saved.identity != identity:
        journal.claim(identity)
    return journal


def _what_is_held(saved: Saved, settings: Settings) -> str | None:
    """What would be lost if the state went to another brain."""
    if unsent_paths(saved, settings):
        return "unsent changes"
    local = [path for path, change in saved.changes.items() if not change.is_noop]
    return f"an editor's swap or lock file ({local[0]!r})" if local else None


async def _last_send(fs: CachedFilesystem) -> None:
    with contextlib.suppress(StoreError, OSError), trio.move_on_after(state.LAST_SEND):
        fs.close_files()
        if fs.engine.connection.problem is None:
            await fs.sync()
    if left := len(fs.engine.outbox.queue()):
        log.info("changes left for the next mount: %d", left)
        with contextlib.suppress(OSError):
            await fs.engine.waiter.harden()


async def _serve(
    fs: Filesystem,
    parts: Parts,
    plan: MountPlan,
    folder: Path,
    store: Store,
    ready: Callable[[], None],
    finish: Callable[[], Awaitable[None]],
) -> None:
    """Mount, and serve until an unmount or a signal. `finish` then runs without the kernel."""
    try:
        from brainfs.mount.fuse.session import MountError, Session
    except ImportError as error:
        raise Failure(f"FUSE is missing ({error}); install the fuse3 package") from None
    os.makedirs(plan.mountpoint, exist_ok=True)
    os.chdir("/")
    fixed = {"brain": plan.name, "server": store.location, "read_only": fs.settings.read_only}
    options = plan.kernel_options | ({"ro"} if fs.settings.read_only else set())
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        control = Control(fs, plan.mountpoint, folder, fixed, parts)
        try:
            session = Session(parts.extend(fs), plan.mountpoint, plan.name, options)
        except MountError as error:
            control.withdraw()
            raise Failure(
                f"cannot mount on {plan.mountpoint}: {error}; try 'brainfs doctor'"
            ) from None
        mounted = trio.CancelScope()

        async def stop_on_signal() -> None:
            await anext(signals)
            mounted.cancel()

        async with trio.open_nursery() as nursery:
            try:
                nursery.start_soon(control.serve, session.echo.paused, session.intake.catch_up)
                nursery.start_soon(stop_on_signal)
                log.info("mounted %r at %r", plan.name, plan.mountpoint)
                ready()
                notify_systemd(f"READY=1\nMAINPID={os.getpid()}")
                gc.freeze()  # What is there now lives as long as the mount.
                with mounted:
                    await session.serve()
            finally:
                session.close()
                control.withdraw()
            notify_systemd("STOPPING=1")
            await finish()
            await parts.finish()
            log.info("unmounted")
            with trio.move_on_after(2):
                await control.say_farewell()
            nursery.cancel_scope.cancel()
