"""Puts a filesystem and a kernel mount in front of a brain, and takes them away again."""

import contextlib
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING

from brainfs.daemon import attached, fuse, run
from brainfs.daemon.background import Ready
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.status import Leave
from brainfs.daemon.parts import Part, Parts
from brainfs.daemon.places import Place
from brainfs.daemon.rollbacks import RollbackWarning
from brainfs.daemon.run import Launch, Reached
from brainfs.daemon.sending import NothingToSend
from brainfs.engine.data.blobs import BlobPool
from brainfs.mount.filesystem import CachedFilesystem
from brainfs.mount.interface import Filesystem
from brainfs.mount.live import LiveFilesystem
from brainfs.mount.with_past import with_past
from brainfs.stores.tasks import together

if TYPE_CHECKING:
    from brainfs.mount.fuse.session import Session


def run_mount(main: Callable[[Ready], Awaitable[None]], plan: Launch, ready: Ready) -> None:
    with run.failures():
        for folder in filter(attached.is_running, attached.folders()):
            if Path(plan.mountpoint).is_relative_to(folder):
                raise Failure(f"the mount point is in the attached folder {folder}; pick another")
        fuse.claim(plan.mountpoint, nonempty=plan.nonempty)
    run.run_daemon(main, ready)


def mount_brain(place: Place, brain: str, plan: Launch, ready: Ready) -> None:
    async def main(ready: Ready) -> None:
        await mount_store(await run.reach(place, brain, plan), plan, ready)

    run_mount(main, plan, ready)


async def mount_store(reached: Reached, plan: Launch, ready: Ready) -> None:
    """Serve a store with the filesystem that its traits call for."""
    store = reached.store
    if store.traits.live:
        settings = plan.settings_for(store)
        live = LiveFilesystem(store, BlobPool(reached.folder / "open-files"), settings)
        parts = Parts()
        parts.add(NothingToSend(live.report))
        await _serve(live, parts, plan, reached, ready, store.aclose)
        return
    async with run.living(reached, plan) as life, CachedFilesystem.showing(life.brain) as fs:

        async def finish() -> None:
            with contextlib.suppress(OSError):
                fs.close_files()
            await sending.send_last()
            await life.parts.finish()

        life.parts.add(sending := life.sending(fs.sync))
        life.parts.add(RollbackWarning(life.brain, fs.sync))
        if not reached.away:
            await together(life.warm_up, lambda: run.load("brainfs.mount.fuse.session"))
        shown = with_past(fs, life.brain.past) if life.brain.past else fs
        await _serve(shown, life.parts, plan, reached, ready, finish)


class _Kernel(Part):
    def __init__(self, session: "Session") -> None:
        self._session = session

    @contextlib.asynccontextmanager
    async def answering(self, request: object) -> AsyncIterator[None]:
        """Hear of all that programs have done first. For an unmount, keep our helper off too."""
        await self._session.intake.catch_up()
        is_leaving = isinstance(request, Leave)
        async with self._session.echo.paused() if is_leaving else contextlib.nullcontext():
            yield


async def _serve(
    fs: Filesystem,
    parts: Parts,
    plan: Launch,
    reached: Reached,
    ready: Ready,
    finish: Callable[[], Awaitable[None]],
) -> None:
    """Mount, and serve until an unmount or a signal. `finish` then runs without the kernel."""
    try:
        from brainfs.mount.fuse.session import MountError, Session
    except ImportError as error:
        raise Failure(f"{fuse.library_problem(error)}; {fuse.OR_ATTACH}") from None
    os.makedirs(plan.mountpoint, exist_ok=True)
    options = plan.kernel_options | ({"ro"} if fs.settings.read_only else set())
    control = run.listen(parts, plan, reached)

    async def work() -> None:
        try:
            session = Session(fs, plan.mountpoint, plan.name, options)
        except MountError as error:
            advice = f"try 'brainfs doctor'; {fuse.OR_ATTACH}"
            raise Failure(f"cannot mount on {plan.mountpoint}: {error}; {advice}") from None
        try:
            parts.add(_Kernel(session))
            run.say_ready(ready, plan, reached)
            await session.serve()
        finally:
            session.close()

    await run.serve(control, work, finish)
