"""What remains to be done after a commit. It is journalled, so these fields are a format too."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, TypeVar

import msgspec

from brainfs.engine.replica.blobs import Blob
from brainfs.stores.base import Entry


class _Followup(msgspec.Struct, frozen=True, omit_defaults=True, kw_only=True, tag=True):
    path: str
    # That of the change which led to it, so that whoever waits for the change can wait for this.
    sequence: int = msgspec.field(default=0, name="ticket")
    since: float = 0.0


class SetAsideFile(_Followup, frozen=True, kw_only=True, tag="Aside"):
    """A commit has moved what it replaced to a scratch file. Its key is that file's path.

    unread   It has not been compared with what the commit expected.
    awaited  The commit got no answer and is not there, but may still land.
    rescued  It held something else, which a `Rescue` is bringing back.
    merged   That is done, and other mounts may still need to know of it.
    spent    It only has to be removed.
    """

    state: Literal["unread", "awaited", "rescued", "merged", "spent"]
    # What the commit expected to replace: its entry, and its bytes if they were here.
    before: Entry | None = None
    prior: Blob | None = None
    # What the commit wrote, if that is known.
    sent: Blob | None = None
    # False if the server stopped within the batch, perhaps just after it moved the old file.
    finished: bool = True
    # False if the file did not show the commit afterwards.
    landed: bool = True
    # How many rescues in a row have led to this commit.
    depth: int = 0


class Rescue(_Followup, frozen=True, kw_only=True):
    """The change from `base` to `lost` was overwritten, and goes back into the file.

    merge    Apply it as any edit would be.
    restore  The server stopped after moving `lost` aside, so all of it may be missing,
             except for the lines that `ours` has removed from `base`.
    append   `lost` was appended to a file that held these bytes `count` times.
    yield    It cannot be merged, and `ours` has a conflict copy now, so `lost` gets its name back.
    unstack  `lost` is what this mount wrote, and what lies in front of it is merged in.
    strip    That could not be merged and has a conflict copy now, so it is removed.
    complete `lost` was appended at offset `count` or later, and the server stopped part-way.
    """

    how: Literal["merge", "restore", "append", "yield", "unstack", "strip", "complete"]
    lost: Blob
    base: Blob | None = None
    # What this mount wrote over it.
    ours: Blob | None = None
    count: int = 0
    # The key of the `SetAsideFile` that it came from, if one did.
    aside: str = ""
    depth: int = 0

    @property
    def puts_in_order(self) -> bool:
        """Whether its file is missing, or no version that anybody wrote, until it is done."""
        return self.how in ("restore", "unstack", "strip", "complete")


class UncheckedAppend(_Followup, frozen=True, kw_only=True):
    """A commit has appended `sent` to a vacant path. Somebody's write may lie in front of it."""

    sent: Blob
    # The version that `sent` was to replace, if its bytes were here.
    prior: Blob | None = None
    depth: int = 0


class Remark(_Followup, frozen=True, kw_only=True):
    """Something for `status` to show.

    revived    An edit has brought back a file that may have been renamed elsewhere.
    overwrite  A commit may have overwritten somebody's write.
    """

    kind: Literal["revived", "overwrite"]


class Upload(_Followup, frozen=True, kw_only=True):
    """The store may hold a large upload, under the name `path`, that no commit has used."""


Followup: TypeAlias = SetAsideFile | Rescue | UncheckedAppend | Remark | Upload
F = TypeVar("F", bound=Followup)


class Followups:
    """By kind and key, oldest first."""

    def __init__(self) -> None:
        self._kinds: defaultdict[type, dict[str, Any]] = defaultdict(dict)

    def of(self, kind: type[F]) -> Mapping[str, F]:
        return self._kinds[kind]

    def unexamined(self) -> set[str]:
        """The paths where a commit may have left disorder, and nobody has looked yet."""
        asides = self.of(SetAsideFile).values()
        paths = {aside.path for aside in asides if aside.state == "unread" and not aside.finished}
        return paths | {stack.path for stack in self.of(UncheckedAppend).values()}

    def update(self, followups: Mapping[str, Followup | None]) -> None:
        for key, followup in followups.items():
            if followup:
                self._kinds[type(followup)][key] = followup
            else:
                for known in self._kinds.values():
                    known.pop(key, None)
