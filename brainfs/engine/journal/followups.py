"""What remains to be done after a commit. It is journalled, so these fields are a format too."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, TypeVar

import msgspec

from brainfs.engine.journal.records import Change
from brainfs.engine.journal.steps import Step


class _Followup(msgspec.Struct, frozen=True, omit_defaults=True, kw_only=True, tag=True):
    path: str
    # That of the change which led to it, so that whoever waits for the change can wait for this.
    sequence: int = msgspec.field(default=0, name="ticket")
    since: float = 0.0


class Unreviewed(_Followup, frozen=True, kw_only=True):
    """A commit that the store's guard has yet to review. Its `path` is empty.

    confirmed   It succeeded.
    failed      It did not, and only the steps at the paths `landed` were found to have.
    unanswered  The same, but the others may still land.
    awaited     It has been reviewed, and only these steps may still land.
    """

    state: Literal["confirmed", "failed", "unanswered", "awaited"]
    steps: list[Step]
    landed: list[str]

    @property
    def paths(self) -> set[str]:
        """Those that nothing else may be sent to before the review."""
        return set() if self.state == "awaited" else {step.target for step in self.steps}


class Displacement(_Followup, frozen=True, kw_only=True):
    """A commit has displaced somebody's write, and this change brings it back."""

    change: Change


class Leftovers(_Followup, frozen=True, kw_only=True):
    """What the store has kept for a commit. It goes once no displacement of `path` is left."""

    names: list[str]


class Remark(_Followup, frozen=True, kw_only=True):
    """Something for `status` to show.

    revived    An edit has brought back a file that may have been renamed elsewhere.
    overwrite  A commit may have overwritten somebody's write.
    """

    kind: Literal["revived", "overwrite"]


class Upload(_Followup, frozen=True, kw_only=True):
    """The store may hold a large upload, under the name `path`, that no commit has used."""


Followup: TypeAlias = Unreviewed | Displacement | Leftovers | Remark | Upload
F = TypeVar("F", bound=Followup)


class Followups:
    """By kind and key, oldest first."""

    def __init__(self) -> None:
        self._kinds: defaultdict[type, dict[str, Any]] = defaultdict(dict)

    def of(self, kind: type[F]) -> Mapping[str, F]:
        return self._kinds[kind]

    def unreviewed_paths(self) -> set[str]:
        return {path for commit in self.of(Unreviewed).values() for path in commit.paths}

    def update(self, followups: Mapping[str, Followup | None]) -> None:
        for key, followup in followups.items():
            if followup:
                self._kinds[type(followup)][key] = followup
            else:
                for known in self._kinds.values():
                    known.pop(key, None)
