"""Erases a path's past from every file of the state folder."""

import contextlib
import gc
import re
import sqlite3
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import trio

from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.history import Forgot
from brainfs.daemon.state import LOG_NAME
from brainfs.engine.brain import Brain
from brainfs.engine.data.report import Until
from brainfs.engine.data.version import Version
from brainfs.engine.history import database
from brainfs.engine.history.archive import Archive
from brainfs.engine.history.contents import digest_of
from brainfs.engine.history.copies import LARGEST, CopyLocation, Erased, ForgottenNames
from brainfs.engine.history.erasing import Forgotten
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.records import HistoryError
from brainfs.engine.journal.database import damaged_journals
from brainfs.engine.journal.view import View
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.replica import Replica
from brainfs.stores.base import MIB
from brainfs.stores.errors import StoreError
from brainfs.stores.past import SERVED_HISTORY
from brainfs.stores.paths import is_within
from brainfs.system.sqlite import open_database
from brainfs.text.editors import is_scratch

_SENDING_WAIT = 5.0
_ADVICE = {
    CopyLocation.PRESENT: "holds a copy; delete it, or edit it and forget it too",
    CopyLocation.PAST: "had a copy in an earlier version; forget it too",
}
# How the journal's JSON names a path, and a blob.
_RECORD = re.compile(rb'"path":"((?:[^"\\]|\\.)*)"|\["([0-9a-f]{13,})",\d+,\d+\]')


async def forget(
    brain: Brain, view: View, replica: Replica, folder: Path, keeper: HistoryKeeper | None, top: str
) -> Forgot:
    # A change holds on to the version that it replaces until it is sent, and so does a backup's.
    with trio.move_on_after(_SENDING_WAIT):
        for path in () if brain.problem else (top, ""):
            with contextlib.suppress(StoreError, OSError):
                await brain.flush(path, Until.TIDY)
    on_the_server = await _forget_on_the_server(replica.connection, keeper, top)
    try:
        if keeper:
            await keeper.missed.reset()
            await keeper.catch_up(top)
            await keeper.catch_up()
            is_behind = keeper.archive.problem is not None
            reply = await _forget(
                brain, view, replica, folder, keeper.archive, top, present_too=is_behind
            )
        elif not (folder / database.NAME).exists():
            reply = await _forget(brain, view, replica, folder, None, top, present_too=True)
        else:  # History is off now, but an earlier mount has kept one.
            with contextlib.closing(Archive(folder, 0, sys.maxsize, "")) as archive:
                archive.open()
                reply = await _forget(brain, view, replica, folder, archive, top, present_too=True)
    except HistoryError as error:
        raise Failure(f"its past may remain: {error}") from None
    root = Path(replica.connection.store.location)
    if brain.is_local and (root.parent.parent / SERVED_HISTORY / root.name).is_dir():
        reply.notes.append("the server may still have it; forget it on a mount with --url too")
    reply.remains += on_the_server
    return reply


async def _forget_on_the_server(
    connection: Connection, keeper: HistoryKeeper | None, top: str
) -> list[str]:
    """Returns what remains there."""
    store, problem = connection.store, connection.problem
    remembers = store.traits.remembers
    if keeper and problem:
        with contextlib.suppress(HistoryError):
            remembers |= bool(await keeper.archive.ask(lambda reader: reader.meta("server")))
    if not remembers:
        return []
    try:
        if problem:
            raise problem
        remains = (await store.forget(top)).remains
    except StoreError as error:
        return [f"the server still has its past: {error}"]
    return [f"the server still has some of it in the past of {name!r}" for name in remains]


