"""The reasons to stop syncing until the user has said which side is right."""

import shlex
import stat
from typing import Literal

from brainfs.engine.brain import Brain
from brainfs.engine.data.agreed import PathState
from brainfs.folder.agenda import Agenda
from brainfs.folder.decide import is_wipe
from brainfs.folder.disk import FolderDisk
from brainfs.folder.remounts import check_volumes
from brainfs.folder.troubles import Halted

# What the user says about deletions, or a brain that has gone back.
Answer = Literal["confirm", "undo"]


class Halts:
    """Each check raises `Halted`, with the two answers, unless one has been given."""

    def __init__(self, brain: Brain, disk: FolderDisk, agenda: Agenda) -> None:
        self.answer: Answer | None = None
        self._brain = brain
        self._ledger = brain.ledger
        self._disk = disk
        self._agenda = agenda

    def advice(self, other_side: str) -> str:
        return (
            f"Nothing was deleted from {other_side}; to copy the missing files back, give "
            f"--undo-deletes to 'brainfs sync {shlex.quote(self._disk.path)}' or to "
            "'brainfs attach'; to delete them there too, give --confirm-deletes"
        )

    async def check_brain(self) -> None:
        await self._brain.rollbacks.review()
        if loss := self._brain.rollbacks.loss():
            raise Halted(
                f"the {loss}. To send that again, give --undo-deletes to 'brainfs sync "
                f"{shlex.quote(self._disk.path)}' or to 'brainfs attach'; to do without it, "
                "give --confirm-deletes"
            )

    def check_volumes(self, paths: list[str]) -> None:
        paths = [*paths, *self._agenda.leaving]
        if folder := check_volumes(self._disk, self._ledger, paths, self.answer):
            raise Halted(
                f"files in {folder!r} are missing since a filesystem was mounted or unmounted "
                f"there. {self.advice('the brain')}"
            )

    def losses(self, path: str, agreed: PathState) -> tuple[bool, bool]:
        """Whether the folder has lost it, and whether the brain has. Emptying a file counts."""
        info, kind = self._disk.lstat(path), self._brain.kind(path)
        if not (info and kind and agreed.blob and agreed.blob.size):
            return info is None, kind is None
        is_empty_here = stat.S_ISREG(info.st_mode) and not info.st_size
        return is_empty_here, kind == "file" and not self._brain.size(path)

    def judge_deletions(self) -> None:
        """Halt if either side has lost most of its files, unless the user has answered."""
        leaving = self._agenda.leaving
        if not leaving:
            return
        agreed = self._ledger.agreed
        if self.answer == "undo":
            self._ledger.agree(dict.fromkeys(leaving))
            for path in list(leaving):
                self._agenda.again(path)
        files = {p for p, state in agreed.items() if state.kind == "file"}
        for is_here, side, other in ((True, "folder", "brain"), (False, "brain", "folder")):
            lost = sum(path in files and here == is_here for path, here in leaving.items())
            if is_wipe(lost, len(files)) and not self.answer:
                raise Halted(
                    f"the {side} has lost {lost} of its {len(files)} files. "
                    + self.advice(f"the {other}")
                )
