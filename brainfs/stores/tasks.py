"""Running store calls side by side."""

import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import trio

log = logging.getLogger(__name__)

T = TypeVar("T")
R = TypeVar("R")

# How long a turn lasts, in seconds, and how many steps the other tasks may take after it.
_TURN, _STEPS = 0.01, 32


class Turn:
    """Cuts a long job into turns, between which the other tasks run."""

    def __init__(self) -> None:
        self._began = time.monotonic()

    @property
    def is_over(self) -> bool:
        return time.monotonic() > self._began + _TURN

    async def give_way(self) -> None:
        """One request is dozens of steps, which would take long if a turn came after each."""
        if self.is_over:
            for _ in range(_STEPS):
                await trio.lowlevel.checkpoint()
                if not trio.lowlevel.current_statistics().tasks_runnable:
                    break
            self._began = time.monotonic()


async def gather(call: Callable[[T], Awaitable[R]], items: Iterable[T], limit: int = 32) -> list[R]:
    """`call` on each item, `limit` at a time. The first error stops the rest and is raised bare."""
    todo = list(items)
    if len(todo) == 1:
        return [await call(todo[0])]
    queue = deque(enumerate(todo))
    results: dict[int, R] = {}
    errors: list[Exception] = []

    async def work() -> None:
        try:
            while queue:
                index, item = queue.popleft()
                results[index] = await call(item)
        except Exception as error:
            errors.append(error)
            nursery.cancel_scope.cancel()

    async def join_in() -> None:
        """It runs once the first call waits. Often none does, and then no more tasks are made."""
        for _ in range(min(limit - 1, len(queue)) - 1):
            nursery.start_soon(work)
        await work()

    async with trio.open_nursery() as nursery:
        if min(limit, len(todo)) > 1:
            nursery.start_soon(join_in)
        await work()
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(todo))]


async def together(*calls: Callable[[], Awaitable[object]]) -> None:
    await gather(lambda call: call(), calls)


async def keep_running(task: Callable[[], Awaitable[None]]) -> None:
    """Run background work until it returns. After a fault, which is logged, it starts again."""
    while True:
        try:
            return await task()
        except Exception:
            log.exception("%s failed", task.__qualname__)
            await trio.sleep(1)