async def _forget(
    brain: Brain,
    view: View,
    replica: Replica,
    folder: Path,
    archive: Archive | None,
    top: str,
    *,
    present_too: bool,
) -> Forgot:
    forgotten = Forgotten(0, set(), {}, [], Erased(), [], set())
    if archive:
        forgotten = await archive.forget(top, present_too=present_too)

    def is_meant(path: str) -> bool:
        return is_within(path, top) or path in forgotten.names

    # Editors pass a file's words through other names, whose past no later save will need.
    brain.let_go_of_the_past(lambda p: is_meant(p) or _is_scratch(view, p) or not view.kind(p))
    gc.collect()
    replica.save()
    view.pool.collect()
    remains = [
        f"{item.path!r} has an unsent change, which needs the version that it replaces"
        for item in brain.report().queue
        if is_meant(item.path)
    ]
    for path in (folder / "journal.db", *folder.glob("cache-*.db")):
        try:
            with contextlib.closing(open_database(path)) as db:
                database.scrub(db)
        except (sqlite3.Error, OSError) as error:
            remains.append(f"{path} could not be rewritten: {error}")
    _scrub_logs(folder, {top, *forgotten.names})
    copies = await _copies_here(view, forgotten, is_meant)
    if archive:
        await archive.record_copies(top, copies)
    remains += [f"{name!r} {_ADVICE[place]}" for name, place in sorted(copies) if place in _ADVICE]
    remains += [
        f"{path!r} is an editor's copy; close the editor, or delete the file"
        for path in _scratch_copies(view, top, forgotten.names)
        if (path, CopyLocation.PRESENT) not in copies
    ]
    remains = remains or [
        f"a program still has an earlier version open, which is in {view.pool.folder}/{name}"
        for name, _ in sorted(copies)
    ]
    notes = [
        f"the deleted file {name!r} was a copy, and is forgotten too"
        for name in forgotten.deleted_copies
    ]
    notes += await trio.to_thread.run_sync(_scrub_what_is_set_aside, folder, is_meant, forgotten)
    return Forgot(forgotten.versions, forgotten.shared_with, remains, notes)


def _is_scratch(view: View, path: str) -> bool:
    return is_scratch(path) or view.settings.has_local_name(path)


def _files(view: View) -> set[str]:
    """Some of them may have been deleted here."""
    return {entry.path for entry in view.tree.files_below("")} | {*view.unsent_paths()}


def _scratch_copies(view: View, top: str, names: set[str]) -> list[str]:
    """Backups and swap files. They count by their names, since not all of them can be read."""
    notes = ForgottenNames({top, *names})
    return sorted(
        path
        for path in _files(view)
        if path != top and _is_scratch(view, path) and view.size(path)
        if notes.gave_its_name_to(path) or is_within(path, top)
    )


async def _copies_here(
    view: View, forgotten: Forgotten, is_meant: Callable[[str], bool]
) -> set[tuple[str, CopyLocation]]:
    """Those in history, and those among the blobs, each under its file's name if it has one."""
    folder = Path(view.pool.folder)
    found = await trio.to_thread.run_sync(lambda: [f.name for f in _copies(folder, forgotten)])
    found += [name for name, place in forgotten.copies if place is CopyLocation.BLOB]
    sizes = {}
    for name in found:
        with contextlib.suppress(FileNotFoundError):
            sizes[name] = (folder / name).stat().st_size
    copies = {
        (name, place)
        for name, place in forgotten.copies
        if place is CopyLocation.PAST or (place is CopyLocation.PRESENT and view.kind(name))
    }
    wanted = set(sizes.values())
    for path in _files(view) if sizes else ():
        body = view.body(path) if view.size(path) in wanted else None
        if isinstance(body, Version) and sizes.get(body.head.key[0]) == body.head.size:
            del sizes[body.head.key[0]]
            copies |= set() if is_meant(path) else {(path, CopyLocation.PRESENT)}
    return copies | {(name, CopyLocation.BLOB) for name in sizes}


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
    """The files in a folder of blobs that hold a forgotten content, or a copy of its words."""
    for path in blobs.iterdir() if blobs.is_dir() else ():
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
            size = path.stat().st_size
            if forgotten.erased and size <= LARGEST and forgotten.erased.is_copied_by(file.read()):
                yield path
            elif digests := forgotten.digests.get(size):
                file.seek(0)
                if digest_of(iter(lambda: file.read(MIB), b"")) in digests:
                    yield path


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
