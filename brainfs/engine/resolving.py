"""Settles a conflict: the note gets the chosen text, and its copies go."""

from collections.abc import Mapping, Sequence
from typing import Literal

from brainfs.engine.brain import Brain
from brainfs.engine.data.past import Mode
from brainfs.engine.data.version import Version
from brainfs.engine.rewriting import Rewriter
from brainfs.stores.errors import Conflict, Invalid
from brainfs.text.files import join_files
from brainfs.text.merge import Collision, joined

# "marked" is both, with git's markers around each difference.
Take = Literal["current", "copy", "both", "marked"]
_MARKERS = b"<<<<<<< current\n", b"=======\n", b">>>>>>> copy\n"


class ConflictSides:
    """A note and its conflict copies, as they were when they were read.

    What reaches the note between `read` and `settle` is merged. A copy that changes stays.
    """

    def __init__(
        self, brain: Brain, path: str, note: Version | None, copies: Mapping[str, Version]
    ) -> None:
        self._brain = brain
        self._path = path
        self._note = note
        self._copies = copies

    @classmethod
    async def read(cls, brain: Brain, path: str, copies: Sequence[str]) -> "ConflictSides":
        found = {copy: version for copy in copies if (version := await brain.read(copy))}
        if len(found) < len(copies):
            raise Conflict("the copy has just been removed")
        return cls(brain, path, await brain.read(path), found)

    def text(self, take: Take) -> bytes:
        text = self._note.whole() if self._note else b""
        copies = [copy.whole() for copy in self._copies.values()]
        if take in ("current", "copy"):
            return text if take == "current" else copies[0]
        if any(b"\0" in side for side in (text, *copies)):
            raise Invalid("it is not text; use --take current or --take copy")
        for copy in copies:
            if take == "marked":
                text = joined(text, copy, _MARKERS)
                continue
            try:
                text = join_files(text, copy, self._path)
            except Collision as cause:
                raise Invalid(f"both cannot be kept, since {cause}; use --edit") from None
        return text

    async def settle(self, text: bytes) -> None:
        """A note that is gone comes back with the mode of its copy."""
        rewriter = Rewriter(self._brain)
        if self._note is None or text != self._note.whole():
            like = next(map(self._brain.stat, self._copies), None)
            mode = Mode(like.mode, like.uid, like.gid) if like else None
            await rewriter.write(self._path, text, mode, self._note)
        for copy, version in self._copies.items():
            await rewriter.remove(copy, version)
