"""For parts that keep something of their own in step with the brain, such as an index of it."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from brainfs.engine.data.blobs import Blob
from brainfs.engine.replica.tree import Difference
from brainfs.stores.base import Entry
from brainfs.stores.interface import Event

log = logging.getLogger(__name__)


class Landed(NamedTuple):
    """One change that this mount has made on the store."""

    action: Literal["write", "append", "rename", "delete", "merge", "conflict"]
    path: str
    # The name that a renamed file had, or that a conflict copy was meant for.
    source: str | None
    # What `path` had before, and the bytes that were written or appended, where they are here.
    before: Entry | None
    prior: Blob | None
    data: Blob | None
    program: str = ""


class Follower:
    """Each call comes in the same step as the change, so it must be quick and must not wait."""

    def on_event(self, event: Event) -> None:
        """The store has announced a change, perhaps with its author and reason."""

    def on_stale(self, path: str) -> None:
        """An event has named `path`, and no listing has said yet what it is now."""

    def on_all_stale(self) -> None:
        """Anything may have changed."""

    def on_silent_change(self, path: str) -> None:
        """A file has turned out to have other bytes under the same entry."""

    def on_differences(self, differences: Sequence[Difference]) -> None:
        """The tree has learnt of changes. The cache still has what their paths held before."""

    def on_content(self, entry: Entry, blob: Blob) -> None:
        """These bytes have come from the store for `entry`."""

    def on_landed(self, changes: Sequence[Landed]) -> None:
        """The tree and the cache have just taken in these commits of this mount."""

    def on_unsent(self, paths: Iterable[str]) -> None:
        """What is unsent at these paths has changed."""

    def on_attrs(self, paths: Iterable[str], *, here: bool) -> None:
        """The link, the folder or the mode at these paths may have changed, here or elsewhere."""

    def prepare_chmod(self, path: str) -> None:
        """A front end is about to change the mode of `path`."""

    def record_chmod(self, path: str) -> None:
        """It has done so."""

    def on_merged(self, path: str, written: Blob) -> None:
        """A program here wrote `written`, and that save is being merged with others' changes."""

    def on_replaced_unread(self, path: str, replaced: Blob, known: Blob | None) -> None:
        """A save here has replaced these bytes, and its writer may not have seen all of them.

        `known` is the version that it certainly knew, if there is one, so the words in question
        are the change from `known` to `replaced`.
        """


_CALLS = [name for name in vars(Follower) if not name.startswith("_")]


class Followers(Follower):
    """The one way in which the engine's lower parts tell those above them of changes.

    Each call goes to the followers that have joined. A follower's fault is logged, and never stops
    a save.
    """

    def __init__(self) -> None:
        self._joined: list[Follower] = []
        self._last = Follower()

    def end_with(self, follower: Follower) -> None:
        """It is told after the others, so it may drop what they still need, such as old bytes."""
        self._last = follower
        self._connect()

    @contextlib.contextmanager
    def joined_by(self, follower: Follower) -> Iterator[None]:
        self._joined.append(follower)
        self._connect()
        try:
            yield
        finally:
            self._joined.remove(follower)
            self._connect()

    def _connect(self) -> None:
        """Most followers care for few of the calls, so each call goes only to those that do."""
        for name in _CALLS:
            methods = (getattr(follower, name) for follower in (*self._joined, self._last))
            own = [method for method in methods if method.__func__ is not vars(Follower)[name]]
            setattr(self, name, functools.partial(_call_each, own))


def _call_each(methods: list[Callable[..., None]], *arguments: object, **options: object) -> None:
    for method in methods:
        try:
            method(*arguments, **options)
        except Exception:
            log.exception("%s failed", method.__qualname__)
