"""The ways in which a path, or the whole folder, cannot be synced now."""

from brainfs.stores.errors import StoreError


class NotYet(Exception):
    """The path is changing. It is looked at again in a moment, and nobody is told."""


class Unsyncable(StoreError):
    """The path is listed by `status` with this cause, and is tried again. It blocks no other."""


class BeingWritten(Unsyncable):
    """Sending the file now could send half of it."""

    def __init__(self) -> None:
        super().__init__("a program has it open for writing; it is synced once that closes it")


class Halted(StoreError):
    """Nothing is synced until the cause is gone, or the user has said what to do."""
