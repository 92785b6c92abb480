"""Waking tasks up."""

import trio


class Signal:
    """An event that can fire again and again."""

    def __init__(self) -> None:
        self._event = trio.Event()

    def fire(self) -> None:
        self._event.set()
        self._event = trio.Event()

    async def wait(self, deadline: float = float("inf")) -> None:
        with trio.move_on_at(deadline):
            await self._event.wait()
