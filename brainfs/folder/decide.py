"""What to do about a path, as pure functions of the agreed state, the disk and the brain.

Times play no part, so being newer never wins.
"""

import enum

from brainfs.engine.data.agreed import PathState
from brainfs.engine.data.settings import FEWEST_FILES
from brainfs.stores.base import Payload, pieces, sha256_of
from brainfs.text.kinds import is_log
from brainfs.text.merge import MERGE_LIMIT

FOLDER = PathState("folder")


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


def digest_of(content: Payload) -> bytes:
    return sha256_of(pieces(content)).digest()[:18]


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


def is_append(path: str, old: PathState, new: PathState) -> bool:
    """Whether lines were added to a log. An addition to any other file is an edit."""
    if not (old.blob and new.blob and (old.is_log or new.is_log or is_log(path))):
        return False
    if not old.blob.size < new.blob.size <= old.blob.size + MERGE_LIMIT or new.blob.is_binary():
        return False
    return old.blob.ends_line() and new.blob.ends_line() and new.blob.starts_with(old.blob)


def is_edit_of(old: bytes, new: bytes) -> bool:
    """Whether `new` keeps any line of `old`."""
    return not set(filter(bytes.strip, old.splitlines())).isdisjoint(new.splitlines())
