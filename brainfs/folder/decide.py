"""What to do about a path, as pure functions of the agreed state, the disk and the brain.

Times play no part, so being newer never wins.
"""

import enum
from collections.abc import Sequence

from brainfs.engine.history.wipes import FEWEST_FILES
from brainfs.engine.journal.agreed import PathState
from brainfs.text.merge import includes


class Verdict(enum.Enum):
    """One step for one path. A few steps, each decided afresh, lead to AGREE."""

    AGREE = "agree"
    SEND = "send"
    FETCH = "fetch"
    SEND_MODE = "send the mode of"
    FETCH_MODE = "fetch the mode of"
    DELETE_THERE = "delete from the brain"
    DELETE_HERE = "delete from the folder"
    MERGE = "merge"
    KEEP_BOTH = "keep twice"

    @property
    def changes_brain(self) -> bool:
        return self not in (Verdict.AGREE, Verdict.FETCH, Verdict.FETCH_MODE, Verdict.DELETE_HERE)

    @property
    def changes_disk(self) -> bool:
        return self not in (Verdict.AGREE, Verdict.SEND, Verdict.SEND_MODE, Verdict.DELETE_THERE)


def same(one: PathState | None, two: PathState | None) -> bool:
    """Whether they have the same content, or both have none."""
    if one is None or two is None:
        return one is two
    return one.kind == two.kind and one.digest == two.digest


def decide(agreed: PathState | None, disk: PathState | None, brain: PathState | None) -> Verdict:
    """A side is overwritten or deleted only if it still has what was agreed."""
    if same(disk, brain):
        if not (disk and brain) or disk.executable == brain.executable:
            return Verdict.AGREE
        was_executable = agreed is not None and agreed.executable
        return Verdict.FETCH_MODE if disk.executable == was_executable else Verdict.SEND_MODE
    if disk is None:
        return Verdict.DELETE_THERE if same(brain, agreed) else Verdict.FETCH
    if brain is None:
        return Verdict.DELETE_HERE if same(disk, agreed) else Verdict.SEND
    if same(disk, agreed):
        return Verdict.FETCH if disk.kind == brain.kind else Verdict.DELETE_HERE
    if same(brain, agreed):
        return Verdict.SEND if disk.kind == brain.kind else Verdict.DELETE_THERE
    if agreed and agreed.kind == disk.kind == brain.kind == "file":
        return Verdict.MERGE
    return Verdict.KEEP_BOTH


def is_wipe(lost: int, files: int) -> bool:
    """Whether deleting `lost` of a side's files takes the user's word."""
    return lost == files > 1 or (lost >= FEWEST_FILES and 2 * lost > files)


def newest_seen(versions: Sequence[bytes], saved: bytes) -> int:
    """The number of the last of a file's versions whose changes `saved` shows, or else 0.

    A version with no line of its own may be a merge of any that came before, so `saved` must show
    how it differs from each of them.
    """
    for number in range(len(versions) - 1, 0, -1):
        *before, version = versions[: number + 1]
        has_own_lines = set(version.splitlines()).difference(*map(bytes.splitlines, before))
        rivals = before[-1:] if has_own_lines else [one for one in before if one != version]
        if all(includes(rival, version, saved) for rival in rivals):
            return number
    return 0


def is_edit_of(old: bytes, new: bytes) -> bool:
    """Whether `new` keeps any line of `old`."""
    return not set(filter(bytes.strip, old.splitlines())).isdisjoint(new.splitlines())
