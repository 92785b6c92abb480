"""What the replica tells the parts above it."""

from typing import Protocol

from brainfs.engine.replica.tree import Difference


class Listener(Protocol):
    """Each call comes in the same step as the change, so nothing can be shown in between."""

    def on_doubt(self, path: str) -> None:
        """An event has named `path`, and no listing has said yet what it is now."""

    def on_doubt_all(self) -> None:
        """Anything may have changed."""

    def on_folder_moved(self, path: str) -> None:
        """An event says that `path`, which may be a folder, has another name now."""

    def on_differences(self, differences: list[Difference]) -> None:
        """A listing has changed the tree."""

    def on_silent_change(self, path: str) -> None:
        """A file has turned out to have other bytes under the same entry."""
