"""The requests about changes that the store does not have yet."""

from typing import Literal

from brainfs.daemon.messages import Request


class Sync(Request[None, None]):
    """Waits until the store has every change, or for `timeout` seconds."""

    timeout: float | None = None


class AnswerHalt(Request[None, None]):
    """Syncs, and says what to do if a side has lost most files, or the store has gone back."""

    answer: Literal["confirm", "undo"]


class Retry(Request[None, list[str]]):
    """Sends refused changes again, and replies with their paths. No `paths` means all."""

    paths: list[str]


class Export(Request[None, list[str]]):
    """Copies unsent files into `folder`, and replies with their paths. No `paths` means all."""

    paths: list[str]
    folder: str


class Discard(Request[None, list[str]]):
    """Gives up refused changes, and replies with their paths."""

    paths: list[str]
