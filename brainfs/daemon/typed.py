"""Control commands whose arguments are checked against a type before they run."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import msgspec

from brainfs.daemon.failure import Failure
from brainfs.daemon.parts import Command, ControlRequest, Message
from brainfs.engine.history.records import HistoryError

A = TypeVar("A")
# Sends a message ahead of the reply.
Send = Callable[[Message], Awaitable[None]]


def typed(arguments: type[A], answer: Callable[[A, Send], Awaitable[Message]]) -> Command:
    async def command(request: ControlRequest) -> Message:
        try:
            asked = msgspec.convert(request.arguments, arguments)
        except (msgspec.ValidationError, UnicodeError) as error:
            raise Failure(f"the request cannot be used: {error}") from None
        try:
            return await answer(asked, request.send)
        except HistoryError as error:
            raise Failure(str(error)) from None

    return command
