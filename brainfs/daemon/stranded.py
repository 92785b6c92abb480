"""Unsent changes in state folders that no daemon is using, and the commands that send them.

A state folder belongs to one brain, address and mount point, so a mount that differs in any of
these starts afresh. It never takes over another's changes: only the user knows whether two
addresses are one server.
"""

import contextlib
import hashlib
import json
import os
import shlex
from dataclasses import dataclass
from pathlib import Path

import msgspec

from brainfs.daemon import mounts, state
from brainfs.text.naming import named

_FORMAT = 1
_RECORD = "mount.json"
_JOURNAL = "journal.db"
# In an identity, what stands between a brain and the part of it.
SUBDIR = " --subdir "


class Record(msgspec.Struct):
    """How a state folder was last mounted. It holds no secret."""

    identity: str
    # Those for `brainfs mount` that say how to reach the brain, and what to send and keep.
    arguments: list[str]
    local_only: tuple[str, ...]
    format: int = _FORMAT
    is_attached: bool = False


def _digest(folder: Path) -> str:
    return hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]


def _signpost(folder: Path) -> Path:
    """A link to a `--state-dir`, which is there for as long as that may hold unsent changes."""
    return state.state_home() / f"elsewhere-{_digest(folder)}"


def remember(folder: Path, record: Record) -> None:
    """Do this before `folder` takes changes. A mount works without it, as on a full disk."""
    with contextlib.suppress(OSError):
        scratch = folder / f"{_RECORD}.new"
        scratch.touch(0o600)
        scratch.write_text(json.dumps(msgspec.to_builtins(record)))
        scratch.replace(folder / _RECORD)
    if folder.parent != state.state_home():
        with contextlib.suppress(OSError):
            state.state_home().mkdir(parents=True, exist_ok=True)
            _signpost(folder).symlink_to(folder)


def leave(folder: Path) -> None:
    """Do this once the journal is closed."""
    with contextlib.suppress(OSError):
        if _signpost(folder).is_symlink() and not _examine(folder):
            _signpost(folder).unlink()


def record_of(folder: Path) -> Record | None:
    """None if an earlier or a newer brainfs mounted it last."""
    with contextlib.suppress(OSError, ValueError, msgspec.ValidationError):
        record = msgspec.convert(json.loads((folder / _RECORD).read_bytes()), Record)
        return record if record.format == _FORMAT else None
    return None


@dataclass(frozen=True)
class Stranded:
    """A state folder with unsent changes, and what to tell its user about them."""

    folder: Path
    mountpoint: str
    # Without an identity the journal cannot be read, and `paths` has the reason.
    identity: str | None
    paths: list[str]
    record: Record | None

    def concerns(self, identity: str | None, mountpoint: str) -> bool:
        """Whether the user of such a mount may take these changes to be on their way."""
        if mountpoint == self.mountpoint or not (identity and self.identity):
            return mountpoint == self.mountpoint
        if identity.startswith("/") and self.identity.startswith("/"):
            return identity == self.identity
        return identity.rpartition("/")[2] == self.identity.rpartition("/")[2]

    @property
    def message(self) -> str:
        if self.identity is None:
            return (
                f"The journal in {self.folder} may hold unsent changes, "
                f"and cannot be read: {self.paths[0]}."
            )
        what = "attached folder" if self.record and self.record.is_attached else "mount"
        options = "" if self.record else " Its options are not known, so add those that it had."
        return (
            f"The {what} of {self.identity} at {self.mountpoint} left unsent changes to "
            f"{named(self.paths)} in {self.folder}.{options}"
        )

    def command(self, taken: str = "") -> str | None:
        """It mounts, sends and unmounts. `taken` is a mount point that is about to be used."""
        if self.identity is None:
            return None
        (source, _, subdir), arguments = self.identity.partition(SUBDIR), []
        if source.startswith(("http://", "https://")):
            url, _, source = source.rpartition("/brains/")
            arguments = ["--url", url]
        place = self.mountpoint
        is_attached = self.record and self.record.is_attached and place != taken
        if not is_attached and (place == taken or not _is_free(place)):
            place = str(state.state_home() / f"sending-{_digest(self.folder)}")
        arguments = self.record.arguments if self.record else arguments
        arguments = [*arguments, f"--subdir={subdir}"] if subdir else arguments
        words = [*arguments, "--state-dir", str(self.folder), "--", source, place]
        if is_attached:
            return f"brainfs attach --once {shlex.join(words)}"
        return f"brainfs mount {shlex.join(words)} && brainfs unmount {shlex.quote(place)}"

    def line(self, taken: str = "") -> str:
        command = self.command(taken)
        return f"{self.message} To send them, run: {command}" if command else self.message


def _is_free(mountpoint: str) -> bool:
    if mount := mounts.find(mountpoint):
        return mount.fstype == mounts.FSTYPE and mounts.is_stale(mountpoint)
    try:
        return not os.listdir(mountpoint)
    except OSError:
        return False


def _examine(folder: Path) -> Stranded | None:
    from brainfs.daemon.unsent import peek, unsent_paths
    from brainfs.engine.data.settings import Settings

    mountpoint, record = state.last_mountpoint(folder), record_of(folder)
    try:
        saved = peek(folder / _JOURNAL)
    except ValueError as error:
        return Stranded(folder, mountpoint, None, [str(error)], None)
    if record and record.identity != saved.identity:
        record = None
    paths = unsent_paths(saved, Settings(local_only=record.local_only) if record else Settings())
    return Stranded(folder, mountpoint, saved.identity, paths, record) if paths else None


def find() -> list[Stranded]:
    """Those of this user, in the usual place and in each `--state-dir`."""
    found, entries = [], []
    with contextlib.suppress(OSError):
        entries = list(state.state_home().iterdir())
    for folder in sorted({Path(os.path.realpath(entry)) for entry in entries}):
        with contextlib.suppress(OSError):
            is_idle = (folder / _JOURNAL).exists() and not state.is_occupied(folder)
            if is_idle and (stranded := _examine(folder)):
                found.append(stranded)
    return found
