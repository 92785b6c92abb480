"""Puts an attached folder in front of a brain: for good, for one pass, or for a dry run."""

import contextlib
import dataclasses
import functools
import os
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import NamedTuple

import trio

from brainfs.daemon import attached, recipe, run
from brainfs.daemon.background import Countdown, Ready
from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.messages.conflicts import Resolve, ResolveAsEdited
from brainfs.daemon.messages.history import Restore
from brainfs.daemon.messages.review import Decide
from brainfs.daemon.messages.sending import AnswerHalt, Discard, Retry, Sync
from brainfs.daemon.messages.status import Alert, GetStatus, Leave, Problem, Status
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.daemon.places import Place
from brainfs.daemon.remarks import remarks
from brainfs.daemon.run import Launch
from brainfs.daemon.sending import Sending
from brainfs.folder.attachment import Attachment
from brainfs.folder.decide import Verdict
from brainfs.folder.halts import Answer
from brainfs.folder.troubles import Halted
from brainfs.stores.errors import BrainMissing, StoreError

_PROGRESS_PERIOD = 0.1
# How long a command waits for the folder to catch up, before and after its own work.
_PATIENCE, _STATUS_PATIENCE = 10.0, 0.7
_CHANGING_COMMANDS = (Restore, Resolve, ResolveAsEdited, Discard, Retry, Decide)


class Errand(NamedTuple):
    """What `attach` is to do, beyond its `Launch`."""

    answer: Answer | None
    # Called at the end of a single pass, since no daemon stays to be asked.
    tell: Callable[[list[Alert]], None]


class AttachmentPart(Part):
    """Keeps the commands and the folder in step with each other."""

    def __init__(self, attachment: Attachment, state: Path) -> None:
        self._state = state
        self.detached = trio.Event()
        self._attachment = attachment

    def commands(self) -> Handlers:
        async def answer(asked: AnswerHalt, send: Send[None]) -> None:
            await self.sync(asked.answer)

        return {AnswerHalt: answer}

    @contextlib.asynccontextmanager
    async def answering(self, request: object) -> AsyncIterator[None]:
        """A command sees each save that came before it, and its changes are on the disk after."""
        if isinstance(request, Leave):
            self.detached.set()
        elif not isinstance(request, Sync | AnswerHalt):
            with trio.move_on_after(
                _STATUS_PATIENCE if isinstance(request, GetStatus) else _PATIENCE
            ):
                await self._attachment.catch_up()
        yield
        if isinstance(request, _CHANGING_COMMANDS):
            await self._attachment.catch_up(scan=True)

    def describe(self, status: Status) -> None:
        attachment = self._attachment
        status.halted = str(attachment.halt) if attachment.halt else None
        status.to_compare = len(attachment.agenda)
        status.problems = [Problem(*problem) for problem in sorted(attachment.problems().items())]
        status.passed_over = surprises(attachment)

    async def finish(self) -> None:
        halt = self._attachment.halt
        recipe.LastPass(str(halt) if halt else None, self._attachment.problems()).keep(self._state)

    async def sync(self, answer: Answer | None = None) -> None:
        await self._attachment.sync(answer)
        if problems := self._attachment.problems():
            first, more = min(problems), len(problems) - 1
            others = f" (and {more} more)" if more else ""
            raise Failure(f"{first!r} cannot be synced{others}: {problems[first]}")


def surprises(attachment: Attachment) -> list[Problem]:
    passed_over = sorted(attachment.passed_over().items())
    return [Problem(path, why.value) for path, why in passed_over if why.may_surprise]


