"""Adds `.brainfs/at/` to a mount."""

from collections.abc import Awaitable, Callable
from typing import Any, cast

from brainfs.engine.data.past import Past
from brainfs.mount.interface import Filesystem, Stat
from brainfs.mount.nodes import Node
from brainfs.mount.past import NAME, PastFilesystem, PastHandle, PastNode

_OF_THE_PAST = (PastNode, PastHandle)


class _WithPast:
    """Hands each call to the past if it is about one of the past's files, else to the present."""

    def __init__(self, present: Filesystem, past: Past) -> None:
        self._present = present
        self._past = PastFilesystem(present.settings, present.nodes, past)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._present, name)
        if callable(found):
            found = _routed(found, getattr(self._past, name))
        setattr(self, name, found)
        return found

    def lookup(self, parent: Node, name: str) -> Awaitable[Stat]:
        if type(parent) is PastNode:
            return self._past.lookup(parent, name)
        # Should the brain have a file or a folder of this name, that is not hidden.
        if name == NAME and parent.path == "" and not self._present.peek(NAME):
            return self._top()
        return self._present.lookup(parent, name)

    async def _top(self) -> Stat:
        return self._past.top()

    def peek(self, path: str) -> Stat | None:
        return self._present.peek(path) or self._past.peek(path)


def _routed(present: Callable[..., Any], past: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: object, **options: object) -> Any:
        for argument in arguments:
            if type(argument) in _OF_THE_PAST:
                return past(*arguments, **options)
        return present(*arguments, **options)

    return call


def with_past(present: Filesystem, past: Past) -> Filesystem:
    """`present`, with `.brainfs/at/WHEN/` at its root."""
    return cast(Filesystem, _WithPast(present, past))
