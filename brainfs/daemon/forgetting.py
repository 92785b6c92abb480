"""Erases a path's past from every file of the state folder."""

import contextlib
import gc
import os
import re
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path

import trio

from brainfs.daemon.failure import Failure
from brainfs.daemon.parts import Message
from brainfs.daemon.state import LOG_NAME
from brainfs.stores.base import MIB
from brainfs.stores.errors import StoreError
from brainfs.stores.paths import is_within
from brainfs.vfs.cached import CachedFilesystem
from brainfs.vfs.edits.journal import damaged_journals
from brainfs.vfs.history import database
from brainfs.vfs.history.archive import Archive
from brainfs.vfs.history.contents import digest_of
from brainfs.vfs.history.keeper import Keeper
from brainfs.vfs.history.pruning import Forgotten
from brainfs.vfs.history.records import HistoryError

_SENDING_WAIT = 5.0
# How the journal's JSON names a path, and a blob.
_RECORD = re.compile(rb'"path":"((?:[^"\\]|\\.)*)"|\["([0-9a-f]{13,})",\d+,\d+\]')


async def forget(fs: CachedFilesystem, folder: Path, keeper: Keeper | None, top: str) -> Message:
    """The reply's `remains` say what could not be erased, and why."""
    if not fs.link.problem:  # A change holds on to the version that it replaces until it is sent.
        with contextlib.suppress(StoreError, OSError), trio.move_on_after(_SENDING_WAIT):
            await fs.sync(top)
    if keeper:
        await keeper.catch_up(top)
    try:
        forgotten = await (keeper.forget(top) if keeper else _from_unused(folder, top))
    except HistoryError as error:
        raise Failure(f"nothing was forgotten: {error}") from None

    def is_meant(path: str) -> bool:
        return is_within(path, top) or path in forgotten.names

    fs.let_go_of_the_past(is_meant)
    gc.collect()
    fs.replica.save()
    fs.pool.collect()
    remains = [
        f"{item.path!r} has an unsent change, which needs the version that it replaces"
        for item in fs.outbox.queue()
        if is_meant(item.path)
    ]
    for path in (folder / "journal.db", *folder.glob("cache-*.db")):
        try:
            with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
                database.scrub(db)
        except sqlite3.Error as error:
            remains.append(f"{path} could not be rewritten: {error}")
    _scrub_logs(folder, {top, *forgotten.names})
    held = await trio.to_thread.run_sync(lambda: list(_copies(Path(fs.pool.folder), forgotten)))
    if held and not remains:
        remains.append("a program still has an earlier version open")
    notes = await trio.to_thread.run_sync(_scrub_what_is_set_aside, folder, is_meant, forgotten)
    return {
        "versions": forgotten.versions,
        "shared_with": forgotten.shared_with,
        "remains": remains,
        "notes": notes,
    }


async def _from_unused(folder: Path, top: str) -> Forgotten:
    """History is off now, but an earlier mount may have kept one."""
    if not (folder / database.NAME).exists():
        return Forgotten(0, set(), {}, [])
    with contextlib.closing(Archive(folder, 0, 0, "")) as archive:
        archive.open()
        return await archive.forget(top, present_too=True)


def _scrub_logs(folder: Path, names: set[str]) -> None:
    """Drop the lines that name a path, since one may quote what a server said of it."""
    marks = [mark for name in names for mark in (repr(name), repr(f"{name}/")[:-1]) if name]
    for file in folder.glob(f"{LOG_NAME}*"):
        with file.open("r+b") as log:
            lines = log.readlines()
            texts = ((line, line.decode(errors="replace")) for line in lines)
            kept = [line for line, text in texts if not any(mark in text for mark in marks)]
            if len(kept) < len(lines):
                log.seek(0)
                log.writelines(kept)
                log.truncate()


def _copies(blobs: Path, forgotten: Forgotten) -> Iterator[Path]:
    """The files in a folder of blobs that hold a forgotten content."""
    for found in os.scandir(blobs) if blobs.is_dir() else ():
        with contextlib.suppress(FileNotFoundError):
            if digests := forgotten.digests.get(found.stat().st_size):
                with open(found.path, "rb") as file:
                    if digest_of(iter(lambda: file.read(MIB), b"")) in digests:
                        yield Path(found.path)


def _scrub_what_is_set_aside(
    folder: Path, is_meant: Callable[[str], bool], forgotten: Forgotten
) -> list[str]:
    notes = []
    for history in database.set_aside_before(folder):
        for suffix in ("-wal", "-shm", ""):
            Path(f"{history}{suffix}").unlink(missing_ok=True)
        notes.append(f"{history} was removed, since it could not be searched")
    for damaged in damaged_journals(folder):
        named = (damaged / "blobs" / name for name in _blobs_named(damaged, is_meant))
        for blob in [*_copies(damaged / "blobs", forgotten), *named]:
            blob.unlink(missing_ok=True)
        notes.append(
            f"{damaged} has lost the contents that could be traced to this path; the others may "
            "be the only copies of unsent changes, so look through it and delete it"
        )
    return notes


def _blobs_named(damaged: Path, is_meant: Callable[[str], bool]) -> set[str]:
    """Read what is left of a journal as plain bytes. In a record, blobs follow their path."""
    names = set()
    for file in damaged.glob("journal.db*"):
        meant, end = False, 0
        for match in _RECORD.finditer(data := file.read_bytes()):
            if match[1] is not None:
                meant = is_meant(re.sub(rb"\\(.)", rb"\1", match[1]).decode(errors="replace"))
            elif meant and b"\0" not in data[end : match.start()]:
                names.add(match[2].decode())
            else:
                meant = False
            end = match.end()
    return names
