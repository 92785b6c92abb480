"""Lets whoever waits for a long call to a store tell a slow one from one that is stuck."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_observer: ContextVar[Callable[[], None]] = ContextVar("observer", default=lambda: None)


@contextlib.contextmanager
def observed(observer: Callable[[], None]) -> Iterator[None]:
    """`observer` is called at each `report` within the block, also from tasks that it starts."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def report() -> None:
    """Another part of the answer has arrived."""
    _observer.get()()
