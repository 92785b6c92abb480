"""What the engine tells the front end that shows a brain to programs."""

from collections.abc import Callable
from typing import Literal

# Watchers hear nothing of the last three. "replaced" says that the name is another file now,
# "emptied" that a folder has lost its last file, and "kept" that it stays all the same.
ChangeKind = Literal["created", "modified", "deleted", "replaced", "emptied", "kept"]


class FrontEnd:
    """Hears of every change that it did not make itself. This one shows nothing to anybody.

    Each call comes in the same step as the change, so it must be quick and must not wait.
    """

    def shown_as(self, path: str) -> Literal["file", "dir"] | None:
        """What programs may have been shown at `path`. A link counts as a file."""
        return None

    def outdated(self, path: str) -> None:
        """What was shown of `path` can no longer be trusted."""

    def outdated_all(self) -> None:
        """The same for every path."""

    def announce(self, kind: ChangeKind, path: str, is_dir: bool) -> None:
        """`path` has changed. Answer "emptied" with `Updates.settle_folder`."""

    def forget(self, is_meant: Callable[[str], bool]) -> None:
        """Stop referring to these paths' earlier contents, so that they can be erased."""

    async def take_in(self) -> None:
        """Hand the brain what programs have saved, and show them what it has. This may wait."""

    async def unsynced_with_texts(self, among: list[str] | None = None) -> list[str]:
        """Its own files, which the brain has not, that hold a forgotten text. This may wait."""
        return []
