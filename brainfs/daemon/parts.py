"""The parts of a daemon, each with its own commands and background work."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

import trio

from brainfs.daemon.messages import Request
from brainfs.daemon.messages.status import Status
from brainfs.stores.tasks import keep_running

Update = TypeVar("Update")
# Sends an update ahead of the reply.
Send = Callable[[Update], Awaitable[None]]
# For each kind of request, the handler that returns its reply. That is cancelled if the client
# hangs up. A `Failure`, `StoreError`, `HistoryError` or `OSError` becomes the client's error
# message, and any other exception is a bug.
Handlers = Mapping[type[Request[Any, Any]], Callable[[Any, Send[Any]], Awaitable[object]]]


class Part:
    """One job of a daemon, the same behind a mount and an attached folder. This one has none."""

    def commands(self) -> Handlers:
        """The requests that this part answers."""
        return {}

    def mounted_at(self, mountpoint: str) -> None:
        """This is where the mount is, for commands that a part tells the user to run."""

    def answering(self, request: object) -> contextlib.AbstractAsyncContextManager[None]:
        """Surrounds each command, which lets a front end catch up with programs first."""
        return contextlib.nullcontext()

    async def refresh(self) -> None:
        """Somebody is about to ask for the status. It is cancelled if it takes long."""

    def describe(self, status: Status) -> None:
        """Fill in this part's fields."""

    async def finish(self) -> None:
        """The mount has ended, and has sent what it could."""

    async def run(self) -> None:
        """Background work. It is started again after a fault, and cancelled with the mount."""

    async def forget(self, path: str) -> None:
        """Erase from this part's files all that `path`, or a file below it, held in the past.

        The root is the empty path.
        """


class Parts:
    """All the parts of one daemon, called in the order in which they were added."""

    def __init__(self, parts: Sequence[Part] = ()) -> None:
        self._parts: list[Part] = []
        self.commands: Handlers = {}
        for part in parts:
            self.add(part)

    def add(self, part: Part) -> None:
        """A part that is added while the others are running gets no background work."""
        self._parts.append(part)
        self.commands = {**self.commands, **part.commands()}

    @contextlib.asynccontextmanager
    async def answering(self, request: object) -> AsyncIterator[None]:
        async with contextlib.AsyncExitStack() as stack:
            for part in self._parts:
                await stack.enter_async_context(part.answering(request))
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

    def describe(self, status: Status) -> None:
        for part in self._parts:
            part.describe(status)

    async def finish(self) -> None:
        for part in self._parts:
            await part.finish()
