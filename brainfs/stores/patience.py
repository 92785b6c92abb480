"""Keeps long merges and comparisons off the event loop, for calls that must not wait.

Such a call gives up before it has changed anything. A thread does the work, and the call is made
again from its start. It finds the result, unless the texts have changed meanwhile.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar, cast

import trio

T = TypeVar("T")
# By function and arguments.
_Results: TypeAlias = dict[tuple[Any, ...], object]

# Texts of up to this many bytes in all are dealt with on the spot.
_SHORT = 32 * 1024
# Texts that keep changing must not put a save off for ever.
_MOST_WAITS = 4


class _Caller(threading.local):
    # None if it cannot wait.
    results: _Results | None = None


_caller = _Caller()


class TakesLong(Exception):
    """Its arguments are a function and what to call that with."""


def worked_out(function: Callable[..., T], *arguments: bytes | str) -> T:
    """The result of a pure function of texts. The caller must not have changed anything yet."""
    results, work = _caller.results, (function, *arguments)
    if results is not None and sum(map(len, arguments)) > _SHORT:
        if work in results:
            return cast(T, results[work])
        if len(results) < _MOST_WAITS:
            raise TakesLong(*work)
    return function(*arguments)


@contextlib.contextmanager
def only_short_work(results: _Results) -> Iterator[None]:
    """Long work that is not among `results` raises `TakesLong`. The block must not wait."""
    _caller.results = results
    try:
        yield
    finally:
        _caller.results = None


async def patiently(call: Callable[[], T]) -> T:
    """Make `call`, which checks anew all that it relies on. This waits only for long work."""
    results: _Results = {}
    while True:
        try:
            with only_short_work(results):
                return call()
        except TakesLong as long:
            work = long.args
        results[work] = await trio.to_thread.run_sync(*work, abandon_on_cancel=True)
