"""Waking tasks up."""

import trio


class Signal:
    """An event that can fire again and again."""

    def __init__(self) -> None:
        # None until a task waits, since most signals fire far more often than that.
        self._event: trio.Event | None = None

    def fire(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None

    async def wait(self, deadline: float = float("inf")) -> None:
        if self._event is None:
            self._event = trio.Event()
        with trio.move_on_at(deadline):
            await self._event.wait()
