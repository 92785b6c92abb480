"""Opens an attached folder that has no daemon, for as long as a command needs it.

A *visit* has a daemon's parts and answers on its socket, so no command has a second way to work.
One for a command that only reads changes neither the folder nor the brain, and other such commands
may join it. Any other is for its one command, which asks for its passes.
"""

import contextlib
import dataclasses
import shlex

import trio

from brainfs.daemon import attached, recipe, run
from brainfs.daemon.attaching import AttachmentPart, surprises
from brainfs.daemon.background import Countdown, Ready
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.status import Alert, Problem, Status
from brainfs.daemon.messages.visiting import Depart, Stay
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.daemon.run import Launch
from brainfs.folder.attachment import Attachment
from brainfs.folder.decide import Verdict
from brainfs.folder.troubles import Halted
from brainfs.text.naming import named

# In seconds: how long the command that started a visit has to arrive.
_ARRIVAL = 30.0


class _Guests(Part):
    def __init__(self, plan: Launch, first: Stay, attachment: Attachment) -> None:
        self._plan = plan
        self._first = first
        self._attachment = attachment
        self._tickets: set[str] = set()
        self._have_come, self._have_left = trio.Event(), trio.Event()
        self._comparing = trio.Lock()
        self._halt: str | None = None
        self._alerts: list[Alert] = []
        self._problems: dict[str, str] = {}

    def commands(self) -> Handlers:
        return {Stay: self._stay, Depart: self._depart}

    def describe(self, status: Status) -> None:
        status.pid = None
        status.read_only = self._plan.settings.read_only
        status.halted = status.halted or self._halt
        status.alerts = [*status.alerts, *self._alerts]
        if self._first.only_reads:
            status.problems = [Problem(*problem) for problem in sorted(self._problems.items())]
            status.passed_over = surprises(self._attachment)

    async def wait(self) -> None:
        """Return when the last has left."""
        with trio.move_on_after(_ARRIVAL):
            await self._have_come.wait()
        if self._have_come.is_set():
            await self._have_left.wait()

    async def _stay(self, asked: Stay, send: Send[list[str]]) -> None:
        is_welcome = asked == self._first or (asked.only_reads and self._first.only_reads)
        if self._have_left.is_set() or not is_welcome:
            raise Failure("another command has the folder")
        self._tickets.add(asked.ticket)
        self._have_come.set()
        try:
            if asked.only_reads:
                async with self._comparing:
                    await self._compare()
            warnings = [f"{alert.message} To sync, run: {alert.command}" for alert in self._alerts]
            await send([self._halt] if self._halt else warnings)
            await trio.sleep_forever()
        finally:
            self._let_go(asked.ticket)

    async def _depart(self, asked: Depart, send: Send[None]) -> None:
        self._let_go(asked.ticket)
        if not self._tickets:
            await trio.sleep_forever()

    def _let_go(self, ticket: str) -> None:
        self._tickets.discard(ticket)
        if not self._tickets:
            self._have_left.set()

    async def _compare(self) -> None:
        """The answers are about the brain, so say where the folder has something else."""
        self._halt, paths = None, []
        try:
            steps = await self._attachment.preview(may_be_offline=True)
            paths = [path for path, step in steps if isinstance(step, Verdict)]
            assert self._plan.state_dir
            last, passed_over = (
                recipe.LastPass.recall(self._plan.state_dir),
                self._attachment.passed_over(),
            )
            self._halt = last.halted if paths else None
            self._problems = {
                path: step if isinstance(step, str) else last.problems[path]
                for path, step in steps
                if path not in passed_over and (isinstance(step, str) or path in last.problems)
            }
        except Halted as halt:
            self._halt = str(halt)
        message = f"The folder and the brain differ in {named(paths)}; commands show the brain."
        command = f"brainfs sync {shlex.quote(self._plan.mountpoint)}"
        self._alerts = [Alert("differs", message, command)] if paths else []


def visit(folder: str, first: Stay, ready: Ready, countdown: Countdown) -> None:
    """If another command has the folder, it is ready at once and ends."""

    async def main(ready: Ready) -> None:
        place, brain, attached_as = recipe.recall(folder)
        read_only = first.only_reads or attached_as.settings.read_only
        settings = dataclasses.replace(attached_as.settings, read_only=read_only)
        plan = dataclasses.replace(attached_as, settings=settings)
        reached = await run.reach(place, brain, plan)
        async with run.living(reached, plan) as life, trio.open_nursery() as nursery:
            life.brain.forgotten.is_expected = first.erases
            attachment = Attachment(life.brain, folder, watch=False)
            if first.only_reads:
                life.parts.add(sending := life.sending(trio.lowlevel.checkpoint))
            else:
                nursery.start_soon(attachment.run)
                part = AttachmentPart(attachment, reached.folder)
                life.parts.add(sending := life.sending(part.sync))
                life.parts.add(part)
            life.parts.add(guests := _Guests(attached_as, first, attachment))
            control = run.listen(life.parts, plan, reached)

            async def work() -> None:
                ready("", [])
                await guests.wait()

            async def finish() -> None:
                if not first.only_reads:
                    await attachment.stop()
                    await sending.harden()
                await life.parts.finish()

            await run.serve(control, work, finish)
            nursery.cancel_scope.cancel()

    with run.failures(), contextlib.ExitStack() as stack:
        try:
            stack.enter_context(attached.claimed(folder, listed=False, wait=0))
        except attached.Busy:
            ready("", [])
        else:
            run.run_daemon(main, ready)