def attach_brain(
    place: Place, brain: str, plan: Launch, errand: Errand, ready: Ready, countdown: Countdown
) -> None:
    async def main(ready: Ready) -> None:
        reached = await run.reach(place, brain, plan)
        async with run.living(reached, plan) as life, trio.open_nursery() as nursery:
            recipe.keep(reached.folder, place, brain, plan)
            attachment = Attachment(life.brain, plan.mountpoint, watch=not plan.is_brief)
            nursery.start_soon(attachment.run)
            await _attend(attachment, life, plan, reached, errand, ready, countdown)
            nursery.cancel_scope.cancel()

    with run.failures(), attached.claimed(plan.mountpoint, listed=not plan.is_brief):
        run.run_daemon(main, ready)


async def _attend(
    attachment: Attachment,
    life: run.Life,
    plan: Launch,
    reached: run.Reached,
    errand: Errand,
    ready: Ready,
    countdown: Countdown,
) -> None:
    folder = AttachmentPart(attachment, reached.folder)
    life.parts.add(sending := life.sending(folder.sync))
    life.parts.add(folder)
    control = run.listen(life.parts, plan, reached)
    failure: Exception | None = Failure("it was stopped before the first pass was done")

    async def work() -> None:
        nonlocal failure
        sync = functools.partial(life.syncing, functools.partial(attachment.sync, errand.answer))
        error = reached.away or await _first_pass(attachment, sending, sync, countdown)
        problems = [
            f"{p!r} cannot be synced: {c}" for p, c in sorted(attachment.problems().items())
        ]
        status = await control.fresh_status()
        reached.warnings += problems + remarks(status)
        if plan.is_brief or isinstance(error, Halted):
            differ = Failure("the folder and the brain still differ")
            failure = error or (differ if problems or sending.count() else None)
            if plan.is_brief:
                line = f"{plan.mountpoint} and {plan.name} are in step"
                ready("" if failure else line, reached.warnings)
                errand.tell(status.alerts)
            return
        reached.warnings += [explain(error)] if error and not reached.away else []
        failure = None
        run.say_ready(ready, plan, reached)
        await folder.detached.wait()

    async def finish() -> None:
        if not (plan.is_brief or failure):
            await sending.send_last()
        await attachment.stop()
        await sending.harden()
        await life.parts.finish()

    await run.serve(control, work, finish)
    if failure:
        raise Failure(explain(failure))


async def _first_pass(
    attachment: Attachment,
    sending: Sending,
    sync: Callable[[], Awaitable[None]],
    countdown: Countdown,
) -> StoreError | None:
    async def tell() -> None:
        while True:
            await trio.sleep(_PROGRESS_PERIOD)
            countdown(len(attachment.agenda) + sending.count(roughly=True))

    failure = None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(tell)
        try:
            await sync()
        except StoreError as error:
            failure = error
        nursery.cancel_scope.cancel()
    return failure


def preview(place: Place, brain: str, plan: Launch) -> list[tuple[str, Verdict | str]]:
    """What `attach` would do. It makes neither the brain nor the folder, and changes neither."""

    async def main(scratch: Path) -> list[tuple[str, Verdict | str]]:
        settings = dataclasses.replace(plan.settings, read_only=True)
        trial = dataclasses.replace(plan, settings=settings, create=False)
        is_new = plan.create and await _is_missing(place, brain, scratch / "state")
        if is_new or not plan.state_folder(plan.identity(place, brain)).exists():
            trial = dataclasses.replace(trial, state_dir=scratch / "state", create=is_new)
        reached = await run.reach(Place(root=scratch) if is_new else place, brain, trial)
        (scratch / "folder").mkdir()
        path = plan.mountpoint if os.path.exists(plan.mountpoint) else str(scratch / "folder")
        async with run.living(reached, trial) as life:
            return await Attachment(life.brain, path, watch=False).preview()

    with (
        run.failures(),
        attached.claimed(plan.mountpoint, listed=False),
        tempfile.TemporaryDirectory(prefix="brainfs-dry-run-") as scratch,
    ):
        return trio.run(main, Path(scratch))


async def _is_missing(place: Place, brain: str, state: Path) -> bool:
    try:
        await place.open(brain, state).check()
    except BrainMissing:
        return True
    return False
