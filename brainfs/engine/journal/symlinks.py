"""Keeps symlinks that were made elsewhere from leading out of the mount.

The kernel follows a link by reading it, and asks again each time. So a link that must not be
followed is one that cannot be read.
"""

import contextlib
from collections import deque
from collections.abc import Awaitable, Callable

from brainfs.engine.data.files import Symlink
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.view import View
from brainfs.stores.errors import Invalid
from brainfs.stores.paths import check_path, is_below, split

# As many as the kernel follows.
_MOST_HOPS = 40


def _names(target: bytes) -> list[str]:
    return [
        name
        for name in target.decode("utf-8", "surrogateescape").split("/")
        if name not in ("", ".")
    ]


def _stays_inside(path: str, target: bytes) -> bool:
    """Whether it climbs first, and no higher than the root, and then only descends.

    A `..` after a name could go anywhere, since that name may become a link at any moment.
    """
    names = _names(target)
    climbs = names.count("..")
    return not target.startswith(b"/") and climbs <= path.count("/") and ".." not in names[climbs:]


class SymlinkGuard:
    """Lets a link from elsewhere be followed only if it stays inside the brain."""

    def __init__(
        self, view: View, overlay: Overlay, look: Callable[[str], Awaitable[None]]
    ) -> None:
        self._view = view
        self._overlay = overlay
        self._look = look

    async def may_follow(self, path: str, link: Symlink) -> bool:
        """False if following it could leave the mount by way of any link that is not our own."""
        here: list[str] = split(path)[0].split("/") if "/" in path else []
        todo: deque[str] = deque()
        current: Symlink | None = link
        is_tainted, hops = False, 0
        while True:
            if current:
                is_tainted |= not current.is_own
                hops += 1
                if not current.is_own and not _stays_inside(path, current.target):
                    return False
                if hops > _MOST_HOPS:  # The kernel gives up with ELOOP.
                    return True
                if current.target.startswith(b"/"):
                    return not is_tainted
                todo.extendleft(reversed(_names(current.target)))
            if not todo:
                return not (is_tainted and self._has_way_out("/".join(here)))
            name, current = todo.popleft(), None
            if name != "..":
                path = "/".join([*here, name])
                with contextlib.suppress(Invalid):  # Nothing can have such a name.
                    check_path(path)
                    await self._look(path)
                if not (current := self._view.link(path)):
                    here.append(name)
            elif here:
                here.pop()
            else:
                return not is_tainted

    def _has_way_out(self, folder: str) -> bool:
        """Whether a path that goes on from `folder` could meet an own link that leads out."""
        return self._view.kind(folder) == "dir" and any(
            attr.target
            and not attr.foreign
            and is_below(path, folder)
            and not _stays_inside(path, attr.target)
            for path, attr in self._overlay.attrs.items()
        )
