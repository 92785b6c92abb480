"""The daemon's side of a store that is back from a backup: a mount's warning and its answers."""

import contextlib
import shlex
from collections.abc import Awaitable, Callable

from brainfs.daemon.messages.sending import AnswerHalt
from brainfs.daemon.messages.status import Alert, Status
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.engine.brain import Brain
from brainfs.stores.errors import StoreError


class RollbackWarning(Part):
    """A mount goes on showing the store. An attached folder halts instead."""

    def __init__(self, brain: Brain, sync: Callable[[], Awaitable[None]]) -> None:
        self._brain = brain
        self._sync = sync

    def commands(self) -> Handlers:
        async def answer(asked: AnswerHalt, send: Send[None]) -> None:
            await self._brain.verify()
            await self._brain.rollbacks.answer(asked.answer)
            await self._sync()

        return {AnswerHalt: answer}

    async def refresh(self) -> None:
        with contextlib.suppress(StoreError, OSError):
            if not self._brain.problem:
                await self._brain.rollbacks.review()

    def describe(self, status: Status) -> None:
        if loss := self._brain.rollbacks.loss():
            sync = f"brainfs sync {shlex.quote(status.mountpoint)}"
            message = (
                f"The {loss}. To do without it, run '{sync} --confirm-deletes'; "
                "--undo-deletes sends the newer work again."
            )
            status.alerts.insert(0, Alert("rollback", message, f"{sync} --undo-deletes"))
