"""The parts of a daemon, each with its own commands and background work."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import trio

from brainfs.stores.tasks import keep_running

if TYPE_CHECKING:
    from brainfs.mount.interface import Filesystem

Message = dict[str, Any]


class ControlRequest(NamedTuple):
    """A command's arguments, and the way to send progress ahead of its answer."""

    arguments: Message
    # Sends a message ahead of the reply. The client reads each with `Client.receive`.
    send: Callable[[Message], Awaitable[None]]


# Returns the reply. It is cancelled if the client hangs up, and a `Failure`, a `StoreError` or an
# `OSError` becomes the client's error message.
Command = Callable[[ControlRequest], Awaitable[Message]]


class Part:
    """One job of a daemon, the same behind a mount and an attached folder. This one has none."""

    def commands(self) -> Mapping[str, Command]:
        """The control commands that this part answers, by name."""
        return {}

    def mounted_at(self, mountpoint: str) -> None:
        """This is where the mount is, for commands that a part tells the user to run."""

    def answering(self, command: str) -> contextlib.AbstractAsyncContextManager[None]:
        """Surrounds each command, which lets a front end catch up with programs first."""
        return contextlib.nullcontext()

    async def refresh(self) -> None:
        """Somebody is about to ask for the status. It is cancelled if it takes long."""

    def status(self) -> Message:
        """Fields to add to `brainfs status --json`."""
        return {}

    def extend(self, fs: "Filesystem") -> "Filesystem":
        """What the kernel is to see in place of `fs`."""
        return fs

    async def finish(self) -> None:
        """The mount has ended, and has sent what it could."""

    async def run(self) -> None:
        """Background work. It is started again after a fault, and cancelled with the mount."""

    async def forget(self, path: str) -> Message:
        """Erase from this part's files all that `path`, or a file below it, held in the past.

        The root is the empty path. Returns fields to add to the reply of `brainfs forget`.
        """
        return {}


class Parts:
    """All the parts of one daemon, called in the order in which they were added."""

    def __init__(self, parts: Sequence[Part] = ()) -> None:
        self._parts: list[Part] = []
        self.commands: dict[str, Command] = {"forget": self._forget} if parts else {}
        for part in parts:
            self.add(part)

    def add(self, part: Part) -> None:
        """A part that is added while the others are running gets no background work."""
        self._parts.append(part)
        self.commands.update(part.commands())

    @contextlib.asynccontextmanager
    async def answering(self, command: str) -> AsyncIterator[None]:
        async with contextlib.AsyncExitStack() as stack:
            for part in self._parts:
                await stack.enter_async_context(part.answering(command))
            yield

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Parts"]:
        async with trio.open_nursery() as nursery:
            for part in self._parts:
                nursery.start_soon(keep_running, part.run)
            yield self
            nursery.cancel_scope.cancel()

    def mounted_at(self, mountpoint: str) -> None:
        for part in self._parts:
            part.mounted_at(mountpoint)

    async def refresh(self) -> None:
        for part in self._parts:
            await part.refresh()

    def status(self) -> Message:
        return {name: value for part in self._parts for name, value in part.status().items()}

    def extend(self, fs: "Filesystem") -> "Filesystem":
        for part in self._parts:
            fs = part.extend(fs)
        return fs

    async def finish(self) -> None:
        for part in self._parts:
            await part.finish()

    async def _forget(self, request: ControlRequest) -> Message:
        reply: Message = {}
        with trio.CancelScope(shield=True):
            for part in self._parts:
                reply |= await part.forget(request.arguments["path"])
        return reply
